"""The environment inside Stable-Baselines3's vectorised wrappers."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnsbf.models.errors import InputError, SoundnessError

from .typed import TypedLoop

_HARMLESS = ("VecMonitor", "VecCheckNan", "VecFrameStack")  # the comparison stacks frames as the last of these does


def unstacked(env: Any, loop: TypedLoop) -> Any:
    """The first environment of a DummyVecEnv, with what the wrappers around that do. Any other as it is."""
    if not hasattr(env, "step_async"):
        return env
    kind = type(env).__name__
    if kind == "DummyVecEnv":
        return env.envs[0]
    if kind not in (*_HARMLESS, "VecNormalize"):
        raise InputError(f"the environment is a {kind}, whose state cannot be set: give one plain environment")
    inner = unstacked(env.venv, loop)
    if kind != "VecNormalize" or not env.norm_obs:
        return inner
    runtimes = [use.network.original.open().runtime for use in loop.controllers]
    if not (normaliser := runtimes and getattr(runtimes[0] and runtimes[0].evaluate, "normalization", None)):
        from gymnasium.wrappers import TransformObservation

        return TransformObservation(inner, env.normalize_obs, None)
    ours = np.hstack([normaliser.mean, normaliser.variance, normaliser.epsilon, normaliser.limit])
    theirs = np.hstack([env.obs_rms.mean, env.obs_rms.var, env.epsilon, env.clip_obs])
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
        raise SoundnessError(
            "the environment's VecNormalize has other statistics than the controller's `normalization`. "
            "A bound would be about another system, so none is given: give both the same"
        )
    return inner
