"""One error for all of a model's unsupported nodes, with the fix that belongs to each cause."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from nnsbf.models.errors import InputError

from ..hidden_state import GIVE_THE_STATE

_PLACES = 3  # nodes that are named for each cause
# The first pattern that a cause matches gives its fix.
_FIXES = {
    r"hidden state": GIVE_THE_STATE,
    r"training mode": "export it in evaluation mode",
    r"opset|attribute| = ": "export it again, as the ONNX standard does not define this",
    r"round|cannot hold|by zero": "compute that constant before the export, and store its value",
    r"^(Random|Multinomial|Bernoulli)": "export its mean or its deterministic action",
    r"^(com\.microsoft\.Q|QLinear|ConvInteger)": "quantise it in the QDQ format (quant_format=QuantFormat.QDQ)",
    r"SAME|VALID": "export it with explicit pads",
    r"^TopK": "take the best entry with ArgMax",
    r"variable to|integer of": "compute in floats, or add and multiply in int64",
    r"": "write the model without them",
}


def refusal(places: Mapping[str, Sequence[str]]) -> InputError:
    """``places`` gives the nodes at which each cause, an operator and its use, was found."""
    causes = sorted(places)
    listed = "; ".join(
        f"{cause} (at {', '.join(places[cause][:_PLACES])}{', …' if len(places[cause]) > _PLACES else ''})"
        for cause in causes
    )
    fixes = dict.fromkeys(next(fix for pattern, fix in _FIXES.items() if re.search(pattern, c)) for c in causes)
    return InputError(
        f"the model has unsupported operators: {listed}: "
        f"{'; '.join(fixes)}; or choose an `output` that does not need them"
    )
