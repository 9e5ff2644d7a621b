"""The map ``f`` of ``x' = f(x) + w``: one graph, or one for each mode of a switched system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Arrays, Floats, digest, finite_array, nest, section
from .builder import Builder
from .errors import InputError, require_type
from .graph import Graph
from .sets import Box


@dataclass(frozen=True)
class Mode:
    """``graph`` applies in the box ``where``; ``None`` means everywhere."""

    graph: Graph
    where: Box | None = None


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Callable on points. Where two modes touch, a bound holds for both, and a call takes the first.

    ``caveat`` is a sentence that goes with every claim, such as how an ODE was discretised.
    """

    modes: tuple[Mode, ...]
    caveat: str = ""

    def __post_init__(self) -> None:
        if not self.modes:
            raise InputError("the dynamics have no mode: give at least one")
        for mode in self.modes:
            if (mode.graph.inputs, mode.graph.outputs.size) != (self.dim, self.dim):
                raise InputError(
                    f"the model maps {mode.graph.inputs} inputs to {mode.graph.outputs.size} outputs, but dynamics "
                    "map a state to the next state: if it is a policy, give it as `controller` beside the plant's "
                    "`equations`"
                )
            if mode.where is not None and mode.where.dim != self.dim:
                raise InputError(
                    f"a mode's box has {mode.where.dim} entries but there are {self.dim} states: give one for each"
                )

    @classmethod
    def from_graph(cls, graph: Graph) -> Dynamics:
        require_type(graph, Graph, "the graph", "what load_model returns for your file or module")
        return cls((Mode(graph),))

    @classmethod
    def linear(cls, A: ArrayLike, b: ArrayLike | None = None) -> Dynamics:
        """``f(x) = A x + b``, with ``A`` given by rows."""
        matrix = finite_array(A, "linear.A", 2)
        shift = np.zeros(len(matrix)) if b is None else finite_array(b, "linear.b", 1)
        if matrix.shape != (shift.size, shift.size):
            raise InputError(
                f"linear.A is {matrix.shape[0]} × {matrix.shape[1]} and linear.b has {shift.size} entries: "
                "give a square A, and one entry of b for each row"
            )
        builder = Builder(shift.size)
        return cls.from_graph(builder.finish(builder.inputs.affine(matrix, shift)))

    @property
    def dim(self) -> int:
        return self.modes[0].graph.inputs

    def __call__(self, points: ArrayLike) -> Floats:
        """``[..., x] → [..., x]``; NaN where no mode applies or the map is undefined."""
        points = np.asarray(points, dtype=np.float64)
        if self.modes[0].where is None:
            return self.modes[0].graph(points)
        images = np.full(points.shape, np.nan)
        waiting = np.ones(points.shape[:-1], dtype=bool)
        for mode in self.modes:
            chosen = waiting if mode.where is None else waiting & mode.where.contains(points)
            images[chosen] = mode.graph(points[chosen])
            waiting = waiting & ~chosen
        return images

    @property
    def hash(self) -> str:
        """Not memoised: the arrays can be edited, and a stale hash would fetch a wrong result from the cache."""
        return digest(self.to_arrays())

    def to_arrays(self) -> Arrays:
        arrays: dict[str, np.ndarray] = {}
        for number, mode in enumerate(self.modes):
            where = {} if mode.where is None else {"where": mode.where.corners}
            arrays |= nest(f"mode_{number}", {**mode.graph.to_arrays(), **where})
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, caveat: str = "") -> Dynamics:
        modes: list[Mode] = []
        while stored := section(f"mode_{len(modes)}", arrays):
            modes.append(Mode(Graph.from_arrays(stored), Box(*stored["where"]) if "where" in stored else None))
        return cls(tuple(modes), caveat)
