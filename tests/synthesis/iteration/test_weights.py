"""The engine's weights against scipy's laws, and the checker's verdict on them, at every scale."""

import numpy as np
import pytest
from exact import DENSITIES, distribution, random_law
from plans import RARE
from scipy import stats

from nnsbf.bounds.inclusion.moves import Add
from nnsbf.models import Discrete, Laplace, Normal, Triangular, TruncatedNormal, Uniform
from nnsbf.synthesis import CheckFailed
from nnsbf.synthesis.barriers.stencil import PARTS
from nnsbf.synthesis.check.values.weights import require_quadrature, require_stencil
from nnsbf.synthesis.iteration.weights import quadrature_of, stencil_of

KINDS = [*DENSITIES, "discrete"]


def atoms_of(law, count=20_000):
    """Values and masses. A density's quantiles give the mean of a function from 0 to 1 and back within 2 / count."""
    if isinstance(law, Discrete):
        return np.array(law.values), np.array(law.probabilities)
    return distribution(law).ppf((np.arange(count) + 0.5) / count), np.full(count, 1 / count)


@pytest.mark.parametrize("cells", [1e-4, 1e-2, 0.3, 1, 7, 60, 1e3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_stencil_has_the_masses_of_its_law_and_is_confirmed(kind, cells):
    rng = np.random.default_rng([*kind.encode(), int(cells * 1e4)])
    law = random_law(kind, rng)
    values, masses = atoms_of(law)
    for sign, shift, spacing in [(1, 0, 1.0), (-1, 0.25, 2.0**-20), (-1, -17.3, 0.1), (1, rng.uniform(-2, 2), 3e5)]:
        add = Add(0, law, sign * cells * spacing / law.spread, shift * spacing)
        stencil = stencil_of(add, spacing, 400, rng.choice([1e-5, 1e-12, 1e-24]), 8)
        require_stencil(add, spacing, stencil, 8)

        places, size = (add.scale * values + add.shift) / spacing * PARTS - stencil.first, stencil.weights.size
        inside = (places >= 0) & (places < size - 1)
        left, share = np.divmod(places[inside], 1)
        hats = np.bincount(
            np.r_[left, left + 1].astype(int), np.r_[1 - share, share] * np.tile(masses[inside], 2), size
        )
        np.testing.assert_allclose([*stencil.weights, stencil.rest], [*hats, masses[~inside].sum()], atol=2e-4)
        # Second differences magnify the width of a law's enclosures by the square of the number of points.
        assert 1 <= stencil.weights.sum() + stencil.rest < 1 + 1e-4 + 1e-7 * cells**2


@pytest.mark.parametrize("kind", KINDS)
def test_a_stencil_with_any_part_lowered_is_refused(kind):
    add = Add(0, random_law(kind, np.random.default_rng(0)), -40.0, 0.3)
    stencil = stencil_of(add, 1.0, 2, RARE, 8)
    assert stencil.rest > 1e-6 or kind != "normal"
    changes = [{"first": stencil.first + 1}, *[{"rest": stencil.rest * 0.999}] * (stencil.rest > 0)]
    for point in np.flatnonzero(stencil.weights > 1e-4)[[0, -1]]:
        changes.append({"weights": stencil.weights * (1 - 1e-4 * (np.arange(stencil.weights.size) == point))})
    for side in range(2):
        changes.append({"leaving": stencil.leaving.copy()})
        changes[-1]["leaving"][side, 1:] *= 0.9
    for change in changes:
        with pytest.raises(CheckFailed, match="below its masses"):
            require_stencil(add, 1.0, stencil._replace(**change), 8)


def laws_of(size, mean):
    many = np.linspace(-1, 2, 41) ** 3
    return [
        Normal(size, mean),
        Laplace(size),
        Uniform(mean - size, mean + 2 * size),
        Triangular(mean - size, mean + 2 * size),
        TruncatedNormal(size, -size / 2, 9 * size),
        TruncatedNormal(100 * size, -size, size),
        Discrete((mean - size, mean, mean + size), (1e-9, 0.5, 0.5 - 1e-9)),
        Discrete(tuple(mean + size * many), (1 / 41,) * 41),
    ]


@pytest.mark.parametrize(
    "law", [law for own in [(1, 0), (1e-8, 0), (1e6, -3e6), (0.01, 50)] for law in laws_of(*own)], ids=str
)
def test_a_quadrature_has_the_moments_of_its_law_and_is_confirmed(law):
    values, masses = atoms_of(law, 4000)
    for count, power, rare in [(1, 8, 1e-5), (6, 2, 1e-24), (16, 16, 1e-12), (256, 8, 1e-9)]:
        draw = quadrature_of(law, count, rare, power)
        require_quadrature(law, draw, power)
        assert 1 <= draw.weights.sum() + draw.outside < 1 + 1e-3

        cell = np.searchsorted(draw.ends[:, 1], values)
        low, high = draw.ends[cell].T
        shares, moments = (values - low) / np.where(high > low, high - low, 1), np.zeros(draw.weights.shape)
        np.add.at(moments, cell, masses[:, None] * stats.binom.pmf(np.arange(power + 1), power, shares[:, None]))
        # The weights are those of the chords between a cell's samples, and the power of an affine function is convex.
        np.testing.assert_allclose(draw.weights, moments, atol=1e-3 + (power / draw.samples) ** 2 / 4)
        for ratio in (0, 0.5, 0.9):
            terms = ratio ** np.arange(power + 1)
            assert ((draw.weights - moments) @ np.c_[terms, terms[::-1]] > -3e-4).all()

        lowered = draw.weights * (1 - 1e-3 * (draw.weights == draw.weights.max()))
        for change in [{"weights": lowered}, *[{"outside": draw.outside / 2}] * (draw.outside > 1e-90)]:
            with pytest.raises(CheckFailed, match="below its masses"):
                require_quadrature(law, draw._replace(**change), power)


def test_the_cells_of_a_density_leave_no_gap():
    draw = quadrature_of(Normal(1.0), 4, RARE, 8)
    with pytest.raises(CheckFailed, match="gaps"):
        require_quadrature(Normal(1.0), draw._replace(ends=draw.ends[[0, 1, 3]], weights=draw.weights[[0, 1, 3]]), 8)
