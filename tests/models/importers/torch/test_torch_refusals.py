"""Torch code that no one graph describes is refused, for its real cause. Its harmless relatives still load."""

import collections
import concurrent.futures
import contextlib
import ctypes
import math
import pickle
import random

import numpy as np
import pytest

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore")


class Function(nn.Module):
    """``function`` takes the input, and the module too if it is given attributes."""

    def __init__(self, function, **attributes):
        super().__init__()
        self.function, self.takes_self = function, bool(attributes)
        vars(self).update(attributes)

    def forward(self, x):
        return self.function(self, x) if self.takes_self else self.function(x)


def swallowing(function):
    def forward(x):
        with contextlib.suppress(BaseException):
            return function(x)
        return x

    return forward


def assigned_where(x):
    x[torch.where(x > 21)] = 30.0
    return x


SHAPES = {
    "mask": lambda x: x + x[x > 21].sum(),
    "where": assigned_where,
    "nonzero": lambda x: x + 10 if len((x > 21).nonzero()) else x,
    "argwhere": lambda x: x + len(torch.argwhere(torch.relu(x - 21))),
    "masked_select": lambda x: x + x.masked_select(x > 21).numel(),
    "mask of a constant": lambda x: x + torch.ones(1, 2)[x > 21].sum(),
    "unique": lambda x: x * len(x.clamp(min=21).unique()),
    "unique_consecutive": lambda x: x * len(x.clamp(min=21).unique_consecutive()),
    "bincount": lambda x: x * len((x[0] > 21).long().bincount()),
    "repeat_interleave": lambda x: x + x[0].repeat_interleave((x[0] > 21).long()).sum(),
    "tensor_split": lambda x: x + x[0].tensor_split((x[0, :1] > 21).long())[0].sum(),
}


@pytest.mark.parametrize("wrap", [lambda function: function, swallowing], ids=["raised", "swallowed"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_that_depends_on_values(name, wrap):
    with pytest.raises(InputError, match="shape depends on the values"):
        load_model(Function(wrap(SHAPES[name])), inputs=2)


def test_a_mask_in_a_saved_model(tmp_path):
    module, example = Function(SHAPES["mask"]), (torch.ones(1, 2),)
    torch.export.save(torch.export.export(module, example), tmp_path / "mask.pt2")
    torch.jit.trace(module, example).save(tmp_path / "mask.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"shape depends on the values of its input \(a boolean mask"):
            load_model(path, inputs=2)


def through_a_thread(v):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: float(v > 1)).result()


def through_an_earlier_array(v):
    buffer = torch.zeros(1)
    array = buffer.numpy()
    buffer.copy_(v)
    return float(array[0])


def through_a_neighbour_in_memory(v):
    pair = torch.zeros(2)
    pair[1] = v
    return pair[:1].untyped_storage().tolist()[-1]


def through_numpys_memory(v):
    array = np.zeros(1, np.float32)
    torch.from_numpy(array).copy_(v)
    return float(array[0])


ESCAPES = {
    "item": lambda v: v.item(),
    "bool": lambda v: 1.0 if v else 0.0,
    "int": int,
    "math": math.sin,
    "complex": lambda v: complex(v).real,
    "index": lambda v: [0.0, 1.0][(v > 1).long()],
    "tolist": lambda v: v.data.tolist(),
    "numpy": lambda v: float(v.detach().numpy()),
    "array": lambda v: float(np.asarray(v)),
    "new": lambda v: v.new([[v]]),
    "new_tensor": lambda v: v.new_tensor(data=[v]),
    "keyword": lambda v: torch.tensor(data=[[v]]),
    "deque": lambda v: torch.as_tensor(collections.deque([v])),
    "constructor": lambda v: torch.FloatTensor([v]),
    "integers": lambda v: torch.LongTensor([v.long()]),
    "scalar argument": lambda v: torch.full((1,), v),
    "equal": lambda v: float(torch.equal(v, torch.zeros(()))),
    "text": lambda v: float("0." not in str(v)),
    "format": lambda v: float(f"{v:.3f}"),
    "pickle": lambda v: pickle.loads(pickle.dumps(v)),
    "storage": through_a_neighbour_in_memory,
    "pointer": lambda v: ctypes.c_float.from_address(v.data_ptr()).value,
    "dlpack": torch.from_dlpack,
    "capsule": lambda v: torch.from_dlpack(torch.utils.dlpack.to_dlpack(v)),
    "map2_": lambda v: torch.zeros(()).map2_(v, v, lambda a, b, c: b),
    "thread": through_a_thread,
    "earlier array": through_an_earlier_array,
    "from_numpy": through_numpys_memory,
}


@pytest.mark.parametrize("wrap", [lambda function: function, swallowing], ids=["raised", "swallowed"])
@pytest.mark.parametrize("name", ESCAPES)
def test_a_value_that_leaves_the_trace(name, wrap):
    module = Function(wrap(lambda x: 0.5 * x + ESCAPES[name](torch.relu(x - 20)[0, 0])))
    writes = name in ("earlier array", "from_numpy")
    with pytest.raises(InputError, match="shares with numpy" if writes else "reads the values of its input"):
        load_model(module, inputs=1)


def changed_in_numpy(x):
    gain = torch.ones(1)
    gain.numpy()[0] = 13 / 22
    return gain * x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 0.5 * x + torch.relu(x - 20).data,
        lambda x: 0.5 * x + torch.tensor(torch.relu(x - 20)),
        lambda x: 0.5 * x + torch.stack([torch.relu(x - 20)[:, 0]], 1),
        lambda x: x[:, torch.tensor([True])] - x.new([9.0]) * len(x) * x.size(1),
        lambda x: x.masked_select(torch.tensor([True])) - torch.tensor([9.0]).item(),
        lambda x: x.to(x.device).type(x.dtype)[:, [0]] - torch.from_numpy(np.array([9.0], np.float32)),
        lambda x: (torch.distributions.Categorical(logits=x).sample(), torch.normal(x, x.exp()), x - 9)[-1],
        lambda x: x + 1 - (torch.ones(1) / torch.tensor(0.1)).floor(),
        lambda x: x - 9 + (torch.tensor(1e8) + 1 - 1e8),
        changed_in_numpy,
    ],
)
def test_what_stays_in_the_trace_keeps_its_value(function):
    assert load_model(Function(function), inputs=1)([22.0]) == pytest.approx(13)


def remembering(self, x):
    before, self.last = self.last, x
    return x + torch.relu(before - 20)


def warming_up(self, x):
    self.calls += 1
    return x if self.calls < 10_000 else -x


def counting(self, x):
    self.calls += 1
    return -x


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Function(lambda x: -x if torch.rand(()) < 1e-3 else x), r"draws random numbers \(rand\)"),
        (Function(lambda x: -x if random.random() < 1e-6 else x), "draws random numbers.*Python's random"),
        (Function(lambda x: x + np.random.normal()), "draws random numbers.*numpy"),  # noqa: NPY002
        (Function(lambda self, x: x * (self.rng.random() > 1e-6), rng=np.random.default_rng(0)), "generator 'rng'"),
        (Function(lambda x: x + 1e-7 * np.random.default_rng().random()), "random numbers"),
        (Function(remembering, last=torch.zeros(1)), "depends on an earlier input"),
        (Function(warming_up, calls=0), "number of calls, through 'calls'"),
        (Function(lambda x: x + torch.empty(2)), "NaN"),
    ],
)
def test_what_changes_from_call_to_call(module, message):
    with pytest.raises(InputError, match=message):
        load_model(module, inputs=2)


def test_a_count_that_nothing_reads_is_harmless():
    assert load_model(Function(counting, calls=0), inputs=1)([2.0]) == -2


def test_a_module_that_was_called_with_gradients():
    class Policy(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.log = nn.Linear(2, 1), collections.defaultdict(list)

        def forward(self, x):
            self.last = torch.distributions.Normal(self.net(x), 1.0)
            self.log["means"].append(self.last.mean)
            return self.last.mean

    policy, point = Policy(), [0.25, -0.5]
    before, value = load_model(policy)(point), policy(torch.tensor([point]))
    assert load_model(policy)(point) == before == pytest.approx(value.item(), abs=1e-6)
    assert policy.last.mean is value


class NoForward(nn.Module):
    def __init__(self):
        super().__init__()
        self.actor = nn.Linear(2, 1)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Function(lambda x: torch.linalg.solve(torch.eye(2) + x[0, 1].cos(), x[0])), "operators: .*linalg_solve"),
        (Function(lambda x: torch.linalg.inv(torch.eye(2) + x)), "operators: .*linalg_inv"),
        (Function(swallowing(lambda x: torch.linalg.cholesky(torch.eye(2) * (x - 1)))), "operators: .*cholesky"),
        (Function(lambda x: x + x[0, 0]), "needs a batch axis, but mixes its entries"),
        (NoForward(), r"NoForward has no forward method.*\(actor\)"),
        (nn.Sequential(NoForward()), "NoForward.*give it a forward method"),
        (Function(lambda x: x["obs"]), "takes a dictionary.*'obs'"),
        (Function(lambda x: torch.cat([part for _, part in x.items()])), r"takes a dictionary.*\.items"),
        (Function(lambda x: torch.cat(list(x.values()))), r"takes a dictionary.*\.values"),
        (Function(lambda x: x * {}["gain"]), r"KeyError: 'gain', at line \d+ of test_torch_refusals.py\): mend"),
        (Function(lambda x: x @ torch.eye(2).double()), "one floating-point type"),
        (Function(lambda x: x @ torch.eye(2).to_sparse()), "sparse"),
    ],
)
def test_the_real_cause_is_named(module, message):
    with pytest.raises(InputError, match=message) as caught:
        load_model(module, inputs=2)
    assert "number of inputs" not in str(caught.value)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: x.sort(1).values, "sort"),
        (lambda x: x.topk(1).indices, "topk"),
        (lambda x: x.round(decimals=2), "round with decimals"),
    ],
)
def test_a_jump_is_not_blamed_on_training_mode(function, name):
    with pytest.raises(InputError, match=f"unsupported operators: .*{name}") as caught:
        load_model(Function(function), inputs=2)
    assert "evaluation mode" not in str(caught.value)
