"""A torch model: how to call it in evaluation mode, the shape of its input, and its graph."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..agreement import confirm
from ..arrays import Floats
from ..builder import Tensor
from ..errors import InputError, NnsbfError
from ..layers import Value
from ..samples import CannotRunError, Forward, Lowered, Runtime, ShapeError, is_batch, lower_sample, unknown_output
from .exported import Program
from .tracer import refuse_script_escapes, trace


class TorchModel:
    def __init__(self, model: torch.nn.Module | Program, kind: str) -> None:
        self.model, self.format = model, kind
        self.tensors = model.tensors if isinstance(model, Program) else _module_tensors(model)
        self._counts: dict[str, int] = {}
        self._inputs: dict[str, Any] = model.inputs if isinstance(model, Program) else {}
        self._outputs: dict[str, tuple[int, ...]] = {}

    def describe(self) -> dict[str, Any]:
        """The outputs and operators are those of the last trace."""
        return {
            "format": self.format,
            "inputs": [{"name": name, "shape": [n or "?" for n in shape]} for name, shape in self._inputs.items()],
            "outputs": [{"name": name, "shape": list(shape)} for name, shape in self._outputs.items()],
            "operators": dict(sorted(self._counts.items(), key=lambda item: -item[1])),
            "parameters": sum(tensor.numel() for tensor in self.tensors.values() if tensor.is_floating_point()),
        }

    def lower(self, output: str | None, inputs: int | None) -> Lowered:
        for name, tensor in self.tensors.items():
            if tensor.isnan().any():
                raise InputError(f"the weight {name!r} holds NaN: check the training, and save the model again")
        floats = [tensor.dtype for tensor in self.tensors.values() if tensor.is_floating_point()]
        kinds = self.model.kinds if isinstance(self.model, Program) else floats[:1] or [torch.get_default_dtype()]
        if not all(kind.is_floating_point for kind in kinds):
            raise InputError("the model has an input that is not a tensor of floats: export it with real inputs only")

        def forward(arguments: list[Tensor]) -> list[Value]:
            self._counts.clear()
            return trace(self._runner(output), arguments, kinds, self._counts)

        def evaluate(arguments: list[Floats]) -> list[Any]:
            with _evaluation():
                try:
                    results = run([torch.tensor(x, dtype=kind) for x, kind in zip(arguments, kinds, strict=True)])
                except InputError as error:
                    raise CannotRunError(str(error)) from error
                return [result.double().numpy(force=True) for result in results]

        with _evaluation():
            lengths = [length for tensor in self.tensors.values() for length in tensor.shape]
            if isinstance(self.model, Program):
                lowered = lower_sample(forward, list(self.model.inputs.values()), inputs, lengths)
            else:
                name = _argument_name(self.model)
                refuse_script_escapes(self.model)
                lowered = _lower_module(forward, inputs, lengths)
                self._inputs = {name: lowered.shapes[0]}
            run = self._runner(output)  # one copy for all points, so that a module with a memory is found out
        roundoff = max(torch.finfo(kind).eps / 2 for kind in [*kinds, *floats])
        try:
            confirm(lowered, evaluate, max(roundoff, torch.finfo(torch.float32).eps / 2), "torch")
        except CannotRunError as error:
            raise InputError(str(error)) from error
        return dataclasses.replace(
            lowered,
            runtime=Runtime("torch", evaluate, roundoff),
            input_names=tuple(self._inputs),
            output_names=tuple(name for name in self._outputs if output in (None, name)),
        )

    def _runner(self, output: str | None) -> Callable[[list[torch.Tensor]], list[torch.Tensor]]:
        model = self.model if isinstance(self.model, Program) else _evaluation_copy(self.model)

        def run(arguments: list[torch.Tensor]) -> list[torch.Tensor]:
            try:
                results = dict(_named(model(*arguments)))
            except NnsbfError:
                raise
            except Exception as error:  # the user's code may raise anything
                shapes = ", ".join(str(list(x.shape)) for x in arguments)
                reason = (str(error).strip().splitlines() or [""])[-1]
                raise ShapeError(
                    f"the model's forward fails on input of shape {shapes} ({type(error).__name__}: {reason}): "
                    "check the number of inputs, or export it with torch.export, which records the shapes"
                ) from error
            self._outputs = {name: tuple(result.shape) for name, result in results.items()}
            if not results:
                raise InputError("the model's forward returns no tensor: return the next state or the control")
            if output is not None and output not in results:
                raise unknown_output(output, list(results))
            return [result for name, result in results.items() if output in (None, name)]

        return run


def _lower_module(forward: Forward, inputs: int | None, lengths: list[int]) -> Lowered:
    """A module does not say what it takes: try a batch of vectors, one vector, then a batch with one channel."""
    failures = []
    for width in dict.fromkeys([inputs, None]):
        for shape in ((1, width), (width,), (1, 1, width), (1, width, 1)):
            try:
                lowered = lower_sample(forward, [shape], width, lengths)
            except ShapeError as error:
                failures.append(error)
                continue
            if len(shape) == 1 or is_batch(forward, [(None, *lowered.shapes[0][1:])]):
                return lowered
    raise failures[0]


def _argument_name(module: torch.nn.Module) -> str:
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module.forward, "schema"):
        arguments = [(a.name, not a.has_default_value()) for a in module.forward.schema.arguments[1:]]
    else:
        parameters = inspect.signature(module.forward).parameters.values()
        arguments = [
            (p.name, p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)) for p in parameters
        ]
    if not arguments or any(required for _, required in arguments[1:]):
        raise InputError(
            f"the module's forward takes ({', '.join(name for name, _ in arguments)}), not one tensor: wrap it in a "
            "module that slices one vector, or export it with torch.export, which records the size of each input"
        )
    return str(arguments[0][0])


def _named(result: Any, prefix: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    """The tensors in a result, named by their keys, fields or positions."""
    if isinstance(result, torch.Tensor):
        yield prefix or "0", result
        return
    parts: Any = ()
    if isinstance(result, Mapping):
        parts = result.items()
    elif isinstance(result, tuple | list):
        parts = zip(getattr(result, "_fields", range(len(result))), result, strict=True)
    elif dataclasses.is_dataclass(result):
        parts = vars(result).items()
    for key, part in parts:
        yield from _named(part, f"{prefix}.{key}".lstrip("."))


def _module_tensors(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    tensors = dict(module.named_parameters()) | dict(module.named_buffers())
    if any(torch.nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in tensors.values()):
        raise InputError("the module has parameters without values: load its state dict first")
    return tensors


def _evaluation_copy(module: torch.nn.Module) -> torch.nn.Module:
    # Results kept from training, as weight_norm keeps them, cannot be copied with their history.
    kept = [x for part in module.modules() for x in vars(part).values() if isinstance(x, torch.Tensor)]
    try:
        duplicate = copy.deepcopy(module, {id(x): x.detach().clone() for x in kept if not x.is_leaf})
    except (TypeError, RuntimeError, copy.Error) as error:
        raise InputError(f"the module cannot be copied ({error}): give a module that holds only the network") from None
    if any(tensor.device.type != "cpu" for tensor in _module_tensors(duplicate).values()):
        duplicate.cpu()
    with contextlib.suppress(NotImplementedError):  # an exported program's module has its mode built in
        duplicate.eval()
    return duplicate


@contextlib.contextmanager
def _evaluation() -> Iterator[None]:
    """No gradients, no fused kernels, no checks on values, and the user's random state kept."""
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
        yield
