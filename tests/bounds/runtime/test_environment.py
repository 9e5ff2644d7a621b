"""Unusual folders and file systems, files in use, and errors that nobody foresaw."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.pipeline.running import chaining

MAIN = "from nnsbf.pipeline.cli import main; main()"
NO_LOCKS = "#include <errno.h>\nint flock(int descriptor, int operation) { errno = ENOLCK; return -1; }\n"


@pytest.fixture
def problem(here):
    return write_problem(here / "problem.yaml")


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("folder", ["back\\slash", "Größe 試験", "[a]#mode=zarr"])
def test_any_folder_holds_a_certificate_and_a_cache(problem, here, monkeypatch, folder, links):
    names, library = [], netCDF4.Dataset
    monkeypatch.setattr(netCDF4, "Dataset", lambda name, mode: names.append(name) or library(name, mode))
    (here / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(here / "scratch"))
    if not links:
        monkeypatch.setattr(Path, "symlink_to", raising(PermissionError()))
    first, second = (nnsbf_json("run", problem, "-o", folder, "--cache-dir", f"{folder}/cache") for _ in range(2))
    assert second["stages"]["synthesis"]["cached"]
    assert nnsbf_json("check", folder)["risk_bound"] == first["risk_bound"]
    assert names
    assert not any(folder in name for name in names)
    assert (sorted(os.listdir(folder)), os.listdir("scratch")) == (["cache", "certificate.nc"], [])


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs a C compiler and LD_PRELOAD")
def test_a_file_system_without_locks_gets_a_certificate_or_the_true_cause(problem, here):
    def without_locks(prelude):
        environment = os.environ | {"LD_PRELOAD": str(here / "nolock.so")}
        environment.pop("HDF5_USE_FILE_LOCKING", None)
        command = [sys.executable, "-c", prelude + MAIN, "run", problem, "--no-cache"]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", "nolock.so"], input=NO_LOCKS, text=True, check=True)
    assert without_locks("").returncode == 0
    assert nnsbf_json("check", "nnsbf-out")["valid"]
    late = without_locks("import netCDF4; netCDF4.Dataset('x', 'w', memory=1); ")
    assert (late.returncode, "has no file locks" in late.stderr) == (3, True), late.stderr


def test_a_file_that_is_open_for_writing_is_not_called_damaged(problem):
    nnsbf("bounds", problem, "-o", "b.nc")
    script = "import netCDF4; file = netCDF4.Dataset('b.nc', 'a'); print(flush=True); input(); file.close()"
    environment = os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as writer:
        writer.stdout.readline()
        assert "open for writing" in nnsbf("kernel", problem, "--bounds", "b.nc", status=2).stderr
        writer.communicate(b"\n")
    nnsbf("kernel", problem, "--bounds", "b.nc")


def test_an_unwritable_folder_is_tried_once(problem, monkeypatch):
    attempts, honest = [], os.open

    def refuse(path, *arguments, **options):
        if "locked" not in str(path):
            return honest(path, *arguments, **options)
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "TemporaryFile", raising(AssertionError("it spins on Windows")))
    assert "Permission denied" in nnsbf("run", problem, "-o", "locked", status=2).stderr
    assert len(attempts) == 1


@pytest.mark.parametrize(
    ("error", "status", "cause"),
    [
        (EOFError("ran out"), 4, "EOFError: ran out"),
        (KeyError("slip"), 4, "failed unexpectedly"),
        (SystemExit(1), 4, "SystemExit"),
        (OSError(errno.ENOSPC, "full"), 3, "no room"),
        (MemoryError(), 3, "out of memory"),
    ],
)
def test_an_accident_never_exits_as_not_proved(problem, monkeypatch, error, status, cause):
    monkeypatch.setattr(chaining, "run", raising(error))
    result = nnsbf("run", problem, "--json", status=status)
    assert (cause in result.stderr, result.stdout) == (True, "")


def test_a_closed_pipe_does_not_exit_as_not_proved():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-c", MAIN, "examples"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
