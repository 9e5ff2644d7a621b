"""Drive an environment or a step function from given states, with given draws."""

from __future__ import annotations

import inspect
import random
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError

from . import generators
from .attributes import Attribute, numbers
from .opening import users_code

Site = Hashable
"""One draw of a step: its place in the code, and how many draws were made there before."""
Shares = Callable[[Site], float]


def seeded(seed: int) -> Shares:
    """Random shares."""
    rng = random.Random(str(seed))
    return lambda _: rng.uniform(1e-9, 1 - 1e-9)


class Result(NamedTuple):
    """``success`` is what the step's ``info`` says of the episode, or None if it says nothing."""

    state: Floats
    observation: Floats | None
    ended: bool = False
    reward: float = 0.0
    success: bool | None = None


class Rig:
    """``attributes`` hold the state. ``sites`` lists the draws that steps have made so far."""

    def __init__(self, env: Any, attributes: Sequence[Attribute] = ()) -> None:
        self.env, self.attributes = env, list(attributes)
        self.space = getattr(env, "observation_space", None)
        self.sites: dict[Site, None] = {}
        self._shares: Shares = lambda _: 0.5
        self._counts: Counter[Hashable] = Counter()
        self._substitution = generators.Substitution(self._draw)
        self._start()

    def _start(self) -> None:
        with users_code("the environment's reset fails"):
            self.env.reset(**{"seed": 0} if "seed" in inspect.signature(self.env.reset).parameters else {})
            getattr(self.env, "np_random", None)  # which Gymnasium makes at its first use

    def _draw(self, *law: Any) -> Any:
        frame: Any = sys._getframe(1)
        while frame.f_globals is vars(generators):
            frame = frame.f_back
        self._counts[place := (frame.f_code, frame.f_lasti)] += 1
        return generators.quantile(self._shares((place, self._counts[place])), *law)

    def _call(self, context: str, shares: Shares, function: Callable[..., Any], *arguments: Any) -> Any:
        self._shares, self._counts = shares, Counter()
        with users_code(context), self._substitution.within(self.env):
            return function(*arguments)

    def _noting(self, shares: Shares) -> Shares:
        return lambda site: self.sites.setdefault(site) or shares(site)

    @property
    def state(self) -> Floats:
        return np.concatenate([np.empty(0), *(attribute.read(self.env) for attribute in self.attributes)])

    def put(self, state: Floats) -> None:
        with users_code("the environment's state cannot be set"):
            for attribute in self.attributes:
                state = state[attribute.write(self.env, state) :]

    def reset(self, shares: Shares) -> Result:
        given = self._call("the environment's reset fails", shares, self.env.reset)
        has_info = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], dict)
        return Result(self.state, flat_observation(self.space, given[0] if has_info else given))

    def step(self, action: Floats, shares: Shares) -> Result:
        context = f"the environment's step fails at the state {listed(self.state)}, with the action {listed(action)}"
        given = self._call(context, self._noting(shares), self.env.step, self._typed(action))
        if not isinstance(given, tuple) or len(given) not in (4, 5):
            raise InputError("the environment's step must return (observation, reward, terminated, truncated, info)")
        observation, reward, *ends, info = given
        flags = [bool(info[key]) for key in ("is_success", "success") if isinstance(info, dict) and key in info]
        seen = flat_observation(self.space, observation)
        return Result(self.state, seen, any(map(bool, ends)), float(np.sum(reward)), flags[0] if flags else None)

    @property
    def choices(self) -> int:
        """The number of actions of a Discrete space, and 0 for any other."""
        space = getattr(self.env, "action_space", None)
        return int(space.n) if space is not None and type(space).__name__ == "Discrete" else 0

    def _typed(self, action: Floats) -> Any:
        """The action in the type and shape in which an agent hands it over."""
        space = getattr(self.env, "action_space", None)
        if space is None or space.shape is None:
            return action
        if action.size != np.prod(space.shape) or (space.dtype.kind != "f" and (action != np.rint(action)).any()):
            raise InputError(
                f"the controller gives {listed(action)}, which is no action of the environment's {space}: "
                "write the action, in the controller's outputs, as environment.action"
            )
        return action.astype(space.dtype).reshape(space.shape)[()]


class FunctionRig(Rig):
    """Drives a function ``step(state, action)``, or ``step(state)`` without a controller. A generator may follow."""

    def __init__(self, step: Callable[..., Any], dim: int) -> None:
        self._state = np.zeros(dim)
        parameters = inspect.signature(step).parameters.values()
        self._taken = sum(p.default is p.empty or p.name in ("rng", "generator", "np_random") for p in parameters)
        super().__init__(step)

    def _start(self) -> None:
        """A function has no episodes."""

    @property
    def state(self) -> Floats:
        return self._state

    def put(self, state: Floats) -> None:
        self._state = state.copy()

    def reset(self, shares: Shares) -> Result:
        return Result(self._state, None)

    def step(self, action: Floats, shares: Shares) -> Result:
        arguments = [self._state.copy(), *[action.copy()] * bool(action.size), self._substitution.numpy][: self._taken]
        context = f"the step function fails at the state {listed(self._state)}"
        state = numbers(self._call(context, self._noting(shares), self.env, *arguments))
        if state is None or state.size != self._state.size:
            raise InputError(f"the step function does not return {self._state.size} numbers: return the next state")
        self._state = state
        return Result(state, None)


def choices_of(space: Any) -> Ints:
    """For each entry of a Discrete, MultiDiscrete or MultiBinary space, the number of its values."""
    return np.ravel(space.nvec if hasattr(space, "nvec") else np.full(space.shape, 2) if space.shape else space.n)


def flat_observation(space: Any, observation: Any) -> Any:
    """The entries of a Dict space go in the space's order."""
    if isinstance(observation, dict):
        keys = getattr(space, "spaces", observation)
        return np.concatenate([np.ravel(observation[key]) for key in keys])
    return np.array(observation).ravel()


def listed(values: Floats) -> str:
    return f"({', '.join(f'{value:.8g}' for value in values)})"
