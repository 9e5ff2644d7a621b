"""Stored certificates: of the kind `values`, and those that release e98e701 wrote.

That release's engines for the kinds `nodes` and `grids` no longer exist.
"""

from functools import cache
from pathlib import Path

from nnsbf.synthesis import load_certificate

FOLDER = Path(__file__).parent / "fixtures" / "e98e701"
PATHS = {path.stem: path for folder in (FOLDER, FOLDER.with_name("values")) for path in folder.glob("*.nc")}
NAMES = sorted(name for name in PATHS if not name.startswith("bounds"))


@cache
def stored_certificate(name):
    return load_certificate(PATHS[name])
