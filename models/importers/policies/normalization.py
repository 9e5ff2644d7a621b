"""VecNormalize's map of an observation: ``clip((x − mean) / sqrt(variance + epsilon), ±limit)``."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError

from ..model_files import check_model_file
from .pickles import DAMAGE, attributes, name_of, numbers, read_pickle
from .spaces import Space, observation_space

NONE = "none"
_CLASS = "stable_baselines3.common.vec_env.vec_normalize.VecNormalize"


@dataclass(frozen=True, eq=False)
class Normalization:
    mean: Floats
    variance: Floats
    epsilon: float
    limit: float


def is_none(given: Any) -> bool:
    """Whether this is the word with which a user says that the observations were not normalised."""
    return isinstance(given, str) and given.lower() == NONE


def read_normalization(given: Any, observation: Space) -> Normalization | None:
    """From a file, an object or "none". None if it leaves the observations as they are."""
    if is_none(given):
        return None
    is_file = isinstance(given, str | Path)
    data = check_model_file(given).read_bytes() if is_file else b""
    try:
        wrapper = read_pickle(data) if is_file else given
        if name_of(wrapper) != _CLASS:
            raise ValueError(f"it is a {name_of(wrapper)}")
        return _statistics(attributes(wrapper), observation)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{given if is_file else 'normalization'} is not Stable-Baselines3's VecNormalize ({error}): give the "
            f"file that `VecNormalize.save` wrote, or `{NONE}`"
        ) from None


def _statistics(state: dict[str, Any], observation: Space) -> Normalization | None:
    shape, wanted = observation_space(state["observation_space"]).low.shape, observation.low.shape
    if shape != wanted:
        stacked = observation.low.size > np.prod(shape) and observation.low.size % np.prod(shape) == 0
        raise InputError(
            f"the normalisation is for observations of shape {list(shape)}, but the policy takes {list(wanted)}: "
            + ("frame stacking is not supported; otherwise, " if stacked else "")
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
