"""Write symbols as the text of equations, with the environment's own names."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from nnsbf.models.equations.algebra import ARITY
from nnsbf.models.equations.expressions import NAME

from .symbols import CONDITIONS, OPERATIONS, Hint, Symbol, Value, ordered

_RESERVED = {*ARITY, "pi", "previous", "inf", "nan", "infinity", "null", "true", "false", "forever"}
_LONGEST = 90  # characters, past which a part gets a name
_SHORT = 14  # characters, up to which a part may be written twice
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def number_text(value: float) -> str:
    if abs(value) == math.pi:
        return "pi" if value > 0 else "-pi"
    return np.format_float_positional(value + 0.0, trim="-") if not value or 1e-9 < abs(value) < 1e12 else repr(value)


class Writer:
    """Collects the ``parameters`` and the entries of ``let`` that the texts it has given need."""

    def __init__(self, names: Mapping[Symbol, str], taken: Iterable[str]) -> None:
        self.parameters: dict[str, str] = {}
        self.let: dict[str, str] = {}
        self._names, self._taken = names, {*_RESERVED, *taken}
        self._leaves: dict[Symbol, str] = {}

    def name(self, symbol: Symbol, wish: str) -> str:
        """The name of a leaf, which is settled at the first call."""
        if symbol not in self._leaves:
            self._leaves[symbol] = wish if symbol.op == "action" else self.unique(wish)
        return self._leaves[symbol]

    def unique(self, wish: str) -> str:
        stem = re.sub(r"\W+", "_", wish).strip("_")
        stem = re.sub(r"^([eE])(\d)", r"\1_\2", stem) if re.fullmatch(NAME, stem) else "value"  # 2e1 is a number
        options = (stem if count == 1 else f"{stem}_{count}" for count in range(1, len(self._taken) + 2))
        name = next(name for name in options if name not in self._taken and name.lower() not in _RESERVED)
        self._taken.add(name)
        return name

    def texts(self, roots: Sequence[Value], inline: bool = False) -> list[str]:
        """Unless ``inline``, a part goes to ``let`` if the code names it, or if it is shared or long."""
        symbols = ordered(roots)
        uses = Counter([*(part for symbol in symbols for part in symbol.parts), *roots])
        written: dict[Value, tuple[str, int]] = {}
        for symbol in symbols:
            if symbol.op not in OPERATIONS:
                written[symbol] = self._leaf(symbol), _ATOM
                continue
            written[symbol] = text, _ = _joined(symbol.op, [written.get(x) or _number(x) for x in symbol.args])
            is_own = uses[symbol] == 1 and symbol in roots
            is_named = not isinstance(self._names.get(symbol, Hint()), Hint)
            wanted = is_named or len(text) > (_LONGEST if uses[symbol] == 1 or symbol.constant else _SHORT)
            if wanted and not (inline or is_own or symbol.op in CONDITIONS):
                self.let[name := self.unique(self._names.get(symbol, "part"))] = text
                written[symbol] = name, _ATOM
        return [(written.get(root) or _number(root))[0] for root in roots]

    def _leaf(self, symbol: Symbol) -> str:
        if symbol.op != "parameter":
            return self.name(symbol, str(symbol.args[0]))
        if symbol.low == math.pi and symbol.args[0].lower() == "pi":
            return "pi"
        self.parameters[name := self.name(symbol, symbol.args[0])] = number_text(symbol.low)
        return name


def _number(value: float) -> tuple[str, int]:
    return number_text(value), _ATOM if value >= 0 else _PRODUCT


def _joined(op: str, parts: Sequence[tuple[str, int]]) -> tuple[str, int]:
    def part(place: int, level: int, signed: bool = False) -> str:
        text, precedence = parts[place]
        return text if precedence >= level and (signed or not text.startswith("-")) else f"({text})"

    first, last = parts[0][0], parts[-1][0]
    if op == "+" or (op == "-" and parts[1][1] > _SUM):
        sign = "-" if last.startswith("-") == (op == "+") else "+"
        return f"{first} {sign} {last.removeprefix('-')}", _SUM
    if op in ("-", "<", "<="):
        return f"{first} {op} {part(1, _PRODUCT) if op == '-' else last}", _SUM
    if op in ("*", "/"):
        return f"{part(0, _PRODUCT, signed=True)}{op}{part(1, _PRODUCT if op == '*' else _POWER)}", _PRODUCT
    if op == "^":
        return f"{part(0, _ATOM)}^{part(1, _ATOM)}", _POWER
    if op == "neg":
        return f"-{part(0, _PRODUCT)}", _PRODUCT
    return f"{op}({', '.join(text for text, _ in parts)})", _ATOM
