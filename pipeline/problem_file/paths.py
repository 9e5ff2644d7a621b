"""Find the files that a problem names, also when it was written on another system."""

from __future__ import annotations

import os
import unicodedata
from pathlib import Path

from nnsbf.models.importers.model_files import split_python_source


def find_file(folder: Path, name: str) -> Path | None:
    """The path as written if it exists; else with its backslashes as separators, or its accents composed otherwise."""
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spelling) for form in ("NFC", "NFD") for spelling in spellings]
    for spelling in dict.fromkeys(spellings):
        path = folder / os.path.expanduser(spelling)
        if os.path.exists(source[0] if (source := split_python_source(path)) else path):
            return path
    return None


def is_none(normalization: object) -> bool:
    return isinstance(normalization, str) and normalization.lower() == "none"


def resolve(folder: Path, name: str) -> Path:
    """`find_file`, or the path as written, whose reader then says that it is missing."""
    return find_file(folder, name) or folder / name
