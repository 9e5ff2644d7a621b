"""What to say about an unknown word. People obey a hint, so one that changes the meaning proves another problem.

A hint is given only for a slip of the fingers in one of nnsbf's own words. What tells two meanings apart is never
taken for one: a prefix (``asin``, ``unsafe``), a suffix (``arctanh``), a digit (``atan2``), or a short word's letter
(``B``, ``selu``). Names that the user chose get no hint at all, as ``x_ddot`` is one letter from ``x_dot``.
"""

from __future__ import annotations

import re
from collections.abc import Collection

COMMA_FIX = "write a point for a decimal comma, and nothing between thousands"
"""``10,000`` is ten to some readers, so a hint must not pick one reading."""

_SYNONYMS = {"sigma": "std", "sine": "sin", "cosine": "cos", "tangent": "tan"}
# The shortest words in which each slip is taken for one. Among shorter words, it too often makes another word.
_CASE_FROM, _SWAP_FROM, _LETTER_FROM = 3, 4, 5
_LISTED = 40  # choices, which fill about three lines


def hint(word: str, known: Collection[str], kind: str, *, chosen_by_user: bool = False) -> str:
    """The fix in an error about ``word``: the known word that it misspells, or else all of them."""
    if not chosen_by_user and (meant := _misspelled(word, known)):
        return f"did you mean {meant}?"
    listed = ", ".join(list(known)[:_LISTED]) + (", …" if len(known) > _LISTED else "")
    return f"the {kind}s are {listed}" if len(known) > 1 else f"the only {kind} is {listed}"


def _misspelled(word: str, known: Collection[str]) -> str | None:
    if _SYNONYMS.get(word) in known:
        return _SYNONYMS[word]
    typed = _folded(word)
    near = [option for option in known if _is_one_edit(*_difference(typed, _folded(option))[1:3])]
    return near[0] if len(near) == 1 and _is_slip(typed, _folded(near[0])) else None


def _folded(word: str) -> str:
    return re.sub(r"[-_\s]", "", word).lower()


def _common_start(first: str, second: str) -> str:
    differences = (place for place, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return first[: next(differences, len(second))]


def _difference(first: str, second: str) -> tuple[str, str, str, str]:
    """The common start, what each has after it, and the common end."""
    start = _common_start(first, second)
    first, second = first[len(start) :], second[len(start) :]
    end = _common_start(first[::-1], second[::-1])[::-1]
    return start, first.removesuffix(end), second.removesuffix(end), end


def _is_one_edit(given: str, wanted: str) -> bool:
    return max(len(given), len(wanted)) <= 1 or (len(given) == 2 and given == wanted[::-1])


def _is_slip(typed: str, option: str) -> bool:
    """For words that are at most one edit apart."""
    start, given, wanted, end = _difference(typed, option)
    if typed == option:
        return len(option) >= _CASE_FROM
    if not start or not (given + wanted).isalpha():
        return False
    is_plural = given + wanted == "s" and not end
    if is_plural or len(given) == 2:
        return len(option) >= _SWAP_FROM
    return bool(end) and len(option) >= _LETTER_FROM
