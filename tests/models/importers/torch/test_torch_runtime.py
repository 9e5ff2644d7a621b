"""The original model, as it is handed on with its graph for comparisons."""

import io
import json
import zipfile

import numpy as np
import pytest

from nnsbf.models.networks.samples import CannotRunError

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore")
nn = torch.nn


def lower(source, output=None, inputs=None):
    from nnsbf.models.importers.torch.reading import read_model

    return read_model(source, None, False).lower(output, inputs)


class Plant(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.shift = nn.Parameter(torch.tensor([2.0])), torch.tensor([1.0])

    def forward(self, x, u, power=1):
        with torch.no_grad():
            twice = x.repeat(2, 1).reshape(2, x.shape[0], -1).sum(0)
        return {"next": self.gain * x + u**power + self.shift, "twice": twice}


@pytest.fixture(scope="module")
def entries():
    buffer, batch = io.BytesIO(), {0: torch.export.Dim("batch")}
    example = (torch.ones(3, 1), torch.ones(3, 1), 1)
    torch.export.save(torch.export.export(Plant(), example, dynamic_shapes=(batch, batch, None)), buffer)
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(folder, entries, old="", new=""):
    assert any(old.encode() in data for data in entries.values())
    with zipfile.ZipFile(folder / "plant.pt2", "w") as archive:
        for name, data in entries.items():
            archive.writestr(name, data.replace(old.encode(), new.encode()) if name.endswith(".json") else data)
    return folder / "plant.pt2"


POINT = [np.array([[20.0]]), np.array([[3.0]])]


def test_a_program_is_run_by_torch_and_not_by_our_reader(tmp_path, entries, monkeypatch):
    from nnsbf.models.importers.torch import exported

    read = exported._raw_tensor
    monkeypatch.setattr(exported, "_raw_tensor", lambda *arguments: -read(*arguments))
    lowered = lower(pack(tmp_path, entries), "next")
    assert (lowered.input_names, lowered.output_names) == (("x", "u"), ("next",))
    assert lowered.graph([20.0, 3.0]) == -38
    assert lowered.runtime.evaluate(POINT) == [44]


def test_torchs_loader_gets_no_code_to_run(tmp_path, entries):
    code = f"open({(tmp_path / 'ran').as_posix()!r}, 'w')"
    guarded = pack(tmp_path, entries, '"guards_code": [', f'"guards_code": [{json.dumps(code)}, ')
    assert lower(guarded).runtime.evaluate(POINT) == [44, 40]
    for old, new, reason in [
        ('"expr_str": "', f'"expr_str": "{code} and ', "could run code from the file through the text"),
        ('"x"', f'"x={code}"', "could run code from the file through the text"),
        ('"major": ', '"major": 9', "torch.export.load fails on it"),
    ]:
        with pytest.raises(CannotRunError, match=reason):
            lower(pack(tmp_path, entries, old, new)).runtime.evaluate(POINT)
    assert not (tmp_path / "ran").exists()


def test_pickled_weights_are_not_given_to_torchs_loader(tmp_path, entries):
    buffer = io.BytesIO()
    torch.save(Plant().state_dict(), buffer)
    lowered = lower(pack(tmp_path, entries | {"archive/data/weights/model.pt": buffer.getvalue()}))
    with pytest.raises(CannotRunError, match="pickles"):
        lowered.runtime.evaluate(POINT)


def test_the_runtime_outlives_the_import():
    module = nn.Sequential(nn.Linear(2, 8), nn.Dropout(), nn.Linear(8, 1))
    lowered = lower(module)
    module[0].weight.data.zero_()
    assert lowered.runtime.evaluate([np.array([[20.0, 3.0]])])[0] == pytest.approx(lowered.graph([[20, 3]]), abs=1e-4)
    with pytest.raises(CannotRunError, match="fails on input of shape"):
        lowered.runtime.evaluate([np.ones((1, 3))])


def test_a_compiled_module_runs_as_written():
    compiled = []
    module = torch.compile(Narrowing(1, 1).double(), backend=lambda graph, _: compiled.append(graph) or graph)
    lowered = lower(module, inputs=1)
    assert lowered.runtime.evaluate([np.ones((1, 1))])[0] == pytest.approx(lowered.graph([[1.0]]), abs=1e-6)
    assert not compiled


class Narrowing(nn.Linear):
    def forward(self, x):
        return super().forward(x).float().double()


@pytest.mark.parametrize(
    ("module", "roundoff"),
    [
        (nn.Linear(1, 1), 2.0**-24),
        (nn.Linear(1, 1).half(), 2.0**-11),
        (nn.Linear(1, 1).double(), 2.0**-53),
        (Narrowing(1, 1).double(), 2.0**-24),
        (nn.Sequential(nn.Linear(1, 1), nn.Softplus()).double(), np.exp(-20) / 20),
    ],
)
def test_the_roundoff_is_that_of_the_coarsest_step(module, roundoff):
    assert lower(module).runtime.roundoff == pytest.approx(roundoff, rel=1e-12, abs=0)
