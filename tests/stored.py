"""Certificates that release e98e701 wrote. Its engines for the kinds `nodes` and `grids` no longer exist."""

from functools import cache
from pathlib import Path

from nnsbf.synthesis import load_certificate

FOLDER = Path(__file__).parent / "fixtures" / "e98e701"
NAMES = sorted(path.stem for path in FOLDER.glob("*.nc") if not path.stem.startswith("bounds"))


@cache
def stored_certificate(name):
    return load_certificate(FOLDER / f"{name}.nc")
