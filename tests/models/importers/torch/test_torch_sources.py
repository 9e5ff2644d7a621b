"""A model that is built by running code: its imports and its random numbers."""

import importlib
import random
import sys

import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore")

NET = """
import pathlib, random, sys
import numpy as np
import torch
{top}
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        {init}

    def forward(self, x):
        {first}
        return x * {gain}
"""
ON_PATH = "sys.path.insert(0, str(pathlib.Path(__file__).parent / 'lib'))\nfrom nnsbf_config import GAIN"


def write(folder, files=(), top="", init="pass", first="pass", gain="GAIN"):
    for name, text in {"net.py": NET.format(top=top, init=init, first=first, gain=gain), **dict(files)}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return f"{folder / 'net.py'}:Net"


def gain_of(source, **options):
    return load_model(source, inputs=1, **options)([1.0]).item()


@pytest.mark.parametrize(
    ("file", "code"),
    [
        ("nnsbf_config.py", {"top": "from nnsbf_config import GAIN"}),
        ("nnsbf_config/__init__.py", {"top": "from nnsbf_config import GAIN"}),
        ("nnsbf_config/gains.py", {"top": "from nnsbf_config.gains import GAIN"}),
        ("nnsbf_config.py", {"first": "from nnsbf_config import GAIN"}),
        ("lib/nnsbf_config.py", {"top": ON_PATH}),
    ],
)
def test_each_model_has_its_own_neighbours(tmp_path, file, code):
    path = sys.path[:]
    for folder, gain in [("a", 0.5), ("b", 3.0), ("a", 1.5)]:
        assert gain_of(write(tmp_path / folder, {file: f"GAIN = {gain}"}, **code)) == gain
    assert sys.path == path
    assert not [name for name in sys.modules if name.startswith("nnsbf_config")]


@pytest.fixture
def callers_config(tmp_path, monkeypatch):
    (tmp_path / "nnsbf_config.py").write_text("GAIN = 0.5")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("nnsbf_config")
    del sys.modules["nnsbf_config"]


def test_the_callers_modules_are_neither_used_nor_lost(tmp_path, callers_config):
    assert gain_of(write(tmp_path / "a", {"nnsbf_config.py": "GAIN = 3.0"}, top="from nnsbf_config import GAIN")) == 3
    with pytest.raises(InputError, match="'nnsbf_config' from another folder"):
        gain_of(write(tmp_path / "b", {"lib/nnsbf_config.py": "GAIN = 3.0"}, top=ON_PATH))
    assert sys.modules["nnsbf_config"] is callers_config


def test_a_files_settings_stay_with_it(tmp_path):
    states = random.getstate(), torch.get_rng_state().tolist()
    assert gain_of(write(tmp_path, top="torch.set_default_dtype(torch.float64); random.seed(1)", gain=0.1)) == 0.1
    assert torch.get_default_dtype() == torch.float32
    assert states == (random.getstate(), torch.get_rng_state().tolist())


@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize(
    ("code", "named"),
    [
        ({"init": "self.B = torch.randn(1)", "gain": "self.B"}, r" \(B\)"),
        ({"init": "self.register_buffer('K', torch.rand(1), persistent=False)", "gain": "self.K"}, r" \(K\)"),
        ({"init": "self.all = {'g': [np.random.rand()]}", "gain": "self.all['g'][0]"}, r" \(all.g.0\)"),
        ({"init": "self.g = np.random.default_rng().random()", "gain": "self.g"}, r" \(g\)"),
        ({"init": "self.g = random.choice([-1, 1])", "gain": "self.g"}, r" \(g\)"),
        ({"init": "g = torch.rand(1); self.f = lambda: g", "gain": "self.f()"}, ","),
        ({"top": "GAIN = torch.randn(1)"}, r" \(GAIN\)"),
        ({"top": "from nnsbf_config import GAIN"}, r" \(GAIN\)"),
    ],
)
def test_random_constants(tmp_path, code, named, has_weights):
    torch.save({}, tmp_path / "state.pt")
    source = write(tmp_path, {"nnsbf_config.py": "import torch\nGAIN = torch.rand(1)"}, **code)
    with pytest.raises(InputError, match=f"random constants outside its weights{named}"):
        gain_of(source, weights=tmp_path / "state.pt" if has_weights else None)


def test_a_seed_on_import_does_not_fix_what_training_drew(tmp_path):
    torch.save({}, tmp_path / "state.pt")
    source = write(tmp_path, top="torch.manual_seed(0)", init="self.B = torch.randn(1)", gain="self.B")
    with pytest.raises(InputError, match="random constants"):
        gain_of(source, weights=tmp_path / "state.pt")


def test_random_numbers_that_are_stored_seeded_or_unused_are_harmless(tmp_path):
    torch.save({"K": torch.tensor([3.0])}, tmp_path / "state.pt")
    init = "self.register_buffer('K', torch.rand(1)); self.unused = torch.rand(1); self.g = random.Random(1).random()"
    gain = gain_of(write(tmp_path, init=init, gain="self.K * self.g"), weights=tmp_path / "state.pt")
    assert gain == pytest.approx(3 * random.Random(1).random())
