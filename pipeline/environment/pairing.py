"""Put a problem's closed loop beside its environment: which attribute is which state, and which draw is which."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError, SoundnessError
from nnsbf.models.networks.network import NetworkUse

from .attributes import Attribute, attributes_of
from .description import Environment
from .rig import FunctionRig, Result, Rig, Site, seeded
from .typed import TypedLoop

_BASE, _EXTREME = 0.7, 1e-4  # shares: one at which no draw is 0, and one that brings on a rare event
_TURNS = 7  # by which a state is moved to see if it is an angle
_PARALLEL = 0.9  # the cosine from which two draws count as having the same kind of effect


class Link(NamedTuple):
    """A draw of the environment is this source of the problem: maybe mirrored, and maybe that of the next step."""

    source: int
    mirrored: bool
    lag: int


class Pair:
    """``watched`` are the networks that get the observation, in their inputs ``entries``, as so many ``frames``.

    ``ranges`` has the attribute of each hidden state that is a parameter with a range, if one was found.
    ``clocks`` are the states that count steps, and ``angles`` those to which a whole turn makes no difference.
    """

    def __init__(self, loop: TypedLoop, env: Any, environment: Environment) -> None:
        self.loop, self._action, self.ranges = loop, environment.action, dict[int, Attribute]()
        self.rig = Rig(env) if hasattr(env, "step") else FunctionRig(env, loop.dim)
        if hasattr(env, "step"):
            self._find_state([environment.state] if isinstance(environment.state, str) else environment.state)
        self.watched: list[NetworkUse] = []
        self.entries, self.frames, self.clocks, self.angles = np.arange(0), 1, list[int](), list[int]()
        if (observation := self.rig.reset(lambda _: 0.5).observation) is not None and loop.controllers:
            self._find_inputs(observation.size)

    def _find_state(self, paths: Sequence[str]) -> None:
        loop, env = self.loop, self.rig.env
        known = [attribute.path for attribute in attributes_of(env)]
        paths = paths or (["state"] if "state" in known or not set(loop.names) <= set(known) else loop.names)
        attributes = [Attribute(path) for path in paths]
        ends = np.cumsum([attribute.read(env).size for attribute in attributes]).tolist()
        ranged = {k: state.name for k, state in enumerate(loop.dynamics.hidden, loop.dim) if state.constant}
        if loop.dim not in ends or not len(ends) - ends.index(loop.dim) - 1 == ends[-1] - loop.dim <= len(ranged):
            raise InputError(
                f"the environment holds {ends[-1]} numbers in {', '.join(paths)}, but there are {loop.dim} states: "
                f"list those that hold them in environment.state, from {', '.join(known)}"
            )
        self.rig.attributes = attributes[: ends.index(loop.dim) + 1]
        self.ranges = {axis: Attribute(name) for axis, name in ranged.items() if name in known}
        self.ranges |= zip(ranged, attributes[len(self.rig.attributes) :], strict=False)

    def _find_inputs(self, size: int) -> None:
        """The controller's, or an estimator's. A recurrent network has more inputs, in tensors of their own."""
        loop = self.loop
        for uses in (loop.controllers, *([use] for use in loop.dynamics.networks if use.role == "network")):
            ends = np.cumsum([port.size for port in uses[0].network.input_ports])
            used: Ints = np.flatnonzero(~uses[0].idle)
            for entries in (used, *np.split(np.arange(ends[-1]), ends[:-1])):
                if entries.size == size or (entries.size % size == 0 and loop.remembered >= entries.size - size > 0):
                    self.watched, self.entries, self.frames = list(uses), entries, entries.size // size
                    return
        raise SoundnessError(
            f"the environment's observation has {size} entries, but the controller takes "
            f"{loop.controllers[0].network.inputs}. A bound would be about another system, so none is given: "
            "name the environment with the wrappers that the agent was trained under"
        )

    def observations(self, states: Floats, draws: Floats) -> Floats:
        """The observations that the problem gives its controller, in all frames."""
        return self.loop.inputs(states, draws, self.watched)[:, self.entries]

    def newest(self, states: Floats, draws: Floats) -> Floats:
        return self.observations(states, draws)[:, self.entries.size - self.entries.size // self.frames :]

    def seen(self, result: Result) -> Floats:
        """The environment's observation, if the problem has one to compare it with."""
        return result.observation.astype(float) if self.watched and result.observation is not None else np.empty(0)

    def stacked(self, frames: list[Floats]) -> Floats:
        """An episode's observations so far, as VecFrameStack gives them to the agent."""
        padding = self.watched[0].network.padding if self.watched else ()
        before = np.array(padding) if len(padding) == frames[0].size else np.zeros(frames[0].size)
        return np.concatenate([*[before] * self.frames, *frames[-self.frames :]][-self.frames :])

    def actions(self, states: Floats, draws: Floats) -> Floats:
        outputs = self.loop.outputs(states, draws)
        if self._action is not None:
            rows = zip(states[:, : self.loop.dim], outputs, strict=True)
            return np.array([np.ravel(self._action(*row)) for row in rows], dtype=float)
        if self.watched == self.loop.controllers != [] and self.entries.size < self.watched[0].network.inputs:
            outputs = outputs[:, : self.watched[0].network.output_ports[0].size]  # the rest is a recurrent state
        return outputs.argmax(axis=1)[:, None] * 1.0 if outputs.shape[1] == self.rig.choices > 1 else outputs

    def step_from(self, state: Floats, action: Floats, shares: dict[Site, float]) -> Floats:
        """The next state, the observation and whether that is the end, in a new episode."""
        self.rig.reset(seeded(0))
        self.rig.put(state[: self.loop.dim])
        result = self.rig.step(action, lambda site: shares.get(site, _BASE))
        return np.concatenate([result.state, self.seen(result), [result.ended]])


def repeats(pair: Pair, states: Floats) -> bool:
    """Whether all of the environment's randomness comes from generators for which there is a stand-in."""
    actions = pair.actions(states, pair.loop.resting(len(states)))
    first, second = ([pair.step_from(*point, {}) for point in zip(states, actions, strict=True)] for _ in "12")
    return np.array_equal(first, second, equal_nan=True)


def clocks(loop: TypedLoop, states: Floats) -> list[int]:
    changes = loop.system.step(states, loop.noise.draw(np.random.default_rng(0), len(states))) - states
    return [axis for axis in range(loop.dim) if np.ptp(changes[:, axis]) < 1e-6 * abs(changes[0, axis])]


def angles(pair: Pair, states: Floats) -> list[int]:
    """The states that the environment treats alike some turns on, and some turns back."""
    actions, found = pair.actions(states, pair.loop.resting(len(states))), []
    for axis in range(pair.loop.dim):
        turn = math.tau * np.eye(states.shape[1])[axis]
        try:
            same, *others = (
                np.array([pair.step_from(*point, {}) for point in zip(states + turns * turn, actions, strict=True)])
                for turns in (0, _TURNS, -_TURNS)
            )
        except InputError:  # it was not made for such states
            continue
        gaps = np.array(others) - same
        gaps[..., axis] -= math.tau * np.rint(gaps[..., axis] / math.tau)
        found += [axis] * bool((np.abs(gaps) <= 1e-4 * (1 + np.abs(same))).all())
    return found


def link_draws(pair: Pair, states: Floats) -> tuple[dict[Site, Link], bool]:
    """Pair each draw with the source that has the same effect at these states. Also says if every draw has one.

    The links are a guess, on which nothing rests: steps agree under them only if they agree in law.
    """
    from scipy.optimize import linear_sum_assignment

    loop, links = pair.loop, dict[Site, Link]()
    outputs, actions = (of(states, loop.resting(len(states))) for of in (loop.outputs, pair.actions))

    def theirs(shares: dict[Site, float]) -> Floats:
        return np.array([pair.step_from(*point, shares)[:-1] for point in zip(states, actions, strict=True)])

    def ours(source: int, lag: int, share: float, gates: float) -> Floats:
        shares = np.full((2, len(states), len(loop.noise.sources)), _BASE)
        for link in links.values():
            shares[link.lag, :, link.source] = 1 - gates if link.mirrored else gates
        shares[lag, :, source] = share
        now, then = loop.draws(shares, loop.free)
        after = loop.under(states, now, outputs)
        return np.hstack([after[:, : loop.dim], pair.newest(after, then)])

    unlinked: list[Site] = []
    for gates in (_BASE, _EXTREME, 1 - _EXTREME):  # a draw may be made only if another is small, or large
        base = dict.fromkeys(links, gates)
        theirs(base)
        effects = {
            site: np.nan_to_num(theirs(base | {site: 1 - _EXTREME}) - theirs(base | {site: _EXTREME}))
            for site in list(pair.rig.sites)
            if site not in links
        }
        sites = [site for site, effect in effects.items() if effect.any()]
        unlinked += sites
        sources = sorted({*loop.free} - {link.source for link in links.values()})
        if not (sites and sources):
            continue
        rivals = [
            [ours(k, lag, 1 - _EXTREME, gates) - ours(k, lag, _EXTREME, gates) for lag in (0, 1)] for k in sources
        ]
        given, typed = np.array([effects[site] for site in sites]), np.nan_to_num(rivals)
        unit = np.maximum(np.abs(given).max(axis=(0, 1)), np.abs(typed).max(axis=(0, 1, 2))) + 1e-300
        given, typed = (given / unit).reshape(len(sites), -1), (typed / unit).reshape(len(sources), 2, -1)
        products = np.einsum("sk,tlk->stl", given, typed)
        given_norms, other = np.linalg.norm(given, axis=1)[:, None, None], np.linalg.norm(typed, axis=2)
        likeness = 2 * np.abs(products) / (given_norms**2 + other**2)  # 1 for equal effects
        for row, column in zip(*linear_sum_assignment(likeness.max(axis=2), maximize=True), strict=True):
            lag = int(likeness[row, column].argmax())
            if abs(product := products[row, column, lag]) > _PARALLEL * given_norms[row, 0, 0] * other[column, lag]:
                links[sites[row]] = Link(sources[column], bool(product < 0), lag)
    return links, all(site in links for site in unlinked)
