"""A torch model: how to call it in evaluation mode, the shape of its input, and its graph."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError, NnsbfError
from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.agreement import confirm
from nnsbf.models.networks.samples import CannotRunError, Lowered, Runtime, Shape, lower_sample

from ..hidden_state import with_hidden_state
from ..leftovers import unused_normaliser
from .diagnosis import failure
from .escapes import refuse_script_escapes
from .exported import Program
from .input_shape import lower_module
from .memory import storage_key
from .outputs import chosen, outputs_of, shapes_of
from .purity import idle_scalings, require_one_function
from .recurrence import refuse_optional_memory
from .source import Source, evaluation, module_tensors
from .state_arguments import Stateful, stateful
from .tracer import Observed, roundoff_of, trace

Runner = Callable[[list[torch.Tensor]], list[torch.Tensor]]


class TorchModel:
    """``finish`` adds what a checkpoint holds beside the network."""

    def __init__(self, model: Source | Program, kind: str, finish: Callable[[Lowered], Lowered] = lambda x: x) -> None:
        self.model, self.format, self._finish = model, kind, finish
        self._takes_gradients = False
        self._stateful: Stateful | None = None
        self.tensors = model.tensors if isinstance(model, Program) else module_tensors(model.module)
        self._scope = contextlib.nullcontext if isinstance(model, Program) else model.scope
        self._observed = Observed()
        self._inputs: dict[str, Any] = model.inputs if isinstance(model, Program) else {}
        self._outputs: dict[str, tuple[int, ...]] = {}

    def describe(self) -> dict[str, Any]:
        """The outputs and operators are those of the last trace."""
        return {
            "format": self.format,
            "inputs": [{"name": name, "shape": [n or "?" for n in shape]} for name, shape in self._inputs.items()],
            "outputs": [{"name": name, "shape": list(shape)} for name, shape in self._outputs.items()],
            "operators": dict(sorted(self._observed.counts.items(), key=lambda item: -item[1])),
            "parameters": sum(tensor.numel() for tensor in self.tensors.values() if tensor.is_floating_point()),
        }

    def lower(self, output: str | None, inputs: int | None) -> Lowered:
        for name, tensor in self.tensors.items():
            if tensor.isnan().any():
                raise InputError(f"the weight {name!r} holds NaN: check the training, and save the model again")
        model = self.model
        floats = [tensor.dtype for tensor in self.tensors.values() if tensor.is_floating_point()]
        with self._scope():
            kinds = model.kinds if isinstance(model, Program) else floats[:1] or [torch.get_default_dtype()]
        if not all(kind.is_floating_point for kind in kinds):
            raise InputError("the model has an input that is not a tensor of floats: export it with real inputs only")

        doubt = None
        counts: dict[tuple[int, ...], dict[str, int]] = {}
        used: dict[tuple[int, ...], list[str]] = {}
        unused: dict[tuple[int, ...], list[str]] = {}

        def forward(arguments: list[Tensor]) -> list[Value]:
            shape, fresh = tuple(arguments[0].shape), self._fresh()
            self._observed.counts = counts[shape] = {}
            self._observed.operands = operands = set[int]()
            self._observed.read = read = set[int]()
            results = trace(self._runner(fresh, output), arguments, kinds, self._observed)
            weights = module_tensors(fresh) if isinstance(fresh, torch.nn.Module) else self.tensors
            storages = {name: storage_key(x) for name, x in weights.items() if x.layout == torch.strided}
            used[shape] = [name for name, storage in storages.items() if storage in operands]
            unused[shape] = [name for name, storage in storages.items() if storage not in read]
            return results

        with self._scope(), evaluation():
            lengths = [length for tensor in self.tensors.values() for length in tensor.shape]
            if isinstance(model, Program):
                lowered = lower_sample(forward, list(model.inputs.values()), inputs, lengths)
            elif found := stateful(model, inputs, lengths, kinds[0]):
                refuse_script_escapes(model.module)
                self._stateful, kinds = found, kinds * len(found.shapes)
                self._inputs = dict(zip(["observation", *found.names], found.shapes, strict=True))
                lowered = lower_sample(forward, found.shapes, sum(map(math.prod, found.shapes)))
            else:
                name = _argument_name(model.module)
                refuse_script_escapes(model.module)
                if inputs:  # first, since a layer that takes the batch for a sequence is refused for mixing it
                    refuse_optional_memory(model, (1, inputs), kinds[0])
                lowered, doubt = lower_module(forward, inputs, lengths)
                self._observed.counts = counts[lowered.shapes[0]]
                if lowered.shapes[0] != (1, inputs):
                    refuse_optional_memory(model, lowered.shapes[0], kinds[0])
                self._inputs = {name: lowered.shapes[0]}
            run = self._runner(self._fresh(), output)  # one copy for all points, so that a memory is found out
        stored = roundoff_of([*kinds, *floats])
        evaluate = functools.partial(self._evaluate, run, kinds)
        if isinstance(model, Source):
            with evaluation():
                traced = functools.partial(self._traced, lowered.shapes, kinds, output)
                require_one_function(model, traced)
                unused[lowered.shapes[0]] += idle_scalings(model, traced)
        if doubt:
            raise doubt
        try:
            confirm(lowered, evaluate, max(stored, roundoff_of([torch.float32])), "torch")
        except CannotRunError as error:
            raise InputError(str(error)) from error
        if isinstance(model, Program):
            evaluate = functools.partial(self._evaluate, self._runner(model.run_with_torch, output), kinds)
        lowered = dataclasses.replace(
            lowered,
            runtime=Runtime("torch", evaluate, max(stored, self._observed.roundoff)),
            input_names=tuple(self._inputs),
            output_names=tuple(name for name in self._outputs if output in (None, name)),
            assumptions=unused_normaliser(unused[lowered.shapes[0]]),
        )
        return self._finish(with_hidden_state(lowered, used[lowered.shapes[0]]))

    def _fresh(self) -> Callable[..., Any]:
        return self.model if isinstance(self.model, Program) else self.model.copy()

    def _evaluate(self, run: Runner, kinds: Sequence[torch.dtype], arguments: list[Floats]) -> list[Any]:
        with self._scope(), evaluation():
            try:
                results = run([torch.tensor(x, dtype=kind) for x, kind in zip(arguments, kinds, strict=True)])
            except InputError as error:
                raise CannotRunError(str(error)) from error
            return [result.double().numpy(force=True).copy() for result in results]

    def _traced(
        self, shapes: list[Shape], kinds: Sequence[torch.dtype], output: str | None, module: Any, value: float
    ) -> Graph:
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        builder = Builder(int(ends[-1]))
        parts = zip(np.split(builder.inputs.slots, ends[:-1]), shapes, strict=True)
        arguments = [Tensor(builder, slots.reshape(shape)) for slots, shape in parts]
        results = trace(self._runner(module, output), arguments, kinds, Observed(), value)
        return builder.finish(builder.join([builder.tensor(result).rearrange(np.ravel) for result in results]))

    def _runner(self, model: Callable[..., Any], output: str | None) -> Runner:
        def run(arguments: list[torch.Tensor]) -> list[torch.Tensor]:
            try:
                outputs = outputs_of(self._called(model, arguments))
                self._outputs = shapes_of(outputs)
                return chosen(outputs, output)
            except (NnsbfError, CannotRunError):
                raise
            except (Exception, SystemExit) as error:  # the user's code may raise anything
                raise failure(error, arguments) from error

        return run

    def _called(self, model: Callable[..., Any], arguments: list[torch.Tensor]) -> Any:
        """A forward that differentiates, as that of an energy or a Hamiltonian does, is run with gradients on."""

        def call(tensors: list[torch.Tensor]) -> Any:
            return self._stateful.call(model, tensors) if self._stateful else model(*tensors)

        if not self._takes_gradients:
            try:
                return call(arguments)
            except RuntimeError as error:
                if "does not require grad" not in str(error):
                    raise
            self._takes_gradients = True
        with torch.enable_grad():
            return call([argument.detach().requires_grad_() for argument in arguments])


def _argument_name(module: torch.nn.Module) -> str:
    if getattr(module.forward, "__func__", None) is torch.nn.Module.forward:
        parts = ", ".join(name for name, _ in module.named_children())
        raise InputError(
            f"the module {type(module).__name__} has no forward method: give it one"
            + (f", or give the part that is the network ({parts})" if parts else "")
        )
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
