"""The first release's public API keeps working. The pin was written by public_api.py from that release's code."""

import json
from pathlib import Path

import public_api
import pytest

PINNED = json.loads((Path(__file__).parent / "fixtures" / "public_api.json").read_text(encoding="utf-8"))


def broken_calls(old, new):
    """What keeps a call that was valid for the old parameters from meaning the same."""
    now = {entry.split()[0]: (place, entry) for place, entry in enumerate(new)}
    for place, entry in enumerate(old):
        name, kind = entry.split()[:2]
        new_place, new_entry = now.pop(name, (None, ""))
        if kind == "keyword_only":
            new_place, new_entry = place, new_entry.replace("positional_or_keyword", kind)
        if new_place != place or entry not in (new_entry, new_entry.partition(" = ")[0]):
            yield f"{entry} has moved, changed or gone"
    yield from (
        f"{entry} is new and required" for _, entry in now.values() if " = " not in entry and "var_" not in entry
    )


@pytest.mark.parametrize(
    ("new", "keeps"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=3, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_optional_arguments_may_be_added(new, keeps):
    old = public_api.parameters(lambda a, b=1, *, c=2: 0)
    assert keeps != bool(list(broken_calls(old, public_api.parameters(new))))


def test_names_and_signatures():
    now = public_api.signatures()
    assert not PINNED["signatures"].keys() - now.keys()
    faults = {name: list(broken_calls(old, now[name])) for name, old in PINNED["signatures"].items()}
    assert not {name: found for name, found in faults.items() if found}


@pytest.mark.parametrize("part", ["attributes", "commands", "keys", "json_fields"])
def test_nothing_has_gone(part, here):
    now = getattr(public_api, part)()
    assert not PINNED[part].keys() - now.keys()
    assert not [(name, entry) for name, old in PINNED[part].items() for entry in old if entry not in now[name]]
