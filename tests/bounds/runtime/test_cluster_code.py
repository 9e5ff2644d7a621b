"""Workers run the client's code and use their own cache. The cluster is a real one, on loopback."""

import os
import shutil
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.bounds import Execution
from nnsbf.bounds.runtime import source, worker
from nnsbf.bounds.runtime.cluster import map_on_cluster
from nnsbf.models import ResourceError
from nnsbf.pipeline import Cache


@pytest.fixture
def problem(here):
    return write_problem(here / "problem.yaml")


@contextmanager
def other_code(client, workers=None, older=False):
    """Workers that started with other files, or with an nnsbf that knows nothing of digests."""

    def change():
        from nnsbf.bounds.runtime import source, worker

        source.kept = source._AT_START, worker
        source._AT_START = "other"
        if older:
            sys.modules[worker.__name__] = None

    def restore():
        from nnsbf.bounds.runtime import source

        source._AT_START, sys.modules["nnsbf.bounds.runtime.worker"] = source.kept

    client.run(change, workers=workers)
    try:
        yield
    finally:
        client.run(restore, workers=workers)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize("command", [["run"], ["sweep", "--over", "horizon=1,2"]])
def test_one_worker_with_other_code_stops_the_run_before_anything_is_cached(client, problem, command, older):
    with other_code(client, list(client.nthreads())[:1], older):
        result = nnsbf(*command, problem, "--scheduler", client.scheduler.address, status=3)
    assert "other nnsbf code" in result.stderr
    assert (Cache().entries(), os.listdir()) == ([], ["problem.yaml"])


@pytest.mark.parametrize("older", [False, True])
def test_other_code_that_arrives_during_a_run_computes_nothing(client, tmp_path, older):
    late = other_code(client, older=older)

    def jobs():
        late.__enter__()
        yield (tmp_path / "computed").touch

    with pytest.raises(ResourceError, match="other nnsbf code"):
        list(map_on_cluster(client, jobs(), None))
    late.__exit__(None, None, None)
    assert not (tmp_path / "computed").exists()


def test_the_digest_covers_every_module_and_nothing_else(tmp_path, monkeypatch):
    for package in source._PACKAGES:
        shutil.copytree(source._ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    same = source.source_digest(tmp_path)
    monkeypatch.setattr(source, "_ROOT", tmp_path)
    monkeypatch.setattr(source, "_AT_START", same)
    (path := tmp_path / "models/dynamics.py").write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "models/notes.txt").touch()
    worker.require_code(same)
    seen = {same}
    for name in ("models/dynamics.py", "bounds/runtime/pool.py", "synthesis/pwc/dp.py", "pipeline/new.py"):
        with open(tmp_path / name, "a") as file:
            file.write("\n")
        seen.add(source.source_digest(tmp_path))
    assert len(seen) == 5
    for expected in seen:  # what a process has loaded is no longer known
        with pytest.raises(ResourceError, match="other nnsbf code"):
            worker.require_code(expected)


def test_a_sweep_uses_the_cache_of_each_worker(client, problem):
    def kept():
        return {name for folder in client.run(os.getenv, "NNSBF_CACHE_DIR").values() for name in os.listdir(folder)}

    sweep = partial(nnsbf_json, "sweep", problem, "--over", "horizon=2", "--scheduler", client.scheduler.address)
    before = kept()
    sweep("--no-cache")
    assert kept() == before
    sweep("--cache-dir", Path("mine").absolute())
    assert "result" in {name.split("-")[0] for name in kept() - before}
    assert not Path("mine").exists()


def test_compiling_on_a_worker_takes_nothing_from_the_limit(client):
    def compile_slowly():
        from nnsbf.bounds.runtime.clock import CLOCK

        CLOCK.pause()
        time.sleep(2.5)
        CLOCK.resume()
        return {}

    execution = Execution(client=client).within(600)
    assert list(execution.chunks("", lambda index: compile_slowly, 1)) == [{}]
    assert execution.seconds_left > execution.deadline - time.monotonic() + 0.9
