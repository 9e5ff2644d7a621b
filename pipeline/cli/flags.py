"""The options that commands of several kinds take."""

import math
from decimal import Decimal

import click

from nnsbf.models.errors import InputError

from .console import silence


def split_setting(setting: str, flag: str) -> tuple[str, str]:
    key, equals, text = setting.partition("=")
    if not (key.strip() and equals):
        raise InputError(f"{flag} {setting} is not KEY=VALUE: write it like {flag} noise.std=0.05")
    return key.strip(), text


def _rounded_up(text: str) -> float:
    """A requirement with more digits than a float holds must not get weaker."""
    value = float(text)
    return math.nextafter(value, 2) if math.isfinite(value) and Decimal(text) > Decimal(repr(value)) else value


as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
cache_dir = click.option("--cache-dir", metavar="DIR", help="The cache's folder (or NNSBF_CACHE_DIR).")
allow_pickle = click.option("--allow-pickle", is_flag=True, help="Read a pickled torch module, which can run code.")
quiet = click.option("--quiet", "-q", is_flag=True, help="No progress and no notes.", callback=silence)
require = click.option("--require", type=_rounded_up, metavar="P", help="Exit 1 unless safety ≥ P is proved.")
