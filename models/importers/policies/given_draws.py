"""Stand in for torch's random generator, so that a policy's own sampling can be compared point by point."""

from __future__ import annotations

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from nnsbf.models.arrays import Floats


class GivenDraws(TorchFunctionMode):
    """``draws[sample, entry]`` are standard normal for a Gaussian action, and uniform on [0, 1] for a discrete one."""

    def __init__(self, draws: Floats) -> None:
        super().__init__()
        self._draws, self._choices = torch.tensor(draws), 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.normal_:
            return args[0].copy_(self._draws.reshape(args[0].shape))
        if func is torch.bernoulli:
            return (self._draws < args[0]).to(args[0].dtype)
        if func is torch.multinomial:  # one call for each entry of the action
            self._choices += 1
            return (self._draws[:, self._choices - 1, None] >= args[0].cumsum(-1)[:, :-1]).sum(-1, keepdim=True)
        return func(*args, **(kwargs or {}))
