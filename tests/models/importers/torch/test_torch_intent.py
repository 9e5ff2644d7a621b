"""A module that can be read in several ways is read as its author runs it, or refused."""

import contextlib
import dataclasses
import types

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import describe_model, load_model

torch = pytest.importorskip("torch")
nn, D = torch.nn, torch.distributions
pytestmark = pytest.mark.filterwarnings("ignore")


def module(forward, **parts):
    made = type("Net", (nn.Module,), {"forward": forward})()
    for name, part in parts.items():
        setattr(made, name, part)
    return made


def function(f):
    return module(lambda self, x: f(x))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: D.Normal(y, 1.0),
        lambda y: D.Independent(D.Normal(y, 1.0), 1),
        lambda y: D.TransformedDistribution(D.Normal(y, 1.0), D.TanhTransform()),
        lambda y: types.SimpleNamespace(action=y),
        lambda y: 0.0,
    ],
)
def test_a_result_that_is_no_tensor_does_not_yield_its_place(wrap):
    policy = function(lambda x: (wrap(2 * x), -x))
    with pytest.raises(InputError, match=r"not a tensor: choose the `output` from .*'1'"):
        load_model(policy, inputs=1)
    assert load_model(policy, inputs=1, output="1")([3.0]) == -3


def test_a_distribution_offers_its_statistics():
    policy = function(lambda x: {"pi": D.LogNormal(x, 1.0), "value": -x})
    assert [y["name"] for y in describe_model(policy, inputs=1)["outputs"]] == ["pi.mean", "pi.mode", "value"]
    assert load_model(policy, inputs=1, output="pi.mean")([1.0]) == pytest.approx(np.exp(1.5))
    assert load_model(policy, inputs=1, output="pi.mode")([1.0]) == pytest.approx(1)
    assert load_model(function(lambda x: D.Beta(x, x + 2)), inputs=1, output="mean")([1.0]) == 0.25


def test_labels_and_trailing_constants_are_no_outputs():
    result = dataclasses.make_dataclass("Result", ["label", "action", "std", "state"], slots=True)
    assert load_model(function(lambda x: (result("pd", 2 * x, 0.1, None), {})), inputs=1)([3.0]) == 6


def tail_changed(start, change):
    def forward(x):
        y = x.clone()
        y[start:] += change(x)
        return y

    return forward


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x / len(x),
        lambda x: x[-3:],
        tail_changed(1, lambda x: 1.0),
        tail_changed(4, lambda x: 1.0),
        tail_changed(4, lambda x: torch.relu(x[4:] - 1000)),
        lambda x: tail_changed(1, lambda x: x.sum(-1, keepdim=True))(x.reshape(5)),
    ],
)
def test_code_for_one_vector_is_read_so(f):
    x = torch.arange(5.0) * 500
    np.testing.assert_allclose(load_model(function(f), inputs=5)(x.numpy()), f(x), rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.view(len(x), -1).sum(1),
        lambda x: x.view(1, 5).cumsum(1),
        lambda x: x[:, :2] / len(x),
        lambda x: (x[:, :3], torch.zeros(3)),
    ],
)
def test_code_for_a_batch_is_read_so(f):
    x = torch.arange(5.0)[None]
    expected = torch.cat([y.flatten() for y in f(x)])
    np.testing.assert_allclose(load_model(function(f), inputs=5)(x[0].numpy()), expected)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (tail_changed(1, lambda x: x.sum(-1, keepdim=True)), r"one function on input of shape \[2\] and another"),
        (lambda x: (x[:, None] - torch.tensor([1.0, 3.0])).sum(1), "nothing says which is meant"),
    ],
)
def test_a_shape_in_doubt_is_refused(f, message):
    with pytest.raises(InputError, match=message):
        load_model(function(f), inputs=2)


def test_a_traced_file_for_one_vector(tmp_path):
    torch.jit.trace(function(lambda x: x / x.shape[0]), torch.ones(2)).save(tmp_path / "net.pt")
    assert load_model(tmp_path / "net.pt", inputs=2)([2.0, 4.0]).tolist() == [1, 2]


def test_a_scripted_warm_up(tmp_path):
    class WarmUp(nn.Module):
        def __init__(self):
            super().__init__()
            self.calls = 0

        def forward(self, x):
            self.calls += 1
            return x if self.calls < 10_000 else 2 * x

    torch.jit.script(nn.Sequential(WarmUp())).save(tmp_path / "net.pt")
    with pytest.raises(InputError, match="number of calls, through 'calls'"):
        load_model(tmp_path / "net.pt", inputs=1)


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(1, 1)

    def forward(self, x, z: torch.Tensor | None = None):
        return self.cell(x, z)


def by_hand(self, x, z=None):
    z = x + (self.start if z is None else z)
    return -z, z


def in_place(self, x, z=None):
    z = torch.zeros_like(x) if z is None else z
    z += x
    return -z, z


@pytest.mark.parametrize(
    "make",
    [
        Cell,
        lambda: torch.jit.script(Cell()),
        lambda: nn.LSTM(1, 1),
        lambda: module(by_hand, start=torch.ones(1)),
        lambda: module(in_place),
        lambda: module(lambda self, x, z=torch.zeros(1): (x - z, x)),  # noqa: B008
        lambda: module(lambda self, x, u_prev=0.0: 0.9 * u_prev + x),
        lambda: module(lambda self, x, *rest: self.cell(x, *rest), cell=nn.RNNCell(1, 1)),
        lambda: module(lambda self, x, **more: self.cell(x, more.get("hidden")), cell=nn.RNNCell(1, 1)),
    ],
)
def test_a_memory_in_an_optional_argument(make):
    with pytest.raises(InputError, match=r"recurrent state (in its optional argument.*part of the state|of.*previous)"):
        load_model(make(), inputs=1)


@pytest.mark.parametrize("suffix", [".pt2", ".pt", ".onnx"])
@pytest.mark.parametrize("forgets", [True, False])
def test_an_export_without_its_memory_is_refused(tmp_path, suffix, forgets):
    net = module(lambda self, x: self.cell(x[:, :1], None if forgets else x[:, 1:]), cell=nn.GRUCell(1, 1)).eval()
    path, x = tmp_path / f"net{suffix}", torch.zeros(1, 2)
    if suffix == ".pt2":
        torch.export.save(torch.export.export(net, (x,)), path)
    elif suffix == ".pt":
        torch.jit.trace(net, x).save(path)
    else:
        torch.onnx.export(net, (x,), path, dynamo=False)
    with pytest.raises(InputError, match="gets no hidden state") if forgets else contextlib.nullcontext():
        assert load_model(path, inputs=2).inputs == 2


def test_a_recurrent_layer_over_a_window_has_its_memory():
    net = module(lambda self, x: self.layer(x[:, :, None])[0][:, -1], layer=nn.GRU(1, 1, batch_first=True))
    assert not load_model(net, inputs=2).memory


@pytest.mark.parametrize(
    "forward",
    [
        lambda self, x, deterministic=True: (2 * x if deterministic else x, self.cell(x)),
        lambda self, x, mask=None: (2 * x if mask is None else x * mask, self.cell(x)),
        lambda self, x, state=None, info=None, **more: (2 * x, state),
        lambda self, x, extra=None: (2 * x, torch.randn(1)),
    ],
)
def test_other_optional_arguments_are_harmless(forward):
    assert load_model(module(forward, cell=nn.RNNCell(1, 1)), inputs=1, output="0")([3.0]) == 6


NET = """
import numpy as np
import torch
{top}
class Net(torch.nn.Module):
    def __init__(self, dt=0.5):
        super().__init__()
        {init}
        self.step, self.f, self.unused = dt, torch.nn.Linear(1, 1, bias=False), torch.nn.Linear(1, 1, bias=False)
        {after}

    def forward(self, x):
        return self.step * self.f(x)

def default():
    return Net()

def right():
    return Net(0.25)

def trained():
    net = Net()
    for _ in range(30):
        (net(torch.ones(1)) - 3).square().backward()
        with torch.no_grad():
            net.f.weight -= 2 * net.f.weight.grad
        net.zero_grad()
    return net

class Child(Net):
    def __init__(self, **options):
        super().__init__(**options)

class Bundled(Net):
    def __init__(self, config=None):
        super().__init__(config.dt if config else 0.5)

instance = Net()
"""
SEED = "torch.manual_seed(0)"
STATE = {"f.weight": torch.tensor([[8.0]]), "unused.weight": torch.zeros(1, 1)}


def gain(folder, name="Net", stored=None, top="", init="", after=""):
    (folder / "net.py").write_text(NET.format(top=top, init=init, after=after))
    torch.save(stored, folder / "last.ckpt")
    return load_model(f"{folder / 'net.py'}:{name}", weights=stored and folder / "last.ckpt")([1.0]).item()


@pytest.mark.parametrize(
    "code",
    [
        {"top": SEED},
        {"top": SEED, "name": "instance"},
        {"init": SEED},
        {"init": SEED, "after": "self.f.weight.data.mul_(0.01)"},
        {"init": SEED, "after": "torch.nn.init.normal_(self.f.weight, generator=torch.Generator().manual_seed(1))"},
        {"init": SEED, "after": "self.f.weight.data.fill_(np.random.default_rng(0).normal())"},
        {"init": SEED, "after": "np.random.seed(0); self.f.weight.data.fill_(np.random.rand())"},
    ],
)
def test_no_seed_makes_untrained_weights_count(tmp_path, code):
    with pytest.raises(InputError, match=r"untrained weights \(f.weight.*`weights`"):
        gain(tmp_path, **code)


def test_a_seeded_file_may_set_or_train_its_weights(tmp_path):
    assert gain(tmp_path, top=SEED, after="self.f.weight.data[0, 0] = 4") == 2
    assert gain(tmp_path, "trained", top=SEED) == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "beside"),
    [
        *((name, {"hyper_parameters": {"dt": 0.25, "lr": 0.1}}) for name in ("Net", "Child", "right")),
        ("Bundled", {"hyper_parameters": {"dt": 0.25}, "hparams_name": "config"}),
        ("right", {"config": {"dt": 0.25}, "step": 1000}),
    ],
)
def test_a_checkpoints_arguments_are_used(tmp_path, name, beside):
    assert gain(tmp_path, name, {"state_dict": STATE, **beside}) == 2


@pytest.mark.parametrize(
    ("name", "beside"),
    [
        *((name, {"hyper_parameters": {"dt": 0.25}}) for name in ("default", "instance")),
        ("Net", {"config": {"dt": 0.25}}),
        ("Net", {"dt": 0.25}),
    ],
)
def test_a_checkpoints_other_values_are_not_dropped(tmp_path, name, beside):
    with pytest.raises(InputError, match=rf"saved with dt=0.25, but {name} is built with dt=0.5"):
        gain(tmp_path, name, {"state_dict": STATE, **beside})
