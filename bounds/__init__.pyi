from .execution import Execution as Execution
from .inclusion import Inclusion as Inclusion
from .inclusion import System as System
from .partition import Grid as Grid
