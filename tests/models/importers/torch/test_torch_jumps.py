"""torch operators that jump against torch itself, also at points exactly on the jumps."""

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model

torch = pytest.importorskip("torch")
F = torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore")
TABLE, ROWS = torch.tensor([-1.0, 0.25, 3.0]), torch.arange(12.0).reshape(3, 4)
POINTS = torch.randint(-10, 11, (200, 3), generator=torch.Generator().manual_seed(0)) / 4


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def masked(x):
    x[x < 0.5] = 2.0
    return x


def into_integers(x):
    whole = torch.zeros_like(x, dtype=torch.int64)
    whole[:, :2] = x[:, 1:] * 2
    return whole


FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("floor", "ceil", "round", "trunc", "frac", "sign")},
    **{name: lambda x, name=name: getattr(x, name)(0.5).float() for name in ("gt", "ge", "lt", "le", "eq", "ne")},
    "remainder": lambda x: x % -0.75,
    "fmod": lambda x: x.fmod(x.flip(1).abs() + 0.25),
    "floor division": lambda x: x // 0.75 + x.div(-0.5, rounding_mode="trunc"),
    "atan2": lambda x: torch.atan2(x, x.roll(1, 1)),
    "inverse sines": lambda x: (x / 4).asin() + 2 * (x / 4).acos(),
    "action": lambda x: x.argmax(1),
    "argmin": lambda x: x.argmin(-1, keepdim=True) * 2 - 1,
    "indices": lambda x: x.max(1).indices + x.min(1, keepdim=True)[1][:, 0] / 2,
    "lookup": lambda x: TABLE[x.argmax(1)],
    "lookup from the end": lambda x: TABLE[x.clamp(-3, 2).long()],
    "lookup of rows": lambda x: ROWS[x.argmax(1)] + F.embedding(x.argmin(1), ROWS),
    "lookup of columns": lambda x: ROWS[:, x.argmax(1)].T + ROWS.index_select(1, x.argmin(1)).T,
    "own entry": lambda x: x.sin()[torch.arange(len(x)), x.argmax(1)],
    "gather": lambda x: x.sin().gather(1, x.argmax(1, keepdim=True)),
    "scatter": lambda x: torch.zeros_like(x).scatter(1, x.argmax(1, keepdim=True), 2.0),
    "where": lambda x: torch.where(x > x.flip(1), x, -1.0),
    "where, undefined": lambda x: torch.where(x > 0, x.log() + x, x),
    "where, elsewhere": lambda x: torch.where((x > 0).flip(-1), 2 * x, x) + torch.where(x > 0, x.flip(-1), x),
    "logic": lambda x: torch.where((x > 0) & ~(x >= 1) | (x < -2) ^ (x == 2), x, 3.0),
    "any": lambda x: (x > 1).any(1).float() + (x > -1).all(1) + (x > 0).sum(1),
    "mask": lambda x: x * (x > 0.5) + x.masked_fill(x < 0, 1.5),
    "masked assignment": masked,
    "integers": lambda x: x.long() // 2 + x.bool().long() + x.int() % 3,
    "integers by assignment": into_integers,
    "activations": lambda x: F.threshold(x, 0.5, 2.0) + F.hardshrink(x) + torch.heaviside(x, TABLE),
}


def assert_same(graph, function):
    np.testing.assert_allclose(graph(POINTS.numpy()), function(POINTS.clone()).reshape(200, -1), atol=1e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_equals_torch(name):
    assert_same(load_model(Function(FUNCTIONS[name]), inputs=3), FUNCTIONS[name])


def test_every_jump_survives_a_pt2_file(tmp_path):
    def everything(x):
        return torch.cat([f(x.clone()).reshape(len(x), -1).float() for f in FUNCTIONS.values()], 1)

    torch.export.save(torch.export.export(Function(everything), (torch.ones(1, 3),)), tmp_path / "all.pt2")
    assert_same(load_model(tmp_path / "all.pt2"), everything)


@pytest.mark.parametrize("function", [lambda x: x.to(torch.uint8), lambda x: (x > 0) + (x > 1), lambda x: ~x.long()])
def test_integers_that_are_not_real_numbers_are_refused(function):
    with pytest.raises(InputError, match="unsupported operators"):
        load_model(Function(function), inputs=3)
