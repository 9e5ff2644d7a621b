"""What the wrappers of an agent's environment do to its observations and actions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from nnsbf.models.errors import InputError

from ..leftovers import listing

_LIBRARIES = ("gym.", "gymnasium.", "shimmy.", "stable_baselines3.", "sb3_contrib.")
# The libraries' own that pass on the numbers of an observation and of an action.
_TRANSPARENT = {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "TimeLimit", "OrderEnforcing", "Autoreset"}
_TRANSPARENT |= {"PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"}
_TRANSPARENT |= {"FlattenObservation", "NormalizeReward", "TransformReward", "ClipReward", "ClipRewardEnv"}
_HOOKS = {"step", "step_async", "step_wait", "reset", "observation", "action"}
_BASES = {"Wrapper", "RewardWrapper", "VecEnvWrapper", "VecEnv", "Env"}
_DECLINE = (
    "write what it does in the controller's inputs and in the equations, and pass agent.policy in place of the agent, "
    "with its VecNormalize, if it has one, as `normalization`"
)


@dataclass
class Wrappers:
    """``normalization`` is the VecNormalize, and ``frames`` the number that are stacked, where there is such a wrapper.

    ``assumptions`` are about the wrappers that may or may not change something.
    """

    normalization: Any = None
    frames: int | None = None
    assumptions: tuple[str, ...] = ()


def read_wrappers(agent: Any) -> Wrappers:
    """Refuses a wrapper that changes the observation or the action in a way that the graph would not have."""
    found, unknown = Wrappers(), []
    for wrapper, inner in _layers(getattr(agent, "env", None)):
        name, is_own = type(wrapper).__name__, not type(wrapper).__module__.startswith(_LIBRARIES)
        bases = {base.__name__ for base in type(wrapper).__mro__}
        if inner is None:
            unknown += [f"the environments within {name}"] * ("VecEnv" in bases)
        elif "VecNormalize" in bases:
            if found.normalization is not None:
                raise InputError("the agent's environment has VecNormalize twice: use it once")
            found.normalization = wrapper
        elif (frames := None if is_own or found.frames else _stacked(wrapper, inner)) is not None:
            found.frames = frames
        elif (name in _TRANSPARENT and not is_own) or name == "DummyVecEnv" or not _has_hooks(wrapper):
            continue
        elif not is_own or bases & {"ObservationWrapper", "ActionWrapper"} or _spaces(wrapper) != _spaces(inner):
            raise InputError(
                f"the agent's environment has the wrapper {name}, which changes its observations or actions: {_DECLINE}"
            )
        else:
            unknown.append(name)
    if unknown:
        found.assumptions = (f"no observation or action is changed by {listing(unknown)}",)
    return found


def _layers(env: Any) -> Iterator[tuple[Any, Any]]:
    """Each with the one within it, from the outside in, as far as the first environment of this process."""
    while env is not None:
        parts = vars(env)
        inner = next(
            (parts[name] for name in ("venv", "env") if name in parts), next(iter(parts.get("envs", ())), None)
        )
        if not {"Wrapper", "VecEnv"} & {base.__name__ for base in type(env).__mro__}:
            inner = None  # an environment that holds another is still the one that the problem describes
        yield env, inner
        env = inner


def _stacked(wrapper: Any, inner: Any) -> int | None:
    """The number of frames, if the wrapper stacks vectors, oldest first, after zeros."""
    name, shape = type(wrapper).__name__, inner.observation_space.shape
    pads_zeros = name == "FrameStackObservation" and wrapper.padding_type == "zero" and not wrapper.padding_value.any()
    if not (name == "VecFrameStack" or pads_zeros) or len(shape or ()) != 1:
        return None
    return int(wrapper.observation_space.low.size // shape[0])


def _has_hooks(wrapper: Any) -> bool:
    """Whether it has code through which an observation or an action passes."""
    classes = [base for base in type(wrapper).__mro__ if base.__name__ not in _BASES]
    return any(_HOOKS & vars(holder).keys() for holder in (wrapper, *classes))


def _spaces(env: Any) -> tuple[Any, Any]:
    return env.observation_space, env.action_space
