"""Random boxes and networks, and the comparison of Taylor models with values."""

import numpy as np

from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.models.graph.builder import Builder, apply


def boxes(rng, count, dim, reach=3.0, widths=(-13, 1.5)):
    middle, half = rng.uniform(-reach, reach, (count, dim)), 10 ** rng.uniform(*widths, (count, 1))
    half = half * rng.uniform(0.3, 1, (count, dim)) * (rng.random((count, dim)) > 0.05)
    return np.stack([middle - half, middle + half], axis=1)


def samples(rng, regions, count=40):
    """``[sample, region, x]``, many of them on faces and corners."""
    shares = rng.uniform(-0.2, 1.2, (count, *regions[:, 0].shape))
    return np.clip(regions[:, 0] + shares * (regions[:, 1] - regions[:, 0]), regions[:, 0], regions[:, 1])


def misses(models, regions, points, values):
    """``[sample, piece, y]``, in extended precision."""
    low, high = regions.astype(np.longdouble).transpose(1, 0, 2)
    t = (((points - low) - (high - points)) / np.where(high > low, high - low, 1))[:, models.region]
    i, j = np.tril_indices(t.shape[-1])
    terms = np.concatenate([np.ones((*t.shape[:2], 1)), t, t[..., i] * t[..., j]], axis=-1)
    return np.abs(values[:, models.region] - np.einsum("pyk,spk->spy", models.coefficients, terms))


def assert_holds(models, regions, points, values):
    holds = ((misses(models, regions, points, values) <= models.remainder) | np.isinf(models.remainder)).all(axis=-1)
    assert np.array_equal(np.unique(models.region), np.arange(len(regions)))
    assert np.logical_or.reduceat(holds, np.searchsorted(models.region, np.arange(len(regions))), axis=1).all()


def network(rng, name, sizes):
    builder = Builder(sizes[0])
    value = builder.inputs
    for place, size in enumerate(sizes[1:]):
        value = apply(name, value) if place else value
        value = value.affine(
            rng.normal(size=(size, value.shape[0])) * (2 / value.shape[0]) ** 0.5, rng.normal(size=size)
        )
    return Map.of(builder.finish(value))
