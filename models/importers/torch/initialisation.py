"""Find the parameters that are still as they were drawn, by building the module again with draws that heed no seed."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

_FIRST_SEED = 0x5EED_0BAD  # not one that a file would choose


class OtherDraws(TorchDispatchMode):
    """Gives each draw a seed of its own, and notes what is updated once gradients have been computed."""

    def __init__(self) -> None:
        super().__init__()
        self._seed = _FIRST_SEED
        self._has_gradients = False
        self._updated: dict[int, torch.Tensor] = {}  # the tensor keeps its address from being used again

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Also to the generators of numpy and Python."""
        seed_numpy, seed_python, generator = np.random.seed, random.seed, np.random.default_rng
        fresh = self._next_seed

        class RandomState(np.random.RandomState):
            def __init__(self, seed: Any = None) -> None:
                super().__init__(fresh())

        replacements = [
            (random, "seed", lambda *_, **__: seed_python(fresh())),
            (np.random, "seed", lambda *_, **__: seed_numpy(fresh())),
            (np.random, "default_rng", lambda *_, **__: generator(fresh())),
            (np.random, "RandomState", RandomState),
        ]
        with contextlib.ExitStack() as stack, self:
            for library, name, replacement in replacements:
                stack.enter_context(mock.patch.object(library, name, replacement))
            yield

    def has_trained(self, module: torch.nn.Module) -> bool:
        return any(parameter.data_ptr() in self._updated for parameter in module.parameters())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._has_gradients |= torch._C._current_graph_task_id() >= 0
        if torch.Tag.nondeterministic_seeded in func.tags:
            torch.default_generator.manual_seed(self._next_seed())
            args, kwargs = tree_map_only(torch.Generator, lambda _: None, (args, kwargs))
        elif self._has_gradients and func._schema.is_mutable:
            for target in args[0] if isinstance(args[0], list | tuple) else args[:1]:
                if isinstance(target, torch.Tensor) and target.layout == torch.strided:
                    self._updated[target.data_ptr()] = target
        return func(*args, **(kwargs or {}))

    def _next_seed(self) -> int:
        self._seed += 1
        return self._seed
