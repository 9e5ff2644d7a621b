"""Machine code is cached on disk, and never outlives the source that it came from."""

import ast
import errno
import importlib.util
import shutil
import statistics
import subprocess
import sys
import time

import numba
import pytest
from numba.core import event

from nnsbf.bounds import Execution
from nnsbf.bounds.runtime import source, watchdog
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.machine_code import MachineCodeCache
from nnsbf.models.errors import TimeLimitError

HEAD = "from nnsbf.bounds.runtime.compiled import compiled\n"


def test_a_change_of_source_misses_only_where_it_can_reach(here):
    def result_and_hits(first=""):
        script = f"{first}from nnsbf.synthesis.caller import caller; print(caller(), len(caller.stats.cache_hits))"
        return subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, check=True).stdout.split()

    for name in ("models", "bounds", "synthesis", "pipeline"):
        shutil.copytree(source._ROOT / name, here / "nnsbf" / name, ignore=shutil.ignore_patterns("__pycache__"))
    (here / "nnsbf/__init__.py").touch()
    constant = here / "nnsbf/models/constant.py"
    constant.write_text("SIZE = 1\n")
    (here / "nnsbf/bounds/callee.py").write_text(
        HEAD + "from nnsbf.models.constant import SIZE\nTWICE = 2 * SIZE\n@compiled\ndef callee(): return TWICE\n"
    )
    (here / "nnsbf/synthesis/caller.py").write_text(
        HEAD + "from nnsbf.bounds.callee import callee\n@compiled\ndef caller(): return callee()\n"
    )
    assert result_and_hits() == [b"2", b"0"]
    (here / "nnsbf/synthesis/unrelated.py").write_text("SIZE = 5\n")
    assert result_and_hits() == [b"2", b"1"]
    upgrade_while_running = f"import nnsbf.bounds.runtime.source; open({str(constant)!r}, 'w').write('SIZE = 4'); "
    assert result_and_hits(upgrade_while_running) == [b"8", b"0"]
    assert result_and_hits() == [b"8", b"0"]


def test_imports_are_found_as_the_parser_finds_them():
    sources = source.read_sources(source._ROOT)
    for name, text in sources.items():
        if name.endswith("__init__"):  # its text is that of two files
            continue
        package, expected = name.rpartition(".")[0], set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom):
                origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                expected |= {(origin, alias.name) for alias in node.names}
            elif isinstance(node, ast.Import):
                expected |= {(alias.name, "") for alias in node.names}
        assert {pair for pair in expected if pair[0].startswith("nnsbf")} <= set(source._imports(text, package)), name
    assert "nnsbf.bounds.kernel.file" in source.reachable("nnsbf.bounds.__init__", sources)


SMALL = HEAD + "@compiled\ndef shifted(x): return x + 123456789\n"


@pytest.fixture
def fresh(here, monkeypatch):
    """Calls a small function as a new process would. Gives its result, and whether it came from the disk."""
    (here / "small.py").write_text(SMALL)
    monkeypatch.syspath_prepend(here)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(here / "numba"))
    monkeypatch.setitem(sys.modules, "small", None)

    def call(x=0):
        del sys.modules["small"]
        function = importlib.import_module("small").shifted
        return function(x), bool(function.stats.cache_hits)

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "cut", "noise"])
def test_a_damaged_file_is_compiled_again_and_mended(here, fresh, suffix, damage):
    fresh()
    (path,) = here.rglob(f"*.{suffix}")
    content = path.read_bytes()
    path.write_bytes({"empty": b"", "cut": content[: len(content) // 2], "noise": content[::-1]}[damage])
    assert [fresh(), fresh()] == [(123456789, False), (123456789, True)]


def test_machine_code_with_a_changed_constant_is_not_run(here, fresh):
    fresh()
    (path,) = here.rglob("*.nbc")
    content, constant = path.read_bytes(), (123456789).to_bytes(4, "little")
    assert constant in content
    path.write_bytes(content.replace(constant, (123456788).to_bytes(4, "little")))
    assert fresh() == (123456789, False)


def test_the_code_for_other_types_is_not_run(here, fresh):
    fresh(0), fresh(0.5)
    for_integers, for_floats = sorted(here.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh(0.5) == (123456789.5, False)


@pytest.mark.parametrize("refused", ["os.replace", "pathlib.Path.touch"])
def test_a_cache_that_cannot_grow_or_be_written_costs_only_time(fresh, monkeypatch, refused):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(refused, refuse)
    assert [fresh(), fresh()] == [(123456789, False)] * 2


def test_compiling_takes_nothing_from_a_time_limit(fresh):
    class Watcher(event.Listener):
        def on_start(self, started):
            during.append(limited.seconds_left)

        def on_end(self, ended):
            during.append(limited.seconds_left)

    during, limited = [], Execution().within(100)
    with event.install_listener("numba:run_pass", Watcher()):
        fresh()
    assert len(during) > 2
    assert statistics.median(during[-5:]) == pytest.approx(statistics.median(during[:5]), abs=1e-3)
    assert not CLOCK.paused


def test_a_time_limit_ends_work_after_the_compiler_and_not_within_it(fresh, monkeypatch):
    def slow_load(*_):
        while not limit_passed:
            time.sleep(0.01)
        done.append("loading")

    limit_passed, done = False, []
    monkeypatch.setattr(MachineCodeCache, "load_overload", slow_load)
    with pytest.raises(TimeLimitError):
        Execution().within(0.3).enforce(lambda: done.append(fresh()), grace=0)
    limit_passed = True
    while watchdog.work_is_left():
        time.sleep(0.01)
    assert done == ["loading"]
