"""Describes the public API of the nnsbf that is imported. Run as a script at a release, it writes the pin:

python tests/public_api.py > tests/fixtures/public_api.json
"""

import dataclasses
import importlib
import inspect
import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import click
from command_line import nnsbf, nnsbf_json, write_problem

PACKAGES = ("models", "bounds", "synthesis", "pipeline")
DOCUMENTED = {
    "Outcome": "risk_bound safety_bound meets_requirement simulated result certificate stages to_json",
    "SimulatedRisk": "estimate low high start runs failures trajectory",
    "BarrierResult": "risk_bound safety_bound horizon risk_by_horizon cell_risk barrier eta beta cell_beta method "
    "seconds notes",
    "Verdict": "certificate checked trusted notes",
    "Certificate": "risk_bound spec noise result",
    "Problem": "dynamics noise spec grid method propagator kernel_splits states name",
    "Specification": "safe initial obstacles horizon",
    "Box": "low high",
    "GaussianNoise": "std",
    "Dynamics": "from_graph linear __call__",
    "Grid": "uniform edges",
    "Inclusion": "A b",
    "System": "dynamics noise",
    "NnsbfError": "exit_status",
}
CALLS = {
    "run": "run problem.yaml --require 0.1",
    "run auto": "run problem.yaml --method auto --set synthesis.target_risk=0.5 -o auto",
    "bounds": "bounds problem.yaml -o bounds.nc",
    "kernel": "kernel problem.yaml -o kernel.nc",
    "synthesize": "synthesize problem.yaml --method cegis -o certificate.nc",
    "check": "check certificate.nc",
    "simulate": "simulate problem.yaml --runs 2000 --set noise.std=0.3",
    "sweep": "sweep problem.yaml --over horizon=1,2",
    "inspect problem": "inspect problem.yaml",
    "inspect bounds": "inspect bounds.nc",
    "inspect kernel": "inspect kernel.nc",
    "inspect certificate": "inspect certificate.nc",
    "examples": "examples",
    "cache": "cache list",
}


def parameters(function):
    """Each as its name, its kind, and its default: nothing if it is required, and "…" if that is no plain value."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # an exception
        return []
    plain = type(None) | bool | int | float | str | tuple
    return [
        f"{p.name} {p.kind.name.lower()}"
        + ("" if p.default is p.empty else f" = {repr(p.default) if isinstance(p.default, plain) else '…'}")
        for p in listed
    ]


def public_objects():
    for package in PACKAGES:
        module = importlib.import_module(f"nnsbf.{package}")
        yield from ((f"{package}.{name}", getattr(module, name)) for name in module.__all__)


def signatures():
    found = {}
    for path, value in public_objects():
        found[path] = parameters(value)
        for name in DOCUMENTED.get(path.partition(".")[2], "").split():
            if inspect.isroutine(member := getattr(value, name, None)):
                found[f"{path}.{name}"] = parameters(member)
    return found


def attributes():
    found = {}
    for path, value in public_objects():
        fields = {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
        named = DOCUMENTED.get(path.partition(".")[2], "").split()
        if isinstance(value, type) and issubclass(value, Exception):
            bases = (f"is {base.__name__}" for base in value.__mro__[1:-2])
            found[path] = [*bases, f"exit_status {getattr(value, 'exit_status', None)}"]
        elif named:
            found[path] = [name for name in named if name in fields or hasattr(value, name)]
    return found


def commands():
    from nnsbf.pipeline.cli import main

    def described(command):
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
        return [
            *(f"argument {place} {argument.name}" for place, argument in enumerate(arguments, 1)),
            *(flag + ("" if o.is_flag else " VALUE") for o in options for flag in (*o.opts, *o.secondary_opts)),
        ]

    context = click.Context(main)
    return {"": described(main)} | {n: described(main.get_command(context, n)) for n in main.list_commands(context)}


def _schema_keys(schema, prefix=""):
    if isinstance(schema, dict):
        for name, field in schema.get("fields", {}).items():
            yield prefix + name
            yield from _schema_keys(field, f"{prefix}{name}.")
        for name, part in schema.items():
            if name != "fields":
                yield from _schema_keys(part, prefix)


def keys():
    from nnsbf.pipeline.problem_file import methods, schema

    mode = _schema_keys(getattr(schema, "MODE", None), "dynamics.modes.")
    options = {name: list(methods.options_of(name)) for name in methods.METHODS}
    return {"file": sorted({*_schema_keys(schema.PROBLEM), *mode}), **options}


def _fields(value, prefix=""):
    if isinstance(value, list):
        for entry in value:
            yield from _fields(entry, prefix)
    elif isinstance(value, dict):
        for name, entry in value.items():
            yield prefix + name
            yield from _fields(entry, f"{prefix}{name}.")


def json_fields():
    """Runs the commands in the working folder."""
    write_problem(Path("problem.yaml"))
    found = {name: sorted(set(_fields(nnsbf_json(*call.split())))) for name, call in CALLS.items()}
    failed = nnsbf("check", "certificate.nc", "--problem", "pendulum", "--json", status=1)
    return found | {"failed check": sorted(json.loads(failed.stdout))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        parts = signatures, attributes, commands, keys, json_fields
        json.dump({part.__name__: part() for part in parts}, sys.stdout, indent=1, ensure_ascii=False)
    print()
