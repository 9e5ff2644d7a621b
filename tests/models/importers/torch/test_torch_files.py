"""torch files: what is read, and that none runs code unasked."""

import importlib.util
import io
import json
import pathlib
import zipfile

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import describe_model, is_self_contained, load_model

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore")

SOURCE = """
import torch
from nnsbf_test_sizes import WIDTH

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(WIDTH, 1)

    def forward(self, x):
        return self.layer(x)

def untrained():
    return Net()

def trained():
    net = Net()
    net.load_state_dict({"layer.weight": torch.tensor([[1.0, 2.0]]), "layer.bias": torch.tensor([3.0])})
    return net

def needs(size):
    return Net()
"""
STATE = {"layer.weight": torch.tensor([[1.0, 2.0]]), "layer.bias": torch.tensor([3.0])}


class Touch:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def linear():
    layer = torch.nn.Linear(2, 1)
    layer.load_state_dict({name.removeprefix("layer."): value for name, value in STATE.items()})
    return layer


@pytest.fixture
def net(tmp_path):
    (tmp_path / "nnsbf_test_sizes.py").write_text("WIDTH = 2")
    (tmp_path / "net.py").write_text(SOURCE)
    return tmp_path / "net.py"


@pytest.fixture(scope="module")
def entries():
    """The content of a .pt2 archive, by the name below its root folder."""
    buffer = io.BytesIO()
    torch.export.save(torch.export.export(linear(), (torch.ones(1, 2),)), buffer)
    with zipfile.ZipFile(buffer) as archive:
        return {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}


def pack(folder, entries, root="model/"):
    with zipfile.ZipFile(folder / "model.pt2", "w") as archive:
        for name, data in entries.items():
            archive.writestr(root + name, data)
    return folder / "model.pt2"


@pytest.mark.parametrize("stored", [STATE, {"epoch": 3, "model_state_dict": STATE}])
def test_a_class_with_a_state_dict(net, tmp_path, stored):
    torch.save(stored, tmp_path / "state.pt")
    assert load_model(f"{net}:Net", weights=tmp_path / "state.pt")([1, 10]) == 24


def test_float64_weights_are_not_rounded(net, tmp_path):
    torch.save({name: value.double() / 3 for name, value in STATE.items()}, tmp_path / "state.pt")
    assert load_model(f"{net}:Net", weights=tmp_path / "state.pt")([1, 0]) == 1 / 3 + 1


def test_a_function_may_load_its_own_weights(net):
    assert load_model(f"{net}:trained")([1, 10]) == 24


@pytest.mark.parametrize(
    ("name", "stored", "message"),
    [
        ("", STATE, "needs the name"),
        (":Other", STATE, r"no torch module 'Other'.*\(Net\)"),
        (":needs", STATE, "TypeError.*without arguments"),
        (":Net", None, "untrained weights"),
        (":untrained", None, "untrained weights"),
        (":Net", {"layer.weight": STATE["layer.weight"]}, r"does not fit Net.*layer\.bias"),
        (":Net", [1, 2], "not a state dict"),
    ],
)
def test_bad_python_sources(net, tmp_path, name, stored, message):
    torch.save(stored, tmp_path / "state.pt")
    with pytest.raises(InputError, match=message):
        load_model(f"{net}{name}", weights=stored and tmp_path / "state.pt")


def test_a_whole_module_is_unpickled_only_on_request(tmp_path):
    torch.save(linear(), tmp_path / "whole.pt")
    with pytest.raises(InputError, match=r"torch\.export\.save.*--allow-pickle"):
        load_model(tmp_path / "whole.pt")
    assert load_model(tmp_path / "whole.pt", allow_pickle=True)([1, 10]) == 24


def test_pickles_do_not_run(net, tmp_path, entries):
    mark = tmp_path / "ran"
    (tmp_path / "state.pt").write_bytes(saved(Touch(mark)))
    legacy = pack(tmp_path, entries | {"data/weights/model.pt": saved(Touch(mark))})
    for source, weights in [(tmp_path / "state.pt", None), (f"{net}:Net", tmp_path / "state.pt"), (legacy, None)]:
        with pytest.raises(InputError, match="pickled objects"):
            load_model(source, weights=weights)
    program = json.loads(entries["models/model.json"]) | {"guards_code": [f"open({str(mark)!r}, 'w')"]}
    unread = {"data/sample_inputs/model.pt": saved(Touch(mark)), "models/model.json": json.dumps(program)}
    assert load_model(pack(tmp_path, entries | unread))([1, 10]) == 24
    assert not mark.exists()


@pytest.mark.parametrize("target", ["torch.save", "torch.ops.aten.from_file.default", "torch.ops.aten.__class__.x"])
def test_a_program_calls_only_pure_operators(tmp_path, entries, target):
    changed = entries["models/model.json"].replace(b"torch.ops.aten.linear.default", target.encode())
    with pytest.raises(InputError, match=f"unsupported operators: {target}"):
        load_model(pack(tmp_path, entries | {"models/model.json": changed}))


def test_the_layout_with_a_state_dict(tmp_path, entries):
    old = {
        "serialized_exported_program.json": entries["models/model.json"],
        "serialized_state_dict.pt": saved(linear().state_dict()),
        "serialized_constants.pt": b"",
    }
    assert load_model(pack(tmp_path, old, root=""))([1, 10]) == 24


@pytest.mark.parametrize("entry", ["models/model.json", "data/weights/weight_0"])
def test_a_damaged_program(tmp_path, entries, entry):
    with pytest.raises(InputError, match="is damaged"):
        load_model(pack(tmp_path, entries | {entry: entries[entry][:4]}))


def test_a_program_with_two_inputs(tmp_path):
    class Plant(torch.nn.Module):
        def forward(self, x, u):
            return x * u

    torch.export.save(torch.export.export(Plant(), (torch.ones(4, 2), torch.ones(4, 1))), tmp_path / "plant.pt2")
    assert load_model(tmp_path / "plant.pt2")([1, 2, 3]).tolist() == [3, 6]
    assert describe_model(tmp_path / "plant.pt2")["inputs"] == [
        {"name": "x", "shape": [4, 2]},
        {"name": "u", "shape": [4, 1]},
    ]
    assert not is_self_contained(tmp_path / "plant.pt2")


@pytest.mark.parametrize("layer", [torch.nn.Dropout(), torch.nn.BatchNorm1d(2)])
def test_a_program_exported_in_training_mode_is_refused(tmp_path, layer):
    torch.export.save(torch.export.export(layer, (torch.ones(4, 2),)), tmp_path / "training.pt2")
    with pytest.raises(InputError, match="evaluation mode"):
        load_model(tmp_path / "training.pt2")


def test_torchscript_that_writes_files_is_refused(tmp_path):
    class Writer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.path = str(tmp_path / "ran")

        def forward(self, x):
            torch.save(x, self.path)
            return x

    torch.jit.script(Writer()).save(tmp_path / "writer.pt")
    with pytest.raises(InputError, match=r"uses save.*--allow-pickle"):
        load_model(tmp_path / "writer.pt", inputs=1)
    assert not (tmp_path / "ran").exists()


def test_torchscript_that_leaves_torch_is_refused(tmp_path):
    class Lister(torch.nn.Module):
        def forward(self, x):
            values: list[float] = x.flatten().tolist()
            return x if values[0] < 1000 else -x

    torch.jit.script(Lister()).save(tmp_path / "lister.pt")
    with pytest.raises(InputError, match="tolist"):
        load_model(tmp_path / "lister.pt", inputs=1)


def test_other_mistakes(tmp_path, monkeypatch):
    torch.save(STATE, tmp_path / "state.pt")
    for source, weights, message in [
        (tmp_path / "state.pt", None, "weights without their network"),
        (linear(), tmp_path / "state.pt", "holds its own weights"),
        (np.eye(2), None, "is not a model"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(source, weights=weights)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"nnsbf\[torch\]"):
        load_model(tmp_path / "state.pt")
