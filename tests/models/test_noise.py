"""The noise's margins against mpmath."""

import mpmath as mp
import numpy as np

from nnsbf.models import GaussianNoise


def test_the_chord_factor_is_rounded_up_at_any_width():
    widths = np.linspace(0, 12, 200)
    with mp.workdps(40):
        for width, factor in zip(widths, GaussianNoise(0.3).chord_factor(0, widths), strict=True):
            assert factor >= mp.exp((mp.mpf(width) / 0.3) ** 2 / 8)
