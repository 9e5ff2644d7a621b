"""The cores and memory that this process may use: the machine's, within the limits of its control groups.

Containers, Slurm and systemd set a limit on the process's own group or on any group above it, and the least applies.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(allowed, cpu_quota(_PROCESS))))


def memory() -> float:
    """In bytes."""
    import psutil

    return min(float(psutil.virtual_memory().total), memory_limit(_PROCESS))


@cache
def cpu_quota(process: Path) -> float:
    """In cores, for the process with this folder in ``/proc``; infinite if there is none."""
    quotas = [math.inf]
    for group in _groups(process, "cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        quotas += [pair[0] / pair[1] for pair in (version_1, _numbers(group / "cpu.max")) if len(pair) == 2]
    return min(quotas)


@cache
def memory_limit(process: Path) -> float:
    """In bytes; infinite if there is none. Past ``memory.high`` a process is not killed, but all but stopped."""
    names = ("memory.limit_in_bytes", "memory.max", "memory.high")
    limits = [limit for group in _groups(process, "memory") for name in names for limit in _numbers(group / name)]
    return min(limits, default=math.inf)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's group and of its visible ancestors, in both versions of the hierarchy."""
    by_controller = {}
    for line in _text(process / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            by_controller["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _text(process / "mountinfo").splitlines():
        mount, system = (part.split() for part in line.partition(" - ")[::2])
        if (
            not system
            or system[0] not in by_controller
            or (system[0] == "cgroup" and controller not in system[-1].split(","))
        ):
            continue
        root, folder = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), name) for name in mount[3:5])
        # A container may have only its own subtree mounted, under a name that the process's entry does not share.
        below = (
            by_controller[system[0]].relative_to(root)
            if by_controller[system[0]].is_relative_to(root)
            else PurePosixPath()
        )
        yield from (Path(folder, part) for part in (below, *below.parents))


def _numbers(path: Path) -> list[float]:
    """The positive numbers in a file. "No limit" is written as ``max`` or as −1."""
    return [float(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
