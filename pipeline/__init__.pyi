from nnsbf.synthesis.simulation.estimates import SimulatedRisk as SimulatedRisk
from nnsbf.synthesis.simulation.estimates import simulate as simulate

from .problem import Auto as Auto
from .problem import Problem as Problem
from .problem_file import load_problem as load_problem
from .reporting import plot as plot
from .reporting import write_report as write_report
from .running.chaining import run as run
from .running.outcome import Outcome as Outcome
from .running.sweeping import SweepOptions as SweepOptions
from .running.sweeping import sweep as sweep
from .storage.cache import Cache as Cache
