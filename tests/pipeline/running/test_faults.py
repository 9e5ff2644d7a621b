"""Kills, a full disk, and a damaged, unwritable or shared cache."""

import dataclasses
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import PROBLEM, nnsbf, nnsbf_json, write_problem

from nnsbf.bounds import Execution, compute_bounds
from nnsbf.bounds.inclusion import propagation
from nnsbf.pipeline import Cache, load_problem, run
from nnsbf.pipeline.storage import cache, versions

MAIN = "from nnsbf.pipeline.cli import main; main()"


@pytest.fixture
def problem(here):
    return write_problem(here / "problem.yaml")


@pytest.fixture
def truth(problem):
    return run(load_problem(problem), cache=False).risk_bound


def start(prelude, *arguments):
    command = [sys.executable, "-c", f"{prelude}\n{MAIN}", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def cached_stages(*arguments):
    return [name for name, stage in nnsbf_json("run", *arguments)["stages"].items() if stage["cached"]]


@pytest.mark.parametrize("writes", [1, 2, 4])
def test_a_kill_while_writing_harms_no_file_and_no_later_run(problem, truth, writes):
    nnsbf("run", problem, "--horizon", 1, "--no-cache")
    before = Path("nnsbf-out/certificate.nc").read_bytes()
    prelude = f"""
import itertools, os
count = itertools.count(1)
def fsync(descriptor):
    if next(count) == {writes}:
        os.ftruncate(descriptor, 2000)
        os.kill(os.getpid(), 9)
os.fsync = fsync"""
    process = start(prelude, "run", problem)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert Path("nnsbf-out/certificate.nc").read_bytes() == before
    result = nnsbf("run", problem, "--json")
    assert "damaged" not in result.stderr
    assert repr(truth) in result.stdout


def test_a_full_disk_is_a_clear_error_and_keeps_the_old_certificate(problem, truth):
    nnsbf("run", problem, "--horizon", 1, "--no-cache")
    before = Path("nnsbf-out/certificate.nc").read_bytes()
    process = start("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))", "run", problem)
    errors = process.communicate()[1]
    assert (process.returncode, "Traceback" in errors) == (3, False), errors
    assert "cache" in errors
    assert "nnsbf-out/certificate.nc" in errors
    assert os.listdir("nnsbf-out") == ["certificate.nc"]
    assert Path("nnsbf-out/certificate.nc").read_bytes() == before
    assert not os.listdir(Cache().folder)


def test_a_cache_that_cannot_be_written_costs_only_a_note(problem, truth):
    result = nnsbf("run", problem, "--cache-dir", problem / "below a file", "--json")
    assert result.stderr.count("cannot be written") == 1
    assert repr(truth) in result.stdout


def test_a_read_only_cache_is_still_read(problem, monkeypatch):
    nnsbf("run", problem)

    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(Path, "replace", refuse)
    assert cached_stages(problem, "--horizon", 2) == cached_stages(problem, "--horizon", 2) == ["bounds", "kernel"]


@pytest.mark.parametrize("damage", ["cut", "flip", "swap"])
def test_a_damaged_cache_is_computed_again(problem, truth, damage):
    nnsbf("run", problem, "--set", "noise.std=0.01")
    wrong = {entry.kind: entry.path.read_bytes() for entry in Cache().entries()}
    nnsbf("run", problem)
    for entry in Cache().entries():
        content = bytearray(entry.path.read_bytes())
        content[-40] ^= 0x40
        entry.path.write_bytes({"cut": content[:999], "flip": content, "swap": wrong[entry.kind]}[damage])
    result = nnsbf("run", problem, "--json")
    assert "damaged" in result.stderr
    assert repr(truth) in result.stdout


def test_two_runs_share_a_cache_and_an_output_folder(problem, truth):
    processes = [start("", "run", problem, "--json") for _ in range(2)]
    assert all(repr(truth) in process.communicate()[0] for process in processes)
    nnsbf("check", "nnsbf-out/certificate.nc", "--problem", problem)
    assert cached_stages(problem) == ["bounds", "kernel", "synthesis"]


@pytest.mark.parametrize("label", ["Bounding the dynamics", "Bounding the kernel"])
def test_a_stage_resumes_from_its_finished_chunks(monkeypatch, caplog, label):
    monkeypatch.setattr(cache, "_RESUME_AFTER", 0)
    problem = load_problem(PROBLEM, {"grid.cells": 30})
    truth = run(problem, cache=False).risk_bound

    def die(stage, done, total):
        if stage == label and done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(problem, execution=Execution(progress=die))
    honest, cells = propagation._bound_chunk, []
    monkeypatch.setattr(propagation, "_bound_chunk", lambda *job: cells.append(len(job[1])) or honest(*job))
    caplog.set_level("INFO")
    assert run(problem).risk_bound == truth
    assert "Resuming from 5 " in caplog.text
    assert sum(cells) < 450
    assert "chunk" not in {entry.kind for entry in Cache().entries()}


def test_a_new_version_of_a_stage_is_not_served_old_entries(problem, monkeypatch):
    nnsbf("run", problem)
    for stage, kept in (("SYNTHESIS", ["bounds", "kernel"]), ("KERNEL", ["bounds"]), ("BOUNDS", [])):
        monkeypatch.setattr(versions, stage, -1)
        assert cached_stages(problem) == kept


def test_arrays_edited_in_place_are_not_served_the_old_result(problem):
    model = load_problem(problem)
    inclusion = compute_bounds(model.dynamics, model.grid)
    stored = dataclasses.replace(model, dynamics=inclusion)
    assert max(run(model).risk_bound, run(stored).risk_bound) < 0.01
    inclusion.b[:, 1] += 0.5
    model.dynamics.modes[0].graph.nodes[-1].bias[:] += 0.5
    assert min(run(model).risk_bound, run(stored).risk_bound) > 0.5


def test_the_cache_keeps_to_its_limit_and_leaves_other_files_alone(problem, monkeypatch):
    monkeypatch.setenv("NNSBF_CACHE_LIMIT_GB", "0.0004")
    (Cache().folder / "notes.nc").write_text("mine")
    for std in (0.1, 0.11, 0.12):
        nnsbf("run", problem, "--set", f"noise.std={std}")
    assert 0 < nnsbf_json("cache")["bytes"] <= 400_000
    assert "synthesis" in cached_stages(problem, "--set", "noise.std=0.12")
    assert "kernel" not in cached_stages(problem)
    assert nnsbf_json("cache", "clear")["entries"] == []
    assert os.listdir(Cache().folder) == ["notes.nc"]
