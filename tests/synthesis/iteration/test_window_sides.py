"""Whether a map can pass a side of a window is decided exactly, also where the fractions have long denominators."""

import numpy as np

from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.synthesis.iteration.bellman import _target


def test_a_clip_just_inside_or_outside_of_the_window():
    lattice = Lattice(np.array([-0.1]), np.array([0.7]), np.array([4096.0]))
    for first in range(100, 4000, 100):
        window = np.array([[first], [first + 50]])
        for passes, more in ((0, -0.3), (1, 0.3)):
            ranges = lattice.points(window + np.array([[-more], [more]]))
            assert (_target(np.zeros(51), lattice, window, ranges).beyond == passes).all()
