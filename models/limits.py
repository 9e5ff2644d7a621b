"""Limits on the size of the input, far above real use. They turn a runaway allocation into a quick error."""

MAX_CELLS = 2_000_000_000
MAX_DIMENSION = 32
MAX_HORIZON = 100_000
MAX_BOXES = 10_000
MAX_PROBLEM_BYTES = 4 << 20
MAX_MODEL_BYTES = 1 << 30
MAX_GRAPH_VALUES = 1_000_000
MAX_GRAPH_WEIGHTS = 200_000_000
MAX_EXPRESSION_DEPTH = 100
MAX_YAML_ALIASES = 200
