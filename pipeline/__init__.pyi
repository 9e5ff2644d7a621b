from .problem import Problem as Problem
from .refinement.options import Auto as Auto
