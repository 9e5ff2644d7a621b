"""The map ``f`` of ``x' = f(x, d) + w``: one graph, or one for each mode of a switched system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Arrays, Floats, digest, finite_array, nest, section
from .errors import InputError, require_type
from .graph.graph import Graph
from .noise.laws import Law
from .noise.noise import Noise
from .properties.sets import Box

if TYPE_CHECKING:
    from .graph.flow import Flow
    from .graph.rounding import RoundedGraph
    from .networks.network import NetworkUse
    from .properties.specification import Specification


@dataclass(frozen=True)
class Mode:
    """``graph`` applies in the box ``where``; ``None`` means everywhere."""

    graph: Graph
    where: Box | None = None


@dataclass(frozen=True)
class HiddenState:
    """A state that the user's sets do not mention: a remembered value, or an unknown ``constant``.

    At step 0 it lies from ``low`` to ``high``.
    """

    name: str
    low: float
    high: float
    constant: bool = False


@dataclass(frozen=True, eq=False)
class Rounding:
    """A network of the numbered ``mode`` that runs in floating point. ``errors`` names a disturbance for each of the
    graph's, and ``feed`` maps the states and the disturbances to the network's inputs. If ``drawn``, it samples,
    or is a random member of an ensemble, whose members share their errors: then those depend on the step's draws."""

    graph: RoundedGraph
    role: str
    errors: tuple[str, ...]
    feed: Graph
    drawn: bool = False
    mode: int = 0


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Callable on points. Where two modes touch, a bound holds for both, and a call takes the first.

    ``caveat`` is a sentence that goes with every claim, such as how an ODE was discretised. ``networks`` says
    where loaded models are in the graphs, so that they can be compared with their originals. Neither is hashed.
    ``disturbances`` names the graphs' inputs after the states. The last states are the ``hidden`` ones. ``laws``
    has the disturbances that are part of the controller or model, such as the choice of an ensemble's member.
    """

    modes: tuple[Mode, ...]
    caveat: str = ""
    networks: tuple[NetworkUse, ...] = ()
    disturbances: tuple[str, ...] = ()
    hidden: tuple[HiddenState, ...] = ()
    laws: Mapping[str, Law] = field(default_factory=dict)
    listing: tuple[str, ...] = ()
    """The parameters and equations as they were written, one to a line, for a reader. They are not hashed."""
    roundings: tuple[Rounding, ...] = ()
    flow: Flow | None = None
    """The ODE, if the claim is about its exact flow. The last disturbances are then its remainders."""
    stated: Dynamics | None = None
    made_for: Specification | None = None
    """`Problem` bounds the `errors` of the ``stated`` dynamics for its sets, and the result holds for no others."""
    states: tuple[str, ...] = ()
    """The names with which the user's states were written, if any. They are not hashed."""

    def __post_init__(self) -> None:
        if not self.modes:
            raise InputError("the dynamics have no mode: give at least one")
        for mode in self.modes:
            if (mode.graph.inputs, mode.graph.outputs.size) != (self.dim + len(self.disturbances), self.dim):
                from .networks.as_dynamics import not_a_map

                raise not_a_map(mode.graph)
            if mode.where is not None and mode.where.constraints is not None:
                raise InputError("a mode's box has constraints: switch with where(a < b, x, y) in the equations")
            if mode.where is not None and mode.where.dim != self.dim:
                raise InputError(
                    f"a mode's box has {mode.where.dim} entries but there are {self.dim} states: give one for each"
                )

    @classmethod
    def from_graph(cls, graph: Graph, states: Sequence[str] | None = None) -> Dynamics:
        """A model's inputs and outputs that are named after the ``states`` are matched with them by name."""
        from .networks.as_dynamics import as_dynamics
        from .networks.network import Network

        require_type(graph, Graph, "the graph", "what load_model returns for your file or module")
        if not isinstance(graph, Network):
            return cls((Mode(graph),), states=tuple(states or ()))
        wired, use = as_dynamics(graph, list(states) if states else None)
        return cls((Mode(wired),), networks=(use,), states=tuple(states or ()))

    def named(self, states: Sequence[str]) -> Dynamics:
        """The dynamics once the states have these names, which models that were wired without them may have too."""
        if not any(use.awaits_names for use in self.networks):
            return self
        from .networks.as_dynamics import as_dynamics
        from .networks.network import ports_of
        from .networks.wiring import inputs_from_states, named_entries

        graphs, uses = {mode.where: mode.graph for mode in self.modes}, []
        for use in self.networks:
            wired = use
            if use.awaits_names and use.role == "model":
                graph, wired = as_dynamics(use.network, states)
                alone = Dynamics((Mode(graph),), networks=(wired,))
                alone = alone.with_disturbances(self.disturbances).with_hidden(self.hidden)
                graphs[use.where], [wired] = alone.modes[0].graph, alone.networks
            elif use.awaits_names and use.role == "plant":
                if any(named_entries(ports, states) for ports in ports_of(use.network)):
                    raise InputError("the plant's tensors are named after the states: give `states` to from_model too")
            elif use.awaits_names:
                fix = "give the same `states` with the equations"
                named, unnamed = (inputs_from_states(use.network, given, len(states), fix) for given in (states, None))
                if named != unnamed:
                    raise InputError(f"the {use.role}'s inputs are named after the states, in another order: {fix}")
            uses.append(replace(wired, where=use.where, awaits_names=False))
        modes = tuple(replace(mode, graph=graphs[mode.where]) for mode in self.modes)
        return replace(self, modes=modes, networks=tuple(uses))

    def with_disturbances(self, names: Sequence[str]) -> Dynamics:
        """The same dynamics with these inputs after the states. They must include all that the graphs read."""
        modes = (replace(mode, graph=_rewired(mode.graph, self.dim, self.disturbances, names)) for mode in self.modes)
        roundings = (
            replace(rounding, feed=_rewired(rounding.feed, self.dim, self.disturbances, names))
            for rounding in self.roundings
        )
        return replace(self, modes=tuple(modes), disturbances=tuple(names), roundings=tuple(roundings))

    def with_hidden(self, hidden: Sequence[HiddenState]) -> Dynamics:
        """The same dynamics with these hidden states, which include its own. New ones are passed on unchanged."""
        from .graph.builder import Builder

        if tuple(hidden) == self.hidden:
            return self
        dim = self.visible_dim + len(hidden)
        places = [*range(self.visible_dim), *(self.visible_dim + hidden.index(state) for state in self.hidden)]

        def moved(graph: Graph, gives_states: bool = True) -> Graph:
            builder = Builder(graph.inputs + dim - self.dim)
            result = builder.inline(graph, builder.inputs[[*places, *range(dim, builder.inputs.shape[0])]])
            states = builder.inputs[list(range(dim))]
            if gives_states:
                states.slots[places] = result.slots
            return builder.finish(states if gives_states else result)

        return replace(
            self,
            modes=tuple(replace(mode, graph=moved(mode.graph)) for mode in self.modes),
            networks=tuple(
                replace(use, feed=moved(use.feed, False), effect=moved(use.effect)) for use in self.networks
            ),
            roundings=tuple(replace(rounding, feed=moved(rounding.feed, False)) for rounding in self.roundings),
            hidden=tuple(hidden),
        )

    def fitted(self, noise: Noise) -> Noise:
        """The noise with one entry for each state, none on the hidden ones, and a law for each disturbance."""
        if any(name not in self.laws for name in self.errors):
            raise InputError(
                "the bounds for precision and an exact flow depend on the sets: build a Problem, and take its dynamics"
            )
        return noise.fitted(self.visible_dim, self.disturbances, len(self.hidden), self.laws)

    @classmethod
    def linear(cls, A: ArrayLike, b: ArrayLike | None = None) -> Dynamics:
        """``f(x) = A x + b``, with ``A`` given by rows."""
        from .graph.builder import Builder

        matrix = finite_array(A, "linear.A", 2)
        shift = np.zeros(len(matrix)) if b is None else finite_array(b, "linear.b", 1)
        if matrix.shape != (shift.size, shift.size):
            raise InputError(
                f"linear.A is {matrix.shape[0]} × {matrix.shape[1]} and linear.b has {shift.size} entries: "
                "give a square A, and one entry of b for each row"
            )
        builder = Builder(shift.size)
        listing = ("x' = A x + b", f"A = {matrix.tolist()}", f"b = {shift.tolist()}")
        return replace(cls.from_graph(builder.finish(builder.inputs.affine(matrix, shift))), listing=listing)

    @property
    def dim(self) -> int:
        return self.modes[0].graph.inputs - len(self.disturbances)

    @property
    def errors(self) -> tuple[str, ...]:
        """The disturbances that are numerical errors, and whose bounds are still to be found."""
        if self.made_for is not None or (self.flow is not None and self.flow.enclosure is not None):
            return ()
        remainders = self.disturbances[-self.flow.dim :] if self.flow else ()
        return (*(name for rounding in self.roundings for name in rounding.errors), *remainders)

    @property
    def visible_dim(self) -> int:
        """The number of the user's own states."""
        return self.dim - len(self.hidden)

    def __call__(self, points: ArrayLike) -> Floats:
        """``[..., x and then disturbances] → [..., x]``; NaN where no mode applies or the map is undefined."""
        points = np.asarray(points, dtype=np.float64)
        if self.modes[0].where is None:
            return self.modes[0].graph(points)
        images = np.full((*points.shape[:-1], self.dim), np.nan)
        waiting = np.ones(points.shape[:-1], dtype=bool)
        for mode in self.modes:
            chosen = waiting if mode.where is None else waiting & mode.where.contains(points[..., : self.dim])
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
        return arrays | nest("flow", self.flow.to_arrays() if self.flow else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays, caveat: str = "", disturbances: Sequence[str] = ()) -> Dynamics:
        modes: list[Mode] = []
        while stored := section(f"mode_{len(modes)}", arrays):
            modes.append(Mode(Graph.from_arrays(stored), Box(*stored["where"]) if "where" in stored else None))
        flow = None
        if stored := section("flow", arrays):
            from .graph.flow import Flow

            flow = Flow.from_arrays(stored)
        return cls(tuple(modes), caveat, disturbances=tuple(disturbances), flow=flow)


def _rewired(graph: Graph, dim: int, old: Sequence[str], new: Sequence[str]) -> Graph:
    from .graph.builder import Builder

    if tuple(old) == tuple(new):
        return graph
    builder = Builder(dim + len(new))
    places = [*range(dim), *(dim + new.index(name) if name in new else 0 for name in old)]
    return builder.finish(builder.inline(graph, builder.inputs[places]))
