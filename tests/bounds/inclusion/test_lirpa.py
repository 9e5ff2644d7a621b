"""The auto_LiRPA back end against dense samples of every primitive."""

import importlib.util
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from nnsbf.bounds.inclusion.lirpa import bounding as lirpa
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.graph.functions import FUNCTIONS

needs_library = pytest.mark.skipif(not importlib.util.find_spec("auto_LiRPA"), reason="auto_LiRPA is not installed")
PARAMETERS = {"leaky": [0, 0.1, -1, 3], "at_least": [0.7], "power": [2, 3, 0.5, -1, -2]}
PRIMITIVES = [(name, parameter) for name in FUNCTIONS for parameter in PARAMETERS.get(name, [0])]


def traced(function, inputs=1):
    builder = Builder(inputs)
    return builder.finish(function(builder.inputs))


def intervals(count=3000):
    """Of zero width, tiny, huge, and across zero."""
    rng = np.random.default_rng(0)
    centre = rng.normal(size=count) * rng.choice([0, 1e-9, 0.01, 1, 3, 20, 1e3], count)
    reach = rng.random((2, count)) * rng.choice([0, 1e-12, 1e-8, 1e-5, 0.01, 1, 4, 30, 1e4], count)
    return np.stack([centre - reach[0], centre + reach[1]], axis=1)[..., None]


def enclose(graph, regions):
    """Asserts the enclosure, and returns the largest gap in each cell."""
    A, b = lirpa.bound_cells(graph, regions)
    steps = np.random.default_rng(1).permuted(np.tile(np.linspace(0, 1, 301), (graph.inputs, 1)), axis=1).T
    low, high = regions[:, :1], regions[:, 1:]
    points = np.clip(low + steps * (high - low), low, high)
    lower, upper = (np.einsum("kyx,kpx->kpy", A[:, side], points) + b[:, None, side] for side in (0, 1))
    values, bounded = graph(points), np.isfinite(b).all(axis=(1, 2))
    assert (lower <= values)[bounded].all()
    assert (values <= upper)[bounded].all()
    assert not A[~np.isfinite(b)].any()
    return (upper - lower).max(axis=(1, 2))


@needs_library
@pytest.mark.parametrize(("name", "parameter"), PRIMITIVES)
def test_every_primitive_is_enclosed(name, parameter):
    regions = intervals()
    gaps = enclose(traced(lambda x: apply(name, x, parameter)), regions)
    small = (regions[:, 0, 0] > 0.3) & (regions[:, 1, 0] < 1.2) & (np.ptp(regions[..., 0], axis=1) < 1e-4)
    assert small.any()
    assert gaps[small].max() < 1e-5


@needs_library
def test_products_are_enclosed():
    regions = np.concatenate([intervals(), intervals()[::-1]], axis=-1)
    assert np.isfinite(enclose(traced(lambda x: x[[0, 0]] * x[[1, 0]], 2), regions)).all()


@needs_library
def test_only_outputs_that_use_an_undefined_value_are_unbounded():
    graph = traced(lambda x: x.builder.join([apply("tanh", apply("log", x) * 2), x * x, np.ones(1)]))
    b = lirpa.bound_cells(graph, np.array([[[-1.0], [1.0]], [[1.0], [2.0]]]))[1]
    assert b[0, :, 0].tolist() == [-np.inf, np.inf]
    assert np.isfinite(b).sum() == b.size - 2


@needs_library
def test_the_margin_covers_cancellation_in_exact_arithmetic():
    regions = intervals(50)
    A, b = lirpa.bound_cells(traced(lambda x: apply("leaky", x * 0.1 + 1e9) * 3.3 - 3.3e9), regions)
    for cell, ends in enumerate(regions[..., 0]):
        for x in map(Fraction, ends):
            lower, upper = (Fraction(A[cell, side].item()) * x + Fraction(b[cell, side].item()) for side in (0, 1))
            assert lower <= (x * Fraction(0.1) + 10**9) * Fraction(3.3) - Fraction(3.3e9) <= upper


@needs_library
def test_batches_and_torch_settings(monkeypatch):
    import torch

    graph, regions = traced(lambda x: apply("exp", apply("leaky", x, 0.2))), intervals(41)
    whole = lirpa.bound_cells(graph, regions)
    monkeypatch.setattr(lirpa, "_BATCH_NUMBERS", 10)
    for expected, found in zip(whole, lirpa.bound_cells(graph, regions), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    assert torch.get_default_dtype() == torch.float32


@needs_library
def test_a_failure_in_the_library_points_to_crown(monkeypatch):
    monkeypatch.delattr("auto_LiRPA.BoundedModule.compute_bounds")
    with pytest.raises(InputError, match=r"cannot bound this model.*crown"):
        lirpa.bound_cells(traced(lambda x: x), intervals(2))


@needs_library
def test_the_library_leaves_stdout_alone():
    code = (
        "import logging, numpy; from nnsbf.bounds.inclusion.lirpa.bounding import bound_cells; "
        "from nnsbf.models.graph.builder import Builder; "
        "b = Builder(1); bound_cells(b.finish(b.inputs), numpy.ones((1, 2, 1))); "
        "logging.getLogger('nnsbf').warning('a note')"
    )
    assert not subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout


def test_a_missing_library_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "auto_LiRPA", None)
    with pytest.raises(InputError, match=r"github\.com/Verified-Intelligence/auto_LiRPA.*PyPI is too old"):
        lirpa.bound_cells(traced(lambda x: x), intervals(2))
