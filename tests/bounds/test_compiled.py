"""Machine code is cached on disk, and never outlives the source that it came from."""

import subprocess
import sys

HEAD = "from nnsbf.bounds.compiled import compiled\n"


def test_a_change_in_a_called_file_reaches_its_callers(here):
    def result_and_hits():
        script = "from caller import caller; print(caller(), len(caller.stats.cache_hits))"
        return subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, check=True).stdout.split()

    (here / "caller.py").write_text(HEAD + "from callee import callee\n@compiled\ndef caller(): return callee()\n")
    (here / "callee.py").write_text(HEAD + "@compiled\ndef callee(): return 1\n")
    assert [result_and_hits(), result_and_hits()] == [[b"1", b"0"], [b"1", b"1"]]
    (here / "callee.py").write_text(HEAD + "@compiled\ndef callee(): return 2\n")
    assert result_and_hits() == [b"2", b"0"]
