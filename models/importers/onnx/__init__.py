"""Lower ONNX models to the graph."""
