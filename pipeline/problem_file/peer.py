"""Translate the benchmark configurations of StochasticBarrier.jl (Mazouz et al.) into our keys."""

from __future__ import annotations

import logging
import unicodedata
from pathlib import Path
from typing import Any

from .document import Document, Key
from .fields import ANYTHING, NUMBER, PATH, TEXT, WHOLE, choice, section, several, validate
from .methods import METHODS, options_of
from .paths import find_file
from .schema import BOX, VECTOR

_ENGINES = {"DUAL_ALG": "dual", "CEGS_ALG": "cegis", "GD_ALG": "gd"}
_OPTIONS = {name: kind for method in METHODS if method != "auto" for name, kind in options_of(method).items()}
_NEEDS = {"linear": ("A", "state_space"), "polynomial": ("f", "state_space"), "nonlinear": ("filename",)}
_GRID = "transition_probalities"  # the peer's spelling
_REGION = section({"low": VECTOR, "high": VECTOR, "c": VECTOR, "r": VECTOR})
_SETTINGS = {
    "barrier_type": choice(["SOS", "PWC"]),
    "optimization_type": choice(_ENGINES, {"cegisalg": "CEGS_ALG"}),
    "time_horizon": WHOLE,
    "iteration_δ": ANYTHING,
    "barrier_guided": ANYTHING,
    **_OPTIONS,
}
_CONFIGURATION = section(
    {
        "system_flag": choice(_NEEDS),
        "dim": WHOLE,
        "A": several(VECTOR),
        "b": VECTOR,
        "f": several(TEXT),
        "filename": PATH,
        "probabilities": ANYTHING,  # the name of the peer's cached kernel; ours is keyed by content
        "σ": VECTOR,
        "state_space": BOX,
        "initial_region": _REGION,
        "obstacle_region": ANYTHING,
        _GRID: section({"ϵ": VECTOR, "ε": VECTOR, f"{_GRID}_path": ANYTHING}),
        "barrier_settings": section(_SETTINGS, required=["barrier_type"]),
    },
    required=("system_flag", "σ", "initial_region", "barrier_settings"),
)
_ORIGINS: dict[Key, tuple[str, ...]] = {
    ("dynamics",): ("A", "f", "filename"),
    ("noise",): ("σ",),
    ("safe",): ("state_space",),
    ("initial",): ("initial_region",),
    ("obstacles",): ("obstacle_region",),
    ("grid",): (_GRID,),
    ("synthesis",): ("barrier_settings",),
    ("horizon",): ("barrier_settings",),
}


def is_peer_format(data: dict[str, Any]) -> bool:
    return bool({"system_flag", "barrier_settings"} & data.keys()) and "dynamics" not in data


def translate(document: Document) -> Document:
    given = validate(_CONFIGURATION, document.data, document)
    for name in _NEEDS[given["system_flag"]]:
        if name not in given:
            raise document.error((), f"{name} is missing: a {given['system_flag']} system needs it")
    initial = _box(given["initial_region"], document, ("initial_region",))
    if given.get("dim", dim := len(initial["low"])) != dim:
        raise document.error(("dim",), f"dim is {given['dim']} but initial_region has {dim} entries: make them agree")
    data = {
        "dynamics": _dynamics(given, document),
        "noise": {"std": given["σ"]},
        "safe": given.get("state_space"),
        "initial": initial,
        "obstacles": _obstacles(given.get("obstacle_region", {}), document),
        "horizon": given["barrier_settings"].get("time_horizon", 1),
        "synthesis": _synthesis(given["barrier_settings"], document),
    }
    for name, widths in given.get(_GRID, {}).items():
        if unicodedata.normalize("NFKC", name) == "ε":
            data["grid"] = {"half_width": [width / 2 for width in widths]}
    lines = {key: document.lines.get((n,), 0) for key, names in _ORIGINS.items() for n in names if n in given}
    return document.with_data(data, lines)


def _dynamics(given: dict[str, Any], document: Document) -> dict[str, Any]:
    if given["system_flag"] == "polynomial":
        return {"equations": given["f"]}
    if given["system_flag"] == "nonlinear":
        return {"bounds": _above(document.folder, given["filename"])}
    if given["A"] != [list(column) for column in zip(*given["A"], strict=False)]:
        logging.getLogger("nnsbf").warning(
            "A is not symmetric, and its inner lists are read as rows. StochasticBarrier.jl reads them as columns, "
            "so its results for this file are about the transposed system."
        )
    return {"linear": {"A": given["A"], "b": given.get("b")}}


def _above(folder: Path, name: str) -> Path:
    """The file in the configuration's folder or the nearest one above it; else where it was expected first."""
    start = Path(folder).resolve()
    found = (path for parent in (start, *start.parents) if (path := find_file(parent, name)) is not None)
    return next(found, start / name)


def _box(region: dict[str, list[float]], document: Document, key: Key) -> dict[str, list[float]]:
    if region.keys() == {"low", "high"}:
        return region
    if region.keys() != {"c", "r"} or len(set(region["r"])) != 1:
        raise document.error(key, f"{key[-1]} is not a box: give low and high, or a centre c and one radius r")
    radius = region["r"][0]
    return {"low": [x - radius for x in region["c"]], "high": [x + radius for x in region["c"]]}


def _obstacles(listed: Any, document: Document) -> list[dict[str, list[float]]]:
    key = ("obstacle_region",)
    count = len(listed.keys() - {"num_obstacles"}) if isinstance(listed, dict) else 0
    names = [f"obstacle_{number + 1}" for number in range(count)]
    regions = validate(
        section({"num_obstacles": NUMBER, **dict.fromkeys(names, _REGION)}, names), listed, document, key
    )
    if regions.get("num_obstacles", count) != count:
        raise document.error(key, f"num_obstacles is {regions['num_obstacles']:g} but {count} are listed: correct it")
    return [_box(regions[name], document, (*key, name)) for name in names]


def _synthesis(settings: dict[str, Any], document: Document) -> dict[str, Any]:
    if settings["barrier_type"] == "PWC" and "optimization_type" not in settings:
        raise document.error(("barrier_settings",), f"optimization_type is missing: give one of {', '.join(_ENGINES)}")
    method = "sos" if settings["barrier_type"] == "SOS" else _ENGINES[settings["optimization_type"]]
    options = {name: settings[name] for name in settings.keys() & options_of(method).keys() - {"distribution_guided"}}
    if unused := settings.keys() - options.keys() - {"barrier_type", "optimization_type", "time_horizon"}:
        logging.getLogger("nnsbf").info("Left out %s, which %s does not take.", ", ".join(sorted(unused)), method)
    return {"method": method, **options}
