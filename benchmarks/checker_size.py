"""The lines of each module of nnsbf that `nnsbf check` loads, and their sum.

python benchmarks/checker_size.py CERTIFICATE [options of check]
"""

import contextlib
import io
import sys
from pathlib import Path

from nnsbf.pipeline.cli import main

with contextlib.redirect_stdout(io.StringIO()):
    status = main(["check", *sys.argv[1:]], standalone_mode=False)
modules = {name: module for name, module in sorted(sys.modules.items()) if name.startswith("nnsbf.")}
sizes = {name: Path(module.__file__).read_bytes().count(b"\n") for name, module in modules.items()}
for name, lines in {**sizes, "all": sum(sizes.values())}.items():
    print(f"{lines:6} {name}")
sys.exit(status)
