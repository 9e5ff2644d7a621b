"""The keys ``noise``, ``disturbances`` and ``noise_scale``."""

from __future__ import annotations

from nnsbf.models.errors import InputError
from nnsbf.models.noise.laws import LAWS, Error, Law
from nnsbf.models.noise.noise import GaussianNoise, Noise

from .document import Document, Key, Settings
from .schema import NOISE_FORMS


def read_noise(settings: Settings, dim: int, document: Document) -> Noise | None:
    """None if the problem says nothing of noise."""
    added = dict(settings.get("noise", {}))
    if "laws" in added:
        added["laws"] = [_law(law, ("noise", "laws", index), document) for index, law in enumerate(added["laws"])]
    named = {
        name: _law(law, ("disturbances", name), document) for name, law in settings.get("disturbances", {}).items()
    }
    forms = [form for form in added if form in NOISE_FORMS]
    if len(forms) > 1:
        raise document.error(("noise", forms[1]), f"noise has both {forms[0]} and {forms[1]}: keep one")
    for name, value in added.items():  # one by one first, so that a fault has its own line
        with document.at("noise", name):
            Noise(**{name: value}).fitted(dim)
    with document.at("noise_scale" if "noise_scale" in settings else "disturbances"):
        noise = Noise(**added, disturbances=named, scale=settings.get("noise_scale", 1.0))
    return GaussianNoise(noise.std) if noise.is_plain else noise if added or named else None


def _law(settings: Settings, key: Key, document: Document) -> Law:
    with document.at(*key):
        if len(settings) != 1:
            cause = f"there is both {' and '.join(list(settings)[:2])}" if settings else "there is no law"
            raise InputError(f"{cause}: give one of {', '.join(kind for kind in LAWS if kind != Error.kind)}")
    [(kind, given)] = settings.items()
    with document.at(*key, kind):
        return LAWS[kind](**given) if isinstance(given, dict) else LAWS[kind](*given)
