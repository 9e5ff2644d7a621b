"""Traced torch code against torch itself, as a module and in each saved form."""

import collections
import copy

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import describe_model, load_model

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore")
torch.manual_seed(0)
W = torch.randn(6, 6)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def assert_same_function(graph, module, batched=True):
    points = torch.rand(5, graph.inputs, generator=torch.Generator().manual_seed(1)) * 4 - 2
    with torch.no_grad():
        expected = [module((point[None] if batched else point).clone()).flatten().numpy() for point in points]
    np.testing.assert_allclose(graph(points.numpy()), expected, rtol=1e-4, atol=2e-5)


def assigned(x):
    out = torch.empty_like(x)
    head = out[:, :2]
    out[:, 2:] = 1.5
    head.copy_(x[:, 4:].sin())
    out[:, [5, 3]] = x[:, :2] * x[:, 2:4]
    head *= 2
    x[:, 0] += 1
    out[:, 4].add_(x[:, 0], alpha=3).relu_()
    return out


def on_image(*layers):
    return nn.Sequential(nn.Linear(6, 60), nn.Unflatten(1, (2, 5, 6)), *layers)


def on_line(*layers):
    return nn.Sequential(nn.Linear(6, 20), nn.Unflatten(1, (4, 5)), *layers)


def trained(layer, *shape):
    layer(torch.randn(8, *shape) * 2 + 1)
    return layer


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell = kind(3, 4, batch_first=True)

    def forward(self, x):
        return self.cell(x.reshape(-1, 2, 3))[0]


ACTIVATIONS = [
    *(
        getattr(nn, name)()
        for name in [
            "ReLU",
            "ReLU6",
            "LeakyReLU",
            "PReLU",
            "RReLU",
            "ELU",
            "SELU",
            "GELU",
            "SiLU",
            "Mish",
            "Tanh",
            "Sigmoid",
        ]
    ),
    *(
        getattr(nn, name)()
        for name in ["Softplus", "Softsign", "Softshrink", "Tanhshrink", "LogSigmoid", "Hardtanh", "GLU"]
    ),
    *(nn.Hardsigmoid(), nn.Hardswish(), nn.Dropout(), nn.ELU(0.3, inplace=True), nn.CELU(0.7), nn.GELU("tanh")),
    *(nn.Softplus(2.5), nn.Threshold(0.3, 0.3), nn.Softmax(1), nn.LogSoftmax(-1), nn.LayerNorm(6), nn.RMSNorm(6)),
    trained(nn.BatchNorm1d(6), 6),
    trained(nn.BatchNorm1d(6, affine=False), 6),
]
MODULES = [
    *(nn.Sequential(nn.Linear(6, 6), layer) for layer in ACTIVATIONS),
    on_image(nn.Conv2d(2, 4, (2, 3), (2, 1), (1, 2), (1, 2), groups=2), trained(nn.BatchNorm2d(4), 4, 2, 2)),
    on_image(nn.Conv2d(2, 2, 3, padding="same", padding_mode="reflect"), nn.AdaptiveAvgPool2d((2, 4))),
    on_image(nn.ConvTranspose2d(2, 2, 2, 2, 1, 1), nn.AvgPool2d(3, 2, 1, ceil_mode=True)),
    on_image(nn.MaxPool2d(2, padding=1), nn.GroupNorm(1, 2)),
    on_line(nn.Conv1d(4, 2, 2, padding=1, padding_mode="circular"), nn.AvgPool1d(2), nn.InstanceNorm1d(2, eps=0.1)),
    on_line(nn.MaxPool1d(2), nn.Linear(2, 3), nn.Flatten()),
    nn.utils.weight_norm(nn.Linear(6, 2)),
    nn.utils.parametrizations.spectral_norm(nn.Linear(6, 2)),
    *(Recurrent(kind) for kind in (nn.RNN, nn.GRU, nn.LSTM)),
    on_line(nn.TransformerEncoderLayer(5, 1, 4, batch_first=True)),
]
FUNCTIONS = {
    "arithmetic": lambda x: (1 - x) * x / (3 + x) - torch.sub(x, x.flip(1), alpha=2) + 2**x + x**3 + 2 / (x + 4),
    "inverses": lambda x: (x / 3).asin() + (x / 3).acos() * (x / 3).atanh() + x.asinh() + (x + 4).acosh() + x.atan(),
    "logarithms": lambda x: (x + 3).log() + (x + 3).log2() * (x + 3).log10() + (x + 3).log1p() + (x + 3).rsqrt(),
    "exponentials": lambda x: x.exp() + x.expm1() * x.exp2() + x.sinh() - x.cosh() + x.erf() * x.erfc(),
    "angles": lambda x: x.deg2rad().tan() + x.cos().rad2deg() + torch.hypot(x, x.roll(1, 1)),
    "fused": lambda x: torch.addcmul(x, x, x.sin(), value=2) + torch.addcdiv(x, x, x + 3) + x.lerp(-x, 0.3).lerp(x, x),
    "limits": lambda x: x.clamp(-1, 0.5) + x.clamp(min=W[0]) + x.clamp_max(0.2) + x.max(-x.flip(1)) + x.minimum(W[1]),
    "extremes": lambda x: torch.stack([x.max(1).values, x.amin(1), x.prod(1), x.logsumexp(1), x.abs().amax(-1)], 1),
    "moments": lambda x: torch.stack([x.sum(1), x.mean(-1), x.var(1), x.std(1, correction=0), x.norm(dim=1)], 1),
    "products": lambda x: torch.addmm(x, x, W, beta=2, alpha=0.5) + (x @ W[0])[:, None] + (W @ x.T).T + x.cumsum(1),
    "quadratic": lambda x: torch.einsum("bi,ij,bj->b", x, W, x)[:, None] + torch.linalg.cross(x[:, :3], x[:, 3:]),
    "indexing": lambda x: torch.cat([x[:, [0, 0, 5]], x[:, ::2], torch.ones(len(x), 1), x.repeat(1, 2)[:, 5:8]], 1),
    "masks": lambda x: torch.where(W[0] > 0, x, 2) + x.masked_fill(W[1] > 0, 0.3) + F.pad(x[:, 1:], (1, 0), value=2),
    "selections": lambda x: torch.where(x > 0, x, x.exp() - 1) * torch.where(x <= 0.3, 0.3, x),
    "triangles": lambda x: x.reshape(-1, 2, 3).triu() + torch.diag_embed(x[:, :3])[:, :2],
    "constants": lambda x: x * torch.tensor([1.0, 2, 3, 4, 5, 6]).sqrt() + torch.arange(6) + x.new_ones(6) * W.sum(),
    "casts": lambda x: (x.double() * 0.1).float().detach().contiguous(),
    "assignment": assigned,
    "dead branch": lambda x: (x.floor(), torch.randn_like(x), x.argmax(1), x.tanh())[-1],
    "distribution": lambda x: torch.distributions.Normal(x.tanh(), x.exp()).mean,
}


@pytest.mark.parametrize("module", MODULES, ids=lambda m: type(list(m.modules())[-1]).__name__)
def test_layers(module):
    graph = load_model(module, inputs=6)
    assert_same_function(graph, module.eval())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    module = Function(FUNCTIONS[name])
    assert_same_function(load_model(module, inputs=6), module)


@pytest.mark.parametrize(
    "function",
    [lambda x: torch.stack([x[1], x[0].sin() * x[5]]), lambda x: W @ x + x.dot(x), lambda x: x - x.mean(0)],
)
def test_a_forward_without_a_batch_axis(function):
    assert_same_function(load_model(Function(function), inputs=6), function, batched=False)


def test_every_function_survives_a_pt2_file(tmp_path):
    from nnsbf.models.importers.torch.reading import read_model
    from nnsbf.models.importers.torch.source import evaluation

    class All(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList([MODULES[i] for i in (0, len(ACTIVATIONS) - 1, len(ACTIVATIONS), -3)])

        def forward(self, x):
            with torch.no_grad():
                first, second = (x * 2).split(3, 1)
            parts = [f(x.clone()) for name, f in FUNCTIONS.items() if name != "distribution"]
            return torch.cat([y.flatten(1) for y in (first * second, *parts, *(f(x) for f in self.layers))], 1)

    module = All().eval()
    torch.export.save(torch.export.export(module, (torch.ones(2, 6),)), tmp_path / "all.pt2")
    assert_same_function(load_model(tmp_path / "all.pt2"), module)
    points = torch.linspace(-2, 2, 12).reshape(2, 6)
    (found,) = read_model(tmp_path / "all.pt2", None, False).lower(None, None).runtime.evaluate([points.numpy()])
    with evaluation():  # the same kernels, and so the same rounding
        np.testing.assert_array_equal(found, module(points))


class Policy(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(3, 8), nn.LeakyReLU(), nn.Dropout(), nn.Linear(8, 8), nn.SiLU())
        self.head = nn.Linear(8, 3)
        self.register_buffer("centre", torch.tensor([0.1, -0.2, 0.3]))

    def forward(self, x):
        return x + 0.1 * self.head(self.body(x - self.centre)).clamp(-0.3, 0.2)


def test_one_network_gives_one_graph_in_every_form(tmp_path):
    module, example, batch = Policy().eval(), (torch.ones(2, 3),), ({0: torch.export.Dim("batch")},)
    program = torch.export.export(module, example, dynamic_shapes=batch)
    torch.export.save(program, tmp_path / "open.pt2")
    torch.export.save(torch.export.export(module, example), tmp_path / "fixed.pt2")
    torch.jit.script(module).save(tmp_path / "scripted.pt")
    torch.jit.trace(module, example).save(tmp_path / "traced.pt")
    torch.onnx.export(module, example, tmp_path / "legacy.onnx", dynamo=False)
    torch.onnx.export(program, (), tmp_path / "dynamo.onnx", external_data=False, verbose=False)
    expected = load_model(module)
    assert_same_function(expected, module)
    for source in [*tmp_path.iterdir(), program.module()]:
        np.testing.assert_equal(load_model(source).to_arrays(), expected.to_arrays(), err_msg=str(source))


def test_the_dynamo_exporter_writes_softplus_as_a_selection(tmp_path):
    module = nn.Sequential(nn.Linear(2, 4), nn.Softplus(), nn.Linear(4, 2), nn.Softplus(2.5)).eval()
    torch.onnx.export(module, (torch.ones(1, 2),), tmp_path / "soft.onnx", verbose=False)
    points = np.random.default_rng(0).normal(size=(50, 2)) * 50
    np.testing.assert_allclose(load_model(tmp_path / "soft.onnx")(points), load_model(module)(points), atol=2e-8)


def test_the_module_is_read_in_evaluation_mode_and_left_alone():
    module = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 2)).double()
    before, random_state = copy.deepcopy(module), torch.get_rng_state()
    graph = load_model(module)
    assert all(part.training for part in module.modules())
    assert torch.equal(random_state, torch.get_rng_state())
    torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)
    points = torch.randn(5, 2, dtype=torch.float64)
    np.testing.assert_allclose(graph(points), before.eval()(points).detach(), atol=1e-14)


def test_constants_fold_in_float64():
    assert load_model(Function(lambda x: x * (torch.ones(1) / 3)), inputs=1)([1.0]) == 1 / 3


def test_the_number_of_inputs_is_inferred_or_asked_for():
    assert load_model(nn.Linear(70, 2)).inputs == 70
    assert load_model(nn.Linear(1, 2)).inputs == 1
    assert load_model(nn.Linear(5, 2), inputs=3).inputs == 5
    assert load_model(Function(lambda x: x - W[0])).inputs == 6
    with pytest.raises(InputError, match="how many inputs"):
        load_model(nn.Tanh())


def test_outputs_have_names(tmp_path):
    pair = collections.namedtuple("pair", "action value")
    assert load_model(Function(lambda x: pair(x, 2 * x)), inputs=1, output="value")([3.0]) == 6
    module = Function(lambda x: {"mean": x, "rest": (2 * x, x.floor())})
    torch.export.save(torch.export.export(module, (torch.ones(1, 2),)), tmp_path / "two.pt2")
    for source in (module, tmp_path / "two.pt2"):
        assert load_model(source, inputs=2, output="rest.0")([3.0, 4.0]).tolist() == [6, 8]
        with pytest.raises(InputError, match=r"no output 'u': choose from 'mean', 'rest.0', 'rest.1'"):
            load_model(source, inputs=2, output="u")


class Counter(nn.Module):
    def __init__(self, in_place):
        super().__init__()
        self.in_place, self.total = in_place, torch.zeros(2)

    def forward(self, x):
        self.total = self.total.add_(1) if self.in_place else self.total + x
        return x + self.total


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Function(lambda x: torch.where(x > 0, x.lgamma(), x.digamma())), r"digamma \(at .*lgamma \(at "),
        (Function(lambda x: x + torch.randn(2)), "unsupported operators: randn"),
        (Function(lambda x: F.dropout(x, training=True)), "unsupported operators: bernoulli"),
        (Function(lambda x: x.byte().float()), "_to_copy of a variable"),
        (Function(lambda x: F.max_pool1d(x[None], 2, return_indices=True)[1]), "side output of max"),
        (Function(lambda x: x.view(torch.int32)), "view as another type"),
        (Function(lambda x: F.softplus(x, threshold=1)), "threshold below 20"),
        (Function(lambda x: x if x.sum() < 1000 else -x), "reads the values of its input"),
        (Function(lambda x: x * (x.flatten().tolist()[0] < 1000)), r"in Python \(tolist\)"),
        (Function(lambda x: x * float(x.numpy().max() < 1000)), r"in Python \(numpy\)"),
        (Function(lambda x: torch.tensor([x.sum(), x.mean()])), "reads the values of its input"),
        (Function(lambda x: torch.Tensor([x.sum(), x.mean()])), "reads the values of its input"),
        (Function(lambda x: None), "returns no tensor"),
        (Function(lambda x: x.missing), r"fails on input of shape \[1, 2\] \(AttributeError"),
        (Counter(in_place=True), "changes its own tensors"),
        (Counter(in_place=False), "depends on an earlier call"),
        (nn.Bilinear(1, 1, 1), r"takes \(input1, input2\)"),
        (nn.LazyLinear(2), "parameters without values"),
    ],
)
def test_what_is_no_plain_function_is_refused(module, message):
    with pytest.raises(InputError, match=message):
        load_model(module, inputs=2)


def test_a_nan_weight_is_named():
    module = nn.Linear(2, 2)
    module.bias.data[0] = torch.nan
    with pytest.raises(InputError, match="'bias' holds NaN"):
        load_model(module)


def test_describe():
    assert describe_model(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2))) == {
        "format": "torch module",
        "inputs": [{"name": "input", "shape": [1, 3]}],
        "outputs": [{"name": "0", "shape": [1, 2]}],
        "operators": {"addmm": 2, "tanh": 1},
        "parameters": 26,
        "input_size": 3,
        "output_size": 2,
    }
