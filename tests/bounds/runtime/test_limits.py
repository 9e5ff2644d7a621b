"""Limits on time, and those that control groups put on memory and cores."""

import _thread
import contextlib
import dataclasses
import math
import operator
import os
import signal
import threading
import time

import numpy as np
import pytest

from nnsbf.bounds import Execution
from nnsbf.bounds.inclusion.branches import chunk_size
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.runtime import machine, watchdog
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.isolation import Isolated
from nnsbf.models.dynamics import Mode
from nnsbf.models.errors import ResourceError, TimeLimitError
from nnsbf.models.graph.graph import Affine, Graph, Unary

V2 = "30 20 0:26 {root} {folder} rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 20 0:27 {root} {folder}/memory rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 {root} {folder}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 20 0:29 {root} {folder}/cpuset rw - cgroup cgroup rw,cpuset\n"
)
V1_GROUPS = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n2:cpuset:/other\n0::/\n"
V1_FILES = {
    "memory/memory.limit_in_bytes": 9223372036854771712,
    "memory/job/memory.limit_in_bytes": 3000,
    "memory/other/memory.limit_in_bytes": 1,
    "cpu/job/cpu.cfs_quota_us": -1,
    "cpu/job/cpu.cfs_period_us": 100000,
    "cpu/job/step/cpu.cfs_quota_us": 50000,
    "cpu/job/step/cpu.cfs_period_us": 100000,
}
V2_FILES = {"a/memory.max": 2000, "a/b/memory.max": "max", "a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}


def process_in(tmp_path, mounts, root, groups, files):
    for name, value in files.items():
        (path := tmp_path / "control groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value}\n")
    (tmp_path / "mountinfo").write_text(mounts.format(root=root, folder=f"{tmp_path}/control\\040groups"))
    (tmp_path / "cgroup").write_text(groups)
    return tmp_path


@pytest.mark.parametrize(
    ("layout", "memory", "quota"),
    [
        ((V1, "/", V1_GROUPS, V1_FILES), 3000, 0.5),
        ((V2, "/", "0::/a/b\n", V2_FILES), 2000, 2.5),
        ((V2, "/", "0::/a/b\n", V2_FILES | {"a/b/memory.high": 1500}), 1500, 2.5),
        ((V2, "/pod", "0::/pod/a/b\n", V2_FILES), 2000, 2.5),
        ((V2, "/pod", "0::/\n", V2_FILES | {"memory.max": 5000}), 5000, math.inf),
        (("", "/", "", {}), math.inf, math.inf),
    ],
)
def test_the_least_limit_of_a_group_and_its_ancestors_applies(tmp_path, layout, memory, quota):
    process = process_in(tmp_path, *layout)
    assert (machine.memory_limit(process), machine.cpu_quota(process)) == (memory, quota)


def test_the_defaults_keep_to_the_group(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_PROCESS", process_in(tmp_path, V1, "/", V1_GROUPS, V1_FILES))
    assert (Execution().threads, Execution().memory) == (1, 2400)


def test_a_deadline_moves_by_the_compiling_that_follows_it(monkeypatch):
    now = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(CLOCK, "_excused", 0.0)
    first = Execution(deadline=now[0] + 10)
    for step in (CLOCK.pause, CLOCK.pause, CLOCK.resume, CLOCK.resume):  # a function, and one that it calls
        step()
        now[0] += 3
    derived = [dataclasses.replace(first, threads=1), first.within(5), dataclasses.replace(first, deadline=now[0] + 5)]
    assert [execution.seconds_left for execution in (first, *derived)] == pytest.approx([7, 7, 5, 5])
    now[0] += 8
    with pytest.raises(TimeLimitError):
        first.check_time()


def test_an_isolated_call_gives_results_and_errors_and_is_ended_at_the_deadline():
    isolated, unlimited = Isolated(operator.call), Execution().check_time
    try:
        child = isolated.call(unlimited, os.getpid)
        assert isolated.call(unlimited, os.write, 1, b"chatter") == 7
        with pytest.raises(ZeroDivisionError):
            isolated.call(unlimited, divmod, 1, 0)
        with pytest.raises(TimeLimitError):
            isolated.call(Execution().within(0.1).check_time, time.sleep, 600)
    finally:
        isolated.close()
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_an_isolated_crash_is_a_resource_error():
    isolated = Isolated(os._exit)
    with pytest.raises(ResourceError, match="status 7"):
        isolated.call(Execution().check_time, 7)
    isolated.close()


def spin(_item=None):
    """Never looks at the clock, and takes any `Exception` for its own."""
    while True:
        with contextlib.suppress(Exception):
            time.sleep(0.001)


def wait_for_ended_work():
    while watchdog.work_is_left():
        time.sleep(0.01)


@pytest.mark.parametrize("threads", [1, 2])
def test_work_that_ignores_the_clock_ends_at_the_deadline_on_all_its_threads(threads):
    execution = Execution(threads)
    with pytest.raises(TimeLimitError):
        execution.within(0.05).enforce(lambda: execution.each(spin, range(9)), grace=0)
    wait_for_ended_work()


def test_ctrl_c_does_not_wait_for_a_call_that_cannot_be_stopped(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    release = threading.Lock()
    release.acquire()

    def stuck():
        _thread.interrupt_main()
        release.acquire()
        went_on.append(str(1))

    went_on = []
    with pytest.raises(KeyboardInterrupt):
        Execution().enforce(stuck)
    assert watchdog.work_is_left()
    release.release()
    wait_for_ended_work()
    assert not went_on


def test_work_that_outgrows_the_memory_limit_is_ended(monkeypatch):
    monkeypatch.setattr(watchdog, "_SPARE_BYTES", 0)
    with pytest.raises(ResourceError, match=r"memory limit of 0\.01 GB"):
        Execution(memory_limit=1e7).enforce(lambda: spin(b"x" * (1 << 26)))
    assert Execution(memory_limit=1e7).enforce(lambda: 7) == 7


def test_a_job_of_stage_one_is_short_and_fits_the_memory():
    wide = Affine(np.arange(1), np.ones((3000, 1)), np.zeros(3000))
    graph = Graph(1, (wide, Unary(np.arange(1, 3001), "tanh", np.zeros(3000))), np.array([3001]))
    assert chunk_size((Mode(graph),), 10**6) < 32
    with pytest.raises(ResourceError, match="stage 1 needs"):
        bound_pieces(Map.of(graph), np.zeros((1, 2, 1)), "crown", Execution(memory_limit=1e8))
