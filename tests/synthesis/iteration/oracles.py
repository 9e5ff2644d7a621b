"""The kernels of value iteration in plain numpy, one cell or one line at a time. docs/method.md has their lemmas.

Lengths are in cells of the value function that is read, from its first node. Margins for rounding are left out.
"""

import itertools

import numpy as np

from nnsbf.synthesis.barriers.stencil import PARTS


def linearised(coefficients, remainder, middle, half):
    """Lemma 1: a Taylor model at ``middle + half · σ`` is within the error of ``centre + slopes @ σ``."""
    size = middle.size
    linear, products = coefficients[:, 1 : 1 + size], np.zeros((len(coefficients), size, size))
    products[:, *np.tril_indices(size)] = coefficients[:, 1 + size :]
    scaled = products * np.outer(half, half)
    squares = np.diagonal(scaled, axis1=1, axis2=2)  # σ² is within a half of a half
    centre = coefficients[:, 0] + linear @ middle + products @ middle @ middle + squares.sum(axis=1) / 2
    slopes = (linear + (products + products.swapaxes(1, 2)) @ middle) * half
    return centre, slopes, remainder + np.abs(scaled).sum(axis=(1, 2)) - np.abs(squares).sum(axis=1) / 2


def chord(line, low, high, error, walls):
    """Lemma 2: the two ends of a chord above the line's interpolant from low to high, at any shift within the error."""
    line, nodes = line.copy(), np.arange(line.size)
    line[[0, -1]] = np.maximum(line[[0, -1]], walls * [low < 0, high > nodes[-1]])
    ends = np.interp([low, high], nodes, line)
    for node in nodes[(low < nodes) & (nodes < high)]:
        weights = np.array([high - node, node - low]) / (high - low)
        ends += max(line[node] - weights @ ends, 0) * weights / (weights @ weights)
    return ends + abs(ends[1] - ends[0]) * error / (high - low)


def corner_values(values, walls, centre, slopes, error):
    """Lemma 3: an array with two entries for each input, whose interpolant is above the values at the cell's images."""
    radius, patch = np.abs(slopes).sum(axis=1) + error, values
    for y in reversed(range(values.ndim)):
        patch = np.apply_along_axis(
            chord, y, patch, centre[y] - radius[y], centre[y] + radius[y], error[y], walls[:, y]
        )
    shares, twist = slopes / (2 * radius[:, None]), 0.0
    for y, z in itertools.combinations(range(values.ndim), 2):
        mixed = np.append(np.diff(np.diff(patch, axis=y), axis=z), 0)
        twist += np.outer(-shares[y] * shares[z], mixed).max(axis=1).sum()
    corners = np.empty((2,) * slopes.shape[1])
    for corner in np.ndindex(corners.shape):
        value = patch
        for share in 0.5 + shares @ (2 * np.array(corner) - 1):
            value = value[0] * (1 - share) + value[1] * share
        corners[corner] = value + twist
    return corners


def capped(corners, overshoot):
    """Lemma 4: mixed with the constant 1, until they pass it by at most ``overshoot`` times what they fall short."""
    above, allowed = corners.max() - 1, overshoot * max(1 - corners.min(), 0)
    return 1 + (corners - 1) * (allowed / above if above > allowed else 1)


def integrated(bound, draws, power, cell):
    """Lemma 5: the draws, each from ``bound(cell + its cells)``, are integrated out of the power, the last first."""
    if not draws:
        return bound(cell)
    total, k = draws[0].outside, np.arange(power + 1)
    for number, weights in enumerate(draws[0].weights):
        ends = integrated(bound, draws[1:], power, (*cell, number))
        total = total + (ends[..., :1] ** (power - k) * ends[..., 1:] ** k) @ weights
    return total ** (1 / power)


def compose(values, target, walls, own, models, window, power, overshoot):
    """The nodes of a window of ``own.lattice``, for ``values`` on the lattice ``target`` and stage 1's ``models``."""
    regions, dim = own.tree.regions()[0], own.lattice.dim

    def bound(cell):
        [region] = np.flatnonzero(((regions[:, 0] <= cell) & (cell < regions[:, 1])).all(axis=1))
        (start, stop), (low, high) = own.boxes(np.array([regions[region], [cell, np.add(cell, 1)]]))
        width, branches = np.where(stop > start, stop - start, np.inf), []
        for piece in np.flatnonzero(models.region == region):
            place = (low + high - start - stop) / width, (high - low) / width
            centre, slopes, error = linearised(models.coefficients[piece], models.remainder[piece], *place)
            image = (centre - target.low) / target.spacing, slopes / target.spacing[:, None], error / target.spacing
            branches.append(capped(corner_values(values, walls, *image), overshoot))
        return np.max(branches, axis=0)

    nodes = np.zeros(window[1] - window[0] + 1)
    for cell in np.ndindex(*(window[1] - window[0])):
        corners = integrated(bound, own.draws, power, tuple(window[0] + cell))
        corners = capped(corners, overshoot) if own.draws else corners
        around = tuple(slice(cell[x], cell[x] + 2) for x in range(dim))
        nodes[around] = np.maximum(nodes[around], corners)
    return nodes


def convolve(line, stencil, power):
    """Lemma 6: the line before the noise, from ``stencil.pads[0]`` nodes before its first."""
    nodes, wider = np.arange(line.size), np.arange(-stencil.pads[0], line.size + stencil.pads[1])
    if (line == 1).all():
        return np.ones(wider.size)

    def flat(points):
        return np.interp(points, nodes, line)

    def kink(node):
        return np.maximum(2 * flat(node) - flat(node - 1) - flat(node + 1), 0)

    points = wider[:, None] + (stencil.first + np.arange(stencil.weights.size)) / PARTS
    lift = np.maximum(kink(np.floor(points)), kink(np.ceil(points))) / 4 * (points % 1 > 0)
    total = (flat(points) + lift) ** power @ stencil.weights + stencil.rest
    for side, distances in enumerate([wider, nodes[-1] - wider]):
        total += max(1 - line[-side] ** power, 0) * stencil.past_end(side, distances) ** power
    return total ** (1 / power)
