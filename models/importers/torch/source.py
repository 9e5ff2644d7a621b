"""A module as the user gave it, and the conditions in which a copy of it is run."""

from __future__ import annotations

import contextlib
import copy
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from nnsbf.models.errors import InputError

Scope = Callable[[], contextlib.AbstractContextManager[Any]]


@dataclass(frozen=True)
class Source:
    """Its code runs only within ``scope``. If loading it ran code, ``rebuild`` loads it again from a given seed.

    ``redrawn`` is the module with other draws for its parameters, if any of them was never loaded or trained.
    """

    module: torch.nn.Module
    scope: Scope = contextlib.nullcontext
    rebuild: Callable[[int], Source] | None = None
    redrawn: Source | None = None

    def copy(self) -> torch.nn.Module:
        """In evaluation mode, on the processor."""
        try:
            with _WithoutHistory():
                duplicate = copy.deepcopy(self.module)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise InputError(
                f"the module cannot be copied ({error}): give a module that holds only the network"
            ) from None
        if any(tensor.device.type != "cpu" for tensor in module_tensors(duplicate).values()):
            duplicate.cpu()
        with contextlib.suppress(NotImplementedError):  # an exported program's module has its mode built in
            duplicate.eval()
        return duplicate


class _WithoutHistory(TorchFunctionMode):
    """Results kept from training, wherever the module keeps them, cannot be copied with their gradients' history."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def module_tensors(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    if any(torch.nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in tensors.values()):
        raise InputError("the module has parameters without values: load its state dict first")
    return tensors


def differing_parameters(first: torch.nn.Module, second: torch.nn.Module) -> list[str]:
    others = dict(second.named_parameters())
    return [name for name, x in first.named_parameters() if name not in others or not torch.equal(x, others[name])]


@contextlib.contextmanager
def evaluation() -> Iterator[None]:
    """No gradients, no fused or compiled kernels, no checks on values, and the user's random state kept."""
    distribution = torch.distributions.Distribution
    validating, fused = distribution._validate_args, torch.backends.mha.get_fastpath_enabled()
    with contextlib.ExitStack() as stack:
        stack.callback(distribution.set_default_validate_args, validating)
        stack.callback(torch.backends.mha.set_fastpath_enabled, fused)
        distribution.set_default_validate_args(False)
        torch.backends.mha.set_fastpath_enabled(False)
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.jit.optimized_execution(False))
        stack.enter_context(torch.random.fork_rng(devices=[]))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(torch.backends.mkldnn.flags(enabled=False))
        if "torch._dynamo" in sys.modules:  # otherwise nothing is compiled, and importing it takes seconds
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield
