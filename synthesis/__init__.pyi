from .algorithms import Cegis as Cegis
from .algorithms import Dual as Dual
from .algorithms import DynamicProgramming as DynamicProgramming
from .algorithms import GradientDescent as GradientDescent
from .algorithms import SumOfSquares as SumOfSquares
from .algorithms import synthesize_barrier as synthesize_barrier
from .result import BarrierResult as BarrierResult
