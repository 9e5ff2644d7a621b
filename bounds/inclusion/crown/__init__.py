"""CROWN in float64 with outward rounding: the walk over the graph, and each function's rule."""
