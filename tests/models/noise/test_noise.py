"""The noise's margins against mpmath."""

from functools import partial

import mpmath as mp
import numpy as np
import pytest

from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.synthesis.check import enclosures


@pytest.mark.parametrize(
    "masses", [partial(GaussianAxes(np.array([0.3])).masses, 0), partial(enclosures.masses, std=0.3)]
)
@pytest.mark.parametrize("width", [1e-14, 1e-10, 1e-8])
def test_a_thin_interval_keeps_its_relative_accuracy(masses, width):
    edges, means = np.array([0.7, 0.7 + width]), np.r_[0.7 + width / 2, np.linspace(-13, 13, 101)]
    with mp.workdps(60):
        for mean, (upper,) in zip(means, masses(edges, means[:, None])[1], strict=True):
            near, far = sorted((mp.mpf(edge) - mp.mpf(mean)) / 0.3 * (1 if mean < 0.7 else -1) for edge in edges)
            assert (exact := mp.ncdf(-near) - mp.ncdf(-far)) <= upper <= exact * (1 + 1e-6) + 1e-299
