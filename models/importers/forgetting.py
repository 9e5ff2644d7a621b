"""Tell a recurrent layer that never gets a hidden state, as in an export that was made without one.

Such a file is a function of its input, and a proof about it holds. But the policy that was trained had a memory, so
the result has to say which of the two it is about. torch names a layer's weights for its input ``_ih``, and those for
its hidden state ``_hh``, and its exporters keep those names.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable

_WEIGHT = re.compile(r"(?P<layer>.*)(weight|bias)_(?P<side>ih|hh)(_l\d+)?(_reverse)?")


def memory_remark(weights: Iterable[str]) -> str:
    """From the names of the weights that meet a value which depends on the input. Empty if no layer forgets."""
    found = [match for name in weights if (match := _WEIGHT.fullmatch(name))]
    fed, remembering = ({match["layer"] for match in found if match["side"] == side} for side in ("ih", "hh"))
    if not fed - remembering:
        return ""
    logging.getLogger("nnsbf").warning(
        "A recurrent layer of the model gets no hidden state, so the result is about a network without memory. If "
        "yours keeps one between steps, export it with that as an input and an output, and add it to the states."
    )
    return "a recurrent layer has no memory, and starts afresh at each step"
