"""VecNormalize's map of an observation: ``clip((x − mean) / sqrt(variance + epsilon), ±limit)``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError

from ..leftovers import NONE, is_none
from ..model_files import check_model_file
from .pickles import DAMAGE, attributes, name_of, numbers, read_pickle
from .policy import ON_POLICY, Family
from .spaces import Space, observation_space

_CLASS = "stable_baselines3.common.vec_env.vec_normalize.VecNormalize"


@dataclass(frozen=True, eq=False)
class Normalization:
    """The statistics are those of a whole observation, or of one of the frames that are stacked in it."""

    mean: Floats
    variance: Floats
    epsilon: float
    limit: float


def was_normalised(family: Family, recorded: Mapping[str, Any]) -> bool | None:
    """Whether an agent with these attributes was trained under VecNormalize, or None if they cannot tell.

    `learn` keeps its last observation, and under VecNormalize the original one too. Off-policy algorithms always keep
    both. An agent that got its weights in another way keeps neither, or has taken no step.
    """
    if family not in ON_POLICY or "_last_original_obs" not in recorded:
        return None
    if recorded["_last_original_obs"] is not None:
        return True
    return None if recorded.get("_last_obs") is None or not recorded.get("num_timesteps") else False


def read_normalization(given: Any, observation: Space, frames: int) -> Normalization | None:
    """From a file, an object or "none". None if it leaves the observations as they are."""
    if is_none(given):
        return None
    is_file = isinstance(given, str | Path)
    data = check_model_file(given).read_bytes() if is_file else b""
    try:
        wrapper = read_pickle(data) if is_file else given
        if name_of(wrapper) != _CLASS:
            raise ValueError(f"it is a {name_of(wrapper)}")
        return _statistics(attributes(wrapper), observation, frames)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{given if is_file else 'normalization'} is not Stable-Baselines3's VecNormalize ({error}): give the "
            f"file that `VecNormalize.save` wrote, or `{NONE}`"
        ) from None


def _statistics(state: dict[str, Any], observation: Space, frames: int) -> Normalization | None:
    shape, wanted = observation_space(state["observation_space"]).low.shape, observation.low.shape
    if shape != wanted and not (len(shape) == 1 and wanted in ((frames * shape[0],), (frames, *shape))):
        stacked = observation.low.size > np.prod(shape) and observation.low.size % np.prod(shape) == 0
        raise InputError(
            f"the normalisation is for observations of shape {list(shape)}, but the policy takes {list(wanted)}: "
            + (
                f"for frame stacking, give `frames: {observation.low.size // np.prod(shape)}`; otherwise, "
                if stacked
                else ""
            )
            + "give the file that was saved with this policy"
        )
    if not numbers(state["norm_obs"]):
        return None
    mean, variance = (numbers(attributes(state["obs_rms"])[name]).astype(np.float64) for name in ("mean", "var"))
    epsilon, limit = float(numbers(state["epsilon"])), float(numbers(state["clip_obs"]))
    if not (mean.shape == variance.shape == shape and np.isfinite([mean, variance + epsilon]).all()):
        raise ValueError("its statistics are not finite, or have another shape than its observations")
    if not ((variance + epsilon > 0).all() and limit > 0):
        raise ValueError("its variance or clip_obs is not positive")
    return Normalization(mean, variance, epsilon, limit)
