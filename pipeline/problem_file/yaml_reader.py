"""YAML as dicts, lists, text and None.

Every scalar stays text until the schema says what it should be, so ``1e-3`` is a number, ``010`` is ten, and a
state may be called ``no``. Nothing is constructed from a tag.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import yaml

from nnsbf.models.errors import InputError
from nnsbf.models.hints import COMMA_FIX
from nnsbf.models.limits import MAX_YAML_ALIASES

from .decoding import UNREADABLE
from .document import MAX_NESTING, Document, Key, dotted, plain
from .fields import spelled

MAX_VALUES = 1_000_000
"""Most values in a file, with each alias counted at its full size."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map"))}
_NULLS = ("", "~", "null", "Null", "NULL")
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|(?P<comment>//|/\*)""")


def read_yaml(text: str, label: str) -> Document:
    _refuse_json_comments(text, label)
    reader = _Reader(text, label)
    try:
        return Document(plain(reader.document()), label, lines=reader.lines)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, label) from None


def _refuse_json_comments(text: str, label: str) -> None:
    """YAML would take one for a part of a key or value, and fail some lines later or for another cause."""
    if not (label.lower().endswith(".json") or re.match(r'\s*\{\s*["/]', text)):
        return
    for token in _STRING_OR_COMMENT.finditer(text):
        if token["comment"]:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"{label}, line {line}: JSON has no {token[0]} comments: remove it, or start it with #")


def _syntax_error(error: yaml.MarkedYAMLError, text: str, label: str) -> InputError:
    numbers = [mark.line for mark in (error.problem_mark, error.context_mark) if mark is not None] or [0]
    lines = [*text.split("\n"), ""]
    for number in numbers:
        if re.match(r"[ -]*\t", lines[number]) or ("\t" in lines[number] and "\\t" in str(error.problem)):
            return InputError(f"{label}, line {number + 1}: there is a tab, which YAML forbids: indent with spaces")
    fix = "check the indentation, brackets and quotes"
    if "escape" in str(error.problem) or "hex" in str(error.problem):
        fix = "write a path with / or in single quotes"
    elif any(re.match(r"\s*/[/*]", line) for line in lines[: numbers[0] + 1]):
        fix = "start a comment with #"
    elif any(re.search(r"\w\[\d", lines[number]) for number in numbers):
        fix = "put each equation in quotes"
    context = f" {error.context} from line {numbers[-1] + 1}" if error.context and numbers[-1] != numbers[0] else ""
    return InputError(f"{label}, line {numbers[0] + 1}: this is not valid YAML ({error.problem}{context}): {fix}")


class _Reader:
    def __init__(self, text: str, label: str) -> None:
        self.lines: dict[Key, int] = {}
        self._label, self._source = label, text.split("\n")
        self._events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._aliases = self._values = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, ())) is not None:
                if found is not None:
                    raise self._error(event, "a second document starts here: keep one problem in each file")
                found = value
        return found

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._label}, line {event.start_mark.line + 1}: {message}")

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(event, f"with its aliases, the file is past the limit of {MAX_VALUES:,} values: cut it")

    def _value(self, event: Any, key: Key) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise self._error(event, f"the tag {event.tag[:60]!r} is not allowed: write plain values")
        if len(key) >= MAX_NESTING:
            raise self._error(event, f"the nesting is past the limit of {MAX_NESTING} levels: write it flatter")
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value: Any = self._scalar(event)
        else:
            value = self._list(event, key) if isinstance(event, yaml.SequenceStartEvent) else self._mapping(key)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _alias(self, event: Any) -> Any:
        self._aliases += 1
        if self._aliases > MAX_YAML_ALIASES:
            raise self._error(event, f"the aliases are past the limit of {MAX_YAML_ALIASES}: write the values out")
        if event.anchor not in self._anchors:
            raise self._error(event, f"the alias *{event.anchor[:40]} has no finished anchor above it: define one")
        value, size = self._anchors[event.anchor]
        self._count(event, size)
        return value

    def _scalar(self, event: Any) -> str | None:
        written = self._source[event.start_mark.line : event.end_mark.line + 1]
        if UNREADABLE in event.value and any(UNREADABLE in line for line in written):
            raise self._error(event, f"{event.value[:40]!r} holds bytes that are not UTF-8: save the file as UTF-8")
        if event.style in ("'", '"'):
            return str(event.value)
        return None if event.value in _NULLS else str(event.value).strip()

    def _until_end(self) -> Iterator[Any]:
        return itertools.takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), self._events)

    def _list(self, start: Any, key: Key) -> list[Any]:
        items, events = [], []
        for position, event in enumerate(self._until_end()):
            self.lines[(*key, position)] = event.start_mark.line + 1
            items.append(self._value(event, (*key, position)))
            events.append(event)
        if start.flow_style:
            pairs = list(itertools.pairwise(events))
            spaced = any(a.end_mark.line == b.start_mark.line and not _touching(a, b) for a, b in pairs)
            for first, second in pairs:
                self._refuse_decimal_comma(first, second, spaced)
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        previous = None
        for event in self._until_end():
            self._refuse_decimal_comma(previous, event, spaced=True)
            if not isinstance(name := self._value(event, (*key, "?")), str):
                raise self._error(event, "a key is missing or is not a name: write `name: value`")
            name = unicodedata.normalize("NFC", name)
            if name in mapping:
                first = self.lines[(*key, name)]
                raise self._error(event, f"duplicate key {dotted((*key, name))}, first on line {first}: keep one")
            self.lines[(*key, name)] = event.start_mark.line + 1
            previous = next(self._events)
            mapping[name] = self._value(previous, (*key, name))
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self._error(previous, "<< merges something that is not a mapping: give it the alias of one")
            mapping = defaults | mapping
        return mapping

    def _refuse_decimal_comma(self, first: Any, second: Any, spaced: bool) -> None:
        """``0,05`` in brackets is two values to YAML. A leading zero, or other commas with a space, give it away."""
        if not (isinstance(first, yaml.ScalarEvent) and isinstance(second, yaml.ScalarEvent)):
            return
        if first.style or second.style or not _touching(first, second):
            return
        before, after = spelled(first.value), spelled(second.value)
        split = re.fullmatch(r"[-+]?\d+", before) and re.fullmatch(r"\d+(e[-+]?\d+)?|\d{3}\.\d*", after)
        if split and (spaced or re.match(r"0\d", after)):
            raise self._error(
                first,
                f"{first.value},{second.value} looks like one number: {COMMA_FIX}, "
                "or put a space after the comma if these are two numbers",
            )


def _touching(first: Any, second: Any) -> bool:
    return (first.end_mark.line, first.end_mark.column + 1) == (second.start_mark.line, second.start_mark.column)
