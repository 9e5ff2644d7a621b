"""Why a torch model is refused, in terms of the code that the user wrote."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from nnsbf.models.errors import InputError
from nnsbf.models.networks.samples import ShapeError

_LIBRARIES = (Path(torch.__file__).parent, Path(__file__).parent)
_SHAPE_FAILURES = (RuntimeError, IndexError, ValueError, AssertionError, torch.jit.Error)
_PLACES_SHOWN = 3


def depends_on_values(how: str) -> InputError:
    return InputError(
        f"the model's forward reads the values of its input in Python ({how}), so no one graph describes it: "
        "use tensor operators such as clamp, minimum and maximum, or describe a switch with `modes`"
    )


def shape_depends_on_values(how: str) -> InputError:
    return InputError(
        f"the model's forward makes a tensor whose shape depends on the values of its input ({how}), so no one graph "
        "describes it: use tensor operators such as clamp, minimum and maximum, or describe a switch with `modes`"
    )


def draws_random_numbers(how: str) -> InputError:
    return InputError(
        f"the model's forward draws random numbers ({how}), so it is not a function of its input: "
        "return the mean instead, and describe the randomness under `noise`"
    )


def untrained(names: Sequence[str]) -> InputError:
    return InputError(
        f"the model would have untrained weights ({', '.join(names[:_PLACES_SHOWN])}), as random initialisation left "
        "them: give its state dict as `weights`"
    )


def takes_a_dictionary(evidence: str) -> InputError:
    return InputError(
        f"the model's forward takes a dictionary (it asks its argument for {evidence}), not one tensor: "
        "wrap it in a module that builds the dictionary from slices of one vector"
    )


def unsupported(places: Mapping[str, Sequence[str]], is_random: bool = False) -> InputError:
    """Evaluation mode is advised only where it can help."""
    listed = "; ".join(
        f"{name} (at {', '.join(where[:_PLACES_SHOWN])}{', …' if len(where) > _PLACES_SHOWN else ''})"
        for name, where in sorted(places.items())
    )
    if is_random or any(name.endswith("in training mode") for name in places):
        fix = "export it in evaluation mode, without random draws or batch statistics"
    elif any("quantize" in name for name in places):
        fix = "export it to ONNX, where quantised operators are read"
    else:
        fix = "write it with the continuous operators that the manual lists"
    return InputError(
        f"the model has unsupported operators: {listed}: {fix}, or choose an `output` that does not need them"
    )


def failure(error: BaseException, arguments: Sequence[torch.Tensor]) -> InputError:
    """For an exception from the model's own code. Another shape may still work, whatever its type."""
    lacks = error.name if isinstance(error, AttributeError) and isinstance(error.obj, torch.Tensor) else None
    if lacks and hasattr(dict, lacks):
        return takes_a_dictionary(f".{lacks}")
    reason = (str(error).strip().splitlines() or [""])[-1]
    if isinstance(error, NotImplementedError) and '"forward"' in reason:
        return InputError(f"{reason}: give it a forward method, or call a part that has one")
    if any(word in reason for word in ("dtype", "scalar type")):
        fix = "give its tensors one floating-point type, with float() or double()"
    elif isinstance(error, _SHAPE_FAILURES) and not isinstance(error, NotImplementedError):
        fix = "check the number of inputs, or export it with torch.export, which records the shapes"
    else:
        fix = "mend the forward, so that it runs on one tensor of floats"
    shapes = ", ".join(str(list(x.shape)) for x in arguments)
    return ShapeError(
        f"the model's forward fails on input of shape {shapes} ({type(error).__name__}: {reason}{_line(error)}): {fix}"
    )


def brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0][:200]}"


def _line(error: BaseException) -> str:
    """The last place in the user's code."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = Path(frame.f_code.co_filename)
        if file.suffix == ".py" and not any(map(file.is_relative_to, _LIBRARIES)):
            return f", at line {number} of {file.name}"
    return ""
