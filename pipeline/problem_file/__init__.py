"""Problem files: from bytes, through YAML, overrides and the schema, to a `Problem`."""

from .loading import load_problem
from .overrides import parse_value

__all__ = ["load_problem", "parse_value"]
