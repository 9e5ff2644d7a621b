"""Plain text for the terminal."""

import textwrap
from collections.abc import Sequence


def printable(text: str) -> str:
    """Control characters in users' text are shown, not sent to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)


def page(headline: str, rows: Sequence[tuple[str, str]], remarks: Sequence[str] = ()) -> str:
    """A sentence, a table of facts, and some paragraphs."""
    paragraphs = [textwrap.fill(remark, 118, break_long_words=False, break_on_hyphens=False) for remark in remarks]
    return printable("\n\n".join(part for part in (headline, table(rows, "  "), *paragraphs) if part))
