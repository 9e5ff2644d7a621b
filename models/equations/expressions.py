"""Parse the text of an equation into steps for a stack machine. Nothing is ever passed to ``eval``."""

from __future__ import annotations

import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple, NoReturn

from nnsbf.models.errors import InputError
from nnsbf.models.hints import COMMA_FIX
from nnsbf.models.limits import MAX_EXPRESSION_DEPTH

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(f"{_RAISED}⁺⁻", "0123456789+-")
NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<exponent>[⁺⁻]?[{_RAISED}]+)|(?P<name>{NAME})|(?P<symbol>\*\*|[<>=!]=|\S)"
)
# What some write for one number, and others for a product.
_AMBIGUOUS = {
    re.compile(rf"(?<![\w.^])[0-9]+[·⋅](?!10[⁺⁻{_RAISED}^])[0-9]"): (
        "a raised dot between digits may be a decimal point",
        "write . or *",
    ),
    re.compile(rf"(?<![\w.])[0-9.]+[eE][-−–+⁺⁻]?[{_RAISED}]"): (
        "a raised exponent after e may be of ten or of e",
        "write it like 1e-3 or exp(-3)",
    ),
}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"})
_RELATIONS = {"<": "<", "<=": "<=", "≤": "<=", ">": ">", ">=": ">=", "≥": ">="}
_OPERANDS = ("name", "number")
_LOGIC = {
    **dict.fromkeys(["and", "&"], "list each constraint by itself, or nest where(a < b, x, y)"),
    **dict.fromkeys(["or", "|"], "list a set for each alternative, or nest where(a < b, x, y)"),
    "if": "write where(a < b, x, y)",
}
_HINTS = {
    **_LOGIC,
    "/": "correct the expression; a // b is floor(a/b)",
    **dict.fromkeys(_RELATIONS, "a comparison goes in constraints, or in where(a < b, x, y)"),
    **dict.fromkeys(["==", "!="], "compare with <, <=, > or >="),
    ",": COMMA_FIX,
    "=": "give only the right-hand side, under equations for a next state and under ode for a derivative",
    ".": "write functions and operators without a prefix, as in sin(x1) and x1^2",
    "": "complete it; in a YAML list, put an equation that holds commas in quotes",
}


class Step(NamedTuple):
    """Push a ``number`` or a ``name``, or replace ``operands`` values with a ``call`` of a function or operator.

    For a ``where``, the value lists its relations, and the operands are their sides and then the two branches.
    """

    kind: str
    value: str | Fraction
    operands: int = 0


class Expression(NamedTuple):
    """An inequality leaves a value for each side of its ``relations``.

    ``lookalikes`` pairs each number such as ``2e1`` with the names that would make it a product. Each of the
    ``memories``, nested ones too, stands in the steps as a name.
    """

    text: str
    steps: tuple[Step, ...]
    relations: tuple[str, ...] = ()
    lookalikes: tuple[tuple[str, str], ...] = ()
    memories: tuple[Memory, ...] = ()

    @property
    def names(self) -> set[str]:
        return {str(step.value) for step in self.steps if step.kind == "name"}

    def __str__(self) -> str:
        return _excerpt(self.text, 0)


class Memory(NamedTuple):
    """``previous(value, first)``. The ``name`` is that text without its spaces, so that equal ones are one state."""

    name: str
    value: Expression
    first: Expression


def parse(text: str, *, inequality: bool = False) -> Expression:
    """Numbers, names, ``x[1]``, calls, ``+ - * / % ^ **``, and a number before a factor, as in ``0.9x1``."""
    return _Parser(text).expression(inequality)


def variable(name: str) -> Expression:
    return Expression(name, (Step("name", name),))


def delayed(value: Expression, first: float) -> Expression:
    """``previous(value, first)``."""
    shown = f"{first:g}" if float(f"{first:g}") == first else repr(first)
    name = _memory_name(value.text, shown)
    memory = Memory(name, value, Expression(shown, (Step("number", Fraction(shown)),)))
    return variable(name)._replace(memories=(*value.memories, memory))


def _memory_name(value: str, first: str) -> str:
    return "".join(f"previous({value},{first})".split()).replace(",", ", ")


def names_in(text: str) -> set[str]:
    """The words of any text that would be names in an expression."""
    return {match["name"] for match in _TOKEN.finditer(unicodedata.normalize("NFC", text)) if match["name"]}


def _excerpt(text: str, position: int) -> str:
    start = max(0, position - 40)
    return repr(("…" if start else "") + text[start : start + 80] + ("…" if len(text) > start + 80 else ""))


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Recursive descent that emits steps in postfix order. Sums and products are loops, so length is not depth."""

    def __init__(self, text: str) -> None:
        self._text = text
        composed = unicodedata.normalize("NFC", text)
        for pattern, (cause, fix) in _AMBIGUOUS.items():
            if not text.isascii() and (match := pattern.search(composed)):
                self._fail(cause, fix, match.start())
        self._plain = composed.translate(_SPELLINGS)
        matches = _TOKEN.finditer(self._plain)
        found = [_Token(match.lastgroup or "", match[0], match.start()) for match in matches]
        self._waiting = [_Token("end", "", len(text)), *reversed(found)]
        self._last = self._waiting[0]
        self._steps: list[Step] = []
        self._lookalikes: list[tuple[str, str]] = []
        self._memories: list[Memory] = []

    def expression(self, inequality: bool) -> Expression:
        relations: tuple[str, ...] = ()
        if inequality:
            relations = self._comparison(0, "write an inequality, such as x^2 + y^2 <= 4")
        else:
            self._sum(0)
        if self._next.kind != "end":
            self._unexpected("an operator such as *")
        return Expression(self._text, tuple(self._steps), relations, tuple(self._lookalikes), tuple(self._memories))

    @property
    def _next(self) -> _Token:
        return self._waiting[-1]

    def _advance(self) -> _Token:
        self._last = self._waiting.pop()
        return self._last

    def _take(self, *symbols: str) -> str:
        return self._advance().text if self._next.kind == "symbol" and self._next.text in symbols else ""

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            self._unexpected(f"'{symbol}'")

    def _call(self, function: str, operands: int) -> None:
        self._steps.append(Step("call", function, operands))

    def _comparison(self, depth: int, fix: str) -> tuple[str, ...]:
        self._sum(depth)
        relations = []
        while relation := self._take(*_RELATIONS):
            relations.append(_RELATIONS[relation])
            self._sum(depth)
        if not relations:
            self._unexpected("<, <=, > or >=", fix)
        return tuple(relations)

    def _where(self, depth: int) -> None:
        relations = self._comparison(depth, "write where(a < b, x, y)")
        for _ in range(2):
            self._expect(",")
            self._sum(depth)
        self._expect(")")
        self._steps.append(Step("where", " ".join(relations), len(relations) + 3))

    def _previous(self, depth: int) -> None:
        value = self._argument(depth)
        if not self._take(","):
            quotes = "; in a YAML list, put the expression in quotes" * (self._next.kind == "end")
            self._fail("previous has no first value", f"give the one at step 0, as in previous(x, 0){quotes}")
        first = self._argument(depth)
        self._expect(")")
        self._memories.append(Memory(_memory_name(value.text, first.text), value, first))
        self._steps.append(Step("name", self._memories[-1].name))

    def _argument(self, depth: int) -> Expression:
        """A sum as an expression of its own, whose steps are not among this one's."""
        outer, self._steps, start = self._steps, [], self._next.position
        self._sum(depth)
        steps, self._steps = self._steps, outer
        return Expression(self._plain[start : self._next.position].strip(), tuple(steps))

    def _sum(self, depth: int) -> None:
        self._product(depth)
        terms = 1
        while sign := self._take("+", "-"):
            self._product(depth)
            if sign == "-":
                self._call("-", 1)
            terms += 1
        if terms > 1:
            self._call("+", terms)

    def _product(self, depth: int) -> None:
        operator, is_number = "", self._factor(depth)
        while True:
            if self._last.kind == "number" and self._next.text in _LOGIC and self._waiting[-2].kind in _OPERANDS:
                return  # as in "x > 0 and y > 0", which is no product
            if self._last.kind == "number" and (self._next.kind == "name" or self._next.text == "("):
                if operator in ("/", "%") or not is_number:  # Julia and Python readers take 1/2x and 2^3x differently
                    self._fail(
                        f"a product without * after {operator if operator == '%' else '/ or ^'} is ambiguous",
                        "write * or parentheses",
                    )
                operator = "*"
            elif not (operator := self._take("*", "/", "%")):
                return
            is_number = self._factor(depth)
            self._call(operator, 2)

    def _factor(self, depth: int) -> bool:
        """Signs, an atom and its exponent. Returns whether there was no exponent."""
        if depth > MAX_EXPRESSION_DEPTH:
            self._fail(f"the nesting is past the limit of depth {MAX_EXPRESSION_DEPTH}", "write it flatter")
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        self._atom(depth)
        if self._next.kind == "exponent":
            self._steps.append(Step("number", self._number()))
            raised = self._advance().text
        elif raised := self._take("^", "**"):
            self._factor(depth + 1)
        if raised:
            self._call("^", 2)
        if negative:
            self._call("-", 1)
        return not raised

    def _atom(self, depth: int) -> None:
        if self._next.kind == "number":
            self._steps.append(Step("number", self._number()))
            self._note_lookalikes(self._advance())
        elif self._next.text[:1].isnumeric() and not self._next.text[0].isalpha():
            self._fail(f"{self._next.text[0]!r} is not a plain digit", "write numbers with the digits 0 to 9")
        elif self._next.kind == "name":
            name = self._advance().text
            if name == "where" and self._take("("):
                self._where(depth + 1)
            elif name == "previous" and self._take("("):
                self._previous(depth + 1)
            elif self._take("("):
                operands = 0
                while not operands or self._take(","):
                    self._sum(depth + 1)
                    operands += 1
                self._expect(")")
                self._call(name, operands)
            else:
                self._steps.append(Step("name", name + self._index()))
        elif self._take("("):
            self._sum(depth + 1)
            self._expect(")")
        else:
            self._unexpected("a number, a name or '('")

    def _note_lookalikes(self, number: _Token) -> None:
        if exponent := re.search("([eE])[0-9]*", number.text):
            names = {exponent[1], exponent[0]}
            if self._next.position == number.position + len(number.text) and number.text.endswith(exponent[0]):
                names.add(exponent[0] + self._next.text)
            self._lookalikes += [(number.text, name) for name in sorted(names, reverse=True)]

    def _index(self) -> str:
        if not self._take("["):
            return ""
        if not re.fullmatch("[0-9]{1,6}", self._next.text):
            self._unexpected("a whole number, counted from 1")
        index = int(self._advance().text)
        self._expect("]")
        return f"[{index}]"

    def _number(self) -> Fraction:
        text = self._next.text.translate(_LOWERED)
        if len(text) > 400 or len(text.lower().partition("e")[2].lstrip("+-0")) > 3 or float(text) == float("inf"):
            self._fail("a number is out of range", "give one that fits a float64")
        return Fraction(text)

    def _unexpected(self, wanted: str, fix: str = "") -> NoReturn:
        text = self._next.text
        found = f"unexpected {text[:20]!r}" if text else "unexpected end"
        self._fail(f"{found} in place of {wanted}", fix or _HINTS.get(text, "correct the expression"))

    def _fail(self, cause: str, fix: str, position: int | None = None) -> NoReturn:
        position = self._next.position if position is None else position
        raise InputError(f"{cause}, at character {position + 1} of {_excerpt(self._text, position)}: {fix}")
