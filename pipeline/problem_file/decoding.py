"""From the bytes that an editor saved to text that YAML accepts, with the same line numbers."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_PROBLEM_BYTES

UNREADABLE = "\ufffd"
"""Stands for bytes that are not text. They are harmless in a comment, and refused elsewhere."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    (b"CDF\x01", b"CDF\x02", b"\x89HDF", b"MATLAB"): "name it in one, under dynamics.bounds or dynamics.kernel",
    (b"\x08", b"PK\x03\x04", b"\x80\x02", b"\x1f\x8b"): "for a model, `nnsbf init MODEL` writes one",
}
_WIDE_SPACES = "\xa0\u2007\u2009\u202f\u3000"


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PROBLEM_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path and its permissions") from None
    for marks, fix in _BINARY.items():
        if content.startswith(marks):
            raise InputError(f"{path} is not a problem file: {fix}")
    if len(content) > MAX_PROBLEM_BYTES:
        raise InputError(f"{path} is past the size limit of {MAX_PROBLEM_BYTES:,} bytes: give a smaller problem file")
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself: run `git lfs pull`")
    return tidy(content.decode(_encoding(content), errors="replace"))


def tidy(text: str) -> str:
    """One kind of line end, no invisible marks, and plain spaces where a web page or word processor put others."""
    text = re.sub("\r\r?\n|\r", "\n", text)
    text = re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", text.rstrip("\0\x1a"))
    text = re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", UNREADABLE, text)
    text = re.sub(r"(?m)^```\w* *$", "", text)  # the fence around a block that was copied from Markdown
    gaps = rf"(?m)(?:^|(?<=[:,\[{{-]))[ {_WIDE_SPACES}]+|[{_WIDE_SPACES}](?=#)"
    return re.sub(gaps, lambda gap: " " * len(gap[0]), text)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content.rstrip(b"\0")[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:  # mostly ASCII in UTF-16, without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
