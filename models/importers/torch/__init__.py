"""Lower torch models to the graph."""
