"""Random modules whose thresholds lie far from the origin: each is refused, or equals torch around them."""

import contextlib

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model

torch = pytest.importorskip("torch")
F = torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore")


def overwritten(x, c):
    y = x.clone()
    y[x > c] = c + 3
    return y


def updated_in_place(x, c):
    y = x.clone()
    y[:, 0].sub_(c).relu_().add_(c)
    return y


def forgiving(x, c):
    with contextlib.suppress(Exception):
        return x + (1 if x.max().item() > c else 0)
    return x


SUPPORTED = [
    lambda x, c: x + torch.relu(x - c),
    lambda x, c: x.clamp(c - 1, c + 0.5),
    lambda x, c: c + F.leaky_relu(x - c, 0.25),
    lambda x, c: c + F.elu(x - c),
    lambda x, c: c + 2 * torch.tanh(x - c),
    lambda x, c: x + torch.sin(x - c) * torch.sigmoid(c - x),
    lambda x, c: torch.where(x > c, x, c),
    lambda x, c: torch.maximum(x, x.roll(1, 1)),
    lambda x, c: x[:, torch.ones(x.shape[1], dtype=torch.bool)].flip(1),
    lambda x, c: x + torch.relu(x - c).data.mean(1, keepdim=True),
    updated_in_place,
    lambda x, c: x.masked_fill(x > c, c - 2),
    lambda x, c: torch.where(x > c, x + 1, x),
    lambda x, c: x + (x > c),
    lambda x, c: x + (x - c).sign(),
    lambda x, c: x + (x / c).floor(),
    lambda x, c: x + x.clamp(min=c).argmax(1, keepdim=True),
    lambda x, c: c + F.threshold(x - c, 0.5, -1.0),
    overwritten,
]
UNSUPPORTED = [
    lambda x, c: x + (x - c)[x > c].sum(),
    lambda x, c: x + len((x > c).nonzero()),
    lambda x, c: x + len(x.clamp(min=c).unique()),
    lambda x, c: x + (x - c).masked_select(x < c).sum().tanh(),
    lambda x, c: x + x.new([[torch.relu(x - c)[0, 0]]]),
    lambda x, c: x + torch.from_dlpack(torch.utils.dlpack.to_dlpack(x > c)),
    lambda x, c: x + 1 if x[0, 0] > c else x,
    forgiving,
]


class Chain(torch.nn.Module):
    def __init__(self, pieces, centre, mixing):
        super().__init__()
        self.pieces, self.centre, self.mixing = pieces, centre, torch.nn.Parameter(mixing)

    def forward(self, x):
        for piece, threshold in self.pieces:
            x = piece(x, threshold)
        return self.centre + F.linear(x - self.centre, self.mixing)


@pytest.mark.parametrize("seed", range(80))
def test_a_random_module_is_refused_or_right(seed):
    rng = np.random.default_rng(seed)
    states, centre = int(rng.integers(1, 4)), float(rng.choice([-1000, -40, 20, 300]))
    kind = torch.float64 if rng.random() < 0.5 else torch.float32
    pools = [UNSUPPORTED if rng.random() < 0.3 else SUPPORTED for _ in range(rng.integers(1, 4))]
    pieces = [(pool[rng.integers(len(pool))], centre + int(rng.integers(-4, 5)) / 4) for pool in pools]
    module = Chain(pieces, centre, torch.tensor(rng.normal(size=(states, states)), dtype=kind))
    try:
        graph = load_model(module, inputs=states)
    except InputError:
        assert UNSUPPORTED in pools
        return
    points = torch.tensor(centre + rng.uniform(-3, 3, (100, states)), dtype=kind)
    with torch.no_grad():
        expected = torch.cat([module(point[None]) for point in points])
    np.testing.assert_allclose(graph(points.numpy()), expected, rtol=0, atol=64 * torch.finfo(kind).eps * abs(centre))
