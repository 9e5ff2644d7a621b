"""The closed loop as the problem states it, opened where an environment can be seen: observation, action, state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.networks.network import NetworkUse
from nnsbf.models.noise.laws import Discrete, Laplace, Law, Normal, TruncatedNormal
from nnsbf.models.noise.noise import Noise
from nnsbf.pipeline.problem import Problem

from .generators import quantile


class TypedLoop:
    """States include the hidden ones, and ``draws`` has a column for each source of the noise.

    ``free`` numbers the sources that an environment may draw: those that vary, and are not the networks' own.
    """

    def __init__(self, problem: Problem, noise: Noise) -> None:
        if not isinstance(problem.dynamics, Dynamics):
            raise InputError("a stored file has no plant to compare: leave out `environment` and `transitions`")
        self.dynamics, self.spec, self.names = problem.dynamics, problem.spec, problem.states
        self.system = System(self.dynamics, noise)
        self.noise, self.dim = self.system.noise, self.dynamics.visible_dim
        self.controllers = [use for use in self.dynamics.networks if use.role == "controller"]
        added = self.names if self.noise.factor is None else range(1, len(self.noise.laws) + 1)
        self.sources = [*self.noise.disturbances, *(f"the noise on {name}" for name in added)]
        named = zip(self.sources, self.noise.sources, strict=False)
        self.free = [k for k, (name, law) in enumerate(named) if law.spread and name not in self.dynamics.laws]
        self.remembered = sum(not state.constant for state in self.dynamics.hidden)

    def resting(self, *shape: int) -> Floats:
        """Draws that leave the noise out."""
        return np.tile([_rest(law) for law in self.noise.sources], (*shape, 1))

    def draws(self, shares: Floats, sources: Sequence[int]) -> Floats:
        """``[..., source]``: the ``sources`` at their shares, and the others at rest."""
        draws = self.resting(*shares.shape[:-1])
        for source in sources:
            law = _as_arguments(self.noise.sources[source])
            values = [quantile(share, *law) for share in shares[..., source].ravel().tolist()]
            draws[..., source] = np.reshape(values, shares.shape[:-1])
        return draws

    def completed(self, states: Floats) -> Floats:
        """The user's states, and the hidden ones as at step 0; a range is at its middle."""
        hidden = [(state.low + state.high) / 2 for state in self.dynamics.hidden]
        return np.hstack([states[:, : self.dim], np.tile(hidden, (len(states), 1))])

    def inputs(self, states: Floats, draws: Floats, uses: Sequence[NetworkUse] | None = None) -> Floats:
        """What the controller is given, or another network."""
        return self._by_mode(states, draws, lambda use, given, _: use.feed(given), uses)

    def outputs(self, states: Floats, draws: Floats) -> Floats:
        return self._by_mode(states, draws, lambda use, given, _: use.network(use.feed(given)))

    def under(self, states: Floats, draws: Floats, outputs: Floats) -> Floats:
        """The next states if the controller gave these outputs."""
        if not outputs.size:
            return self.system.step(states, draws)
        moved = self._by_mode(states, draws, lambda use, given, rows: use.effect(np.hstack([given, outputs[rows]])))
        return moved + self.noise.added(draws)

    def _by_mode(
        self,
        states: Floats,
        draws: Floats,
        function: Callable[[NetworkUse, Floats, Bools], Floats],
        uses: Sequence[NetworkUse] | None = None,
    ) -> Floats:
        """Applies the function with each state's mode: the first where two touch. NaN where no mode has the network."""
        columns, result = dict(zip(self.noise.disturbances, draws.T, strict=False)), np.empty((len(states), 0))
        for use in reversed(self.controllers if uses is None else uses):
            rows = np.ones(len(states), dtype=bool) if use.where is None else use.where.contains(states)
            given = np.column_stack([states, *(columns.get(name, np.zeros(len(states))) for name in use.disturbances)])
            values = function(use, given[rows], rows)
            if not result.shape[1]:
                result = np.full((len(states), values.shape[1]), np.nan)
            if result.shape[1] != values.shape[1]:
                raise InputError("the modes' controllers differ in size, so they cannot be compared: share one")
            result[rows] = values
        return result


def _rest(law: Law) -> float:
    """The centre; but an interval that picks an ensemble's member means nothing between two whole numbers."""
    low, high = law.support
    return low if law.has_atoms and low == 1 and high == round(high) else law.centre


def _as_arguments(law: Law) -> tuple[Any, ...]:
    """The law as arguments of `quantile`. An interval is drawn evenly, which its adversary may do too."""
    if isinstance(law, Discrete):
        return "discrete", *law.atoms
    if isinstance(law, TruncatedNormal):
        return law.kind, 0.0, law.std, *law.support
    if isinstance(law, Normal | Laplace):
        return law.kind, law.centre, law.std if isinstance(law, Normal) else law.scale
    return law.kind, *law.support
