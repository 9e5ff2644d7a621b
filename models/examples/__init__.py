"""The built-in examples: problem files, their networks, and the scripts that train those."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from nnsbf.models.errors import InputError

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    """Those with a network first."""
    return sorted((path.stem for path in _FOLDER.glob("*.yaml")), key=lambda name: (not _companions(name), name))


def is_example(name: str) -> bool:
    return _folded(name) in map(_folded, example_names())


def example_path(name: str) -> Path:
    """The problem file. Letter case, hyphens and underscores in the name do not matter."""
    for known in example_names():
        if _folded(known) == _folded(name):
            return _FOLDER / f"{known}.yaml"
    raise InputError(f"there is no example called {name!r}: give one of {', '.join(example_names())}")


def example_description(name: str) -> str:
    """The comment on the first line of the problem file."""
    return example_path(name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("#").strip()


def copy_example(name: str, folder: str | Path) -> list[Path]:
    """Copy the problem file, then any network and training script, and return the copies. Nothing is overwritten."""
    problem = example_path(name)
    copies = {Path(folder) / source.name: source.read_bytes() for source in (problem, *_companions(problem.stem))}
    made: list[Path] = []
    try:
        missing = [path for path, content in copies.items() if not _holds(path, content)]
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path in missing:
            with path.open("xb") as file:
                made.append(path)
                file.write(copies[path])
    except OSError as error:
        for path in made:
            with suppress(OSError):
                path.unlink()
        raise InputError(f"the example cannot be copied to {folder} ({error.strerror}): give another folder") from None
    return list(copies)


def _holds(path: Path, content: bytes) -> bool:
    """Whether the copy is there already. Anything else under its name is refused."""
    if path.exists() and not (path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content):
        raise InputError(f"{path} exists already: move it away, or give another folder")
    return path.exists()


def _companions(name: str) -> list[Path]:
    network = _FOLDER / f"{name}.onnx"
    return [network, _FOLDER / f"train_{name.replace('-', '_')}.py"] if network.exists() else []


def _folded(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()
