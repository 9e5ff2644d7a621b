"""Run the command in this process, and small problem files for it."""

import json

import yaml
from click.testing import CliRunner

from nnsbf.pipeline.cli import main

PROBLEM = {
    "dynamics": {"equations": ["0.5*x1 + 0.1*sin(x2)", "0.5*x2"]},
    "noise": {"std": 0.1},
    "safe": {"low": [-1, -1], "high": [0.5, 0.5]},
    "initial": {"low": [-0.05, -0.05], "high": [0.05, 0.05]},
    "horizon": 3,
    "grid": {"cells": [8, 8]},
    "synthesis": {"method": "dp"},
}


def write_problem(path, **changes):
    path.write_text(yaml.safe_dump({key: value for key, value in (PROBLEM | changes).items() if value is not None}))
    return path


def nnsbf(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def nnsbf_json(*arguments, status=0):
    return json.loads(nnsbf(*arguments, "--json", status=status).stdout)
