"""Output files: find out before the work that they can be written, and never leave one half written."""

import csv
import errno
import io
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from nnsbf.bounds.runtime.atomic import atomic_path, remove_abandoned, require_writable
from nnsbf.models.errors import InputError, ResourceError

_FORMULA = re.compile(r"(?!-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\Z)([\t\r\n]|\s*[=+@＝＋－＠-])", re.ASCII)
"""What a spreadsheet may compute: all that starts with a sign, but for a plain negative number."""


def prepare_output(output: str | Path) -> Path:
    """Makes the file's folder, and clears it of what killed runs left."""
    path = Path(output)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder: give the name of a file")
        require_writable(path.parent)
        remove_abandoned(path.parent)
    except OSError as error:
        kind = ResourceError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"nothing can be written to {path.parent} ({error.strerror}): choose another with -o") from None
    return path


def copy_file(source: Path, target: Path) -> None:
    with open(source, "rb") as original, atomic_path(target) as temporary, open(temporary, "wb") as copy:
        shutil.copyfileobj(original, copy)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    text = io.StringIO()
    guarded = ([f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue()
