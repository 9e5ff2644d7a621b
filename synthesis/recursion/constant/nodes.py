"""Where to bound the next step's expectation. Any choice is sound; this one keeps the interpolation error small."""

import math

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, image_boxes
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.noise.gaussian import GaussianAxes

# In units of the noise's scale:
_FINEST = 1 / 40  # no two samples need be closer
_COARSEST = 0.3  # no two samples may be further apart
_BEYOND = 4.0  # a mean this far outside the next grid counts as lost
_PAD = 100  # the nodes pass the images by the scale over this, and no interval is below the pad over this

_ROUNDING = 1e-9  # of the coordinates' size: more pad, so that rounding leaves no image outside the nodes
_WIDTHS_BEYOND = 16  # outside the next grid, a cell counts as its distance over this, since the barrier is nearly 1
_SPACING = 2  # the geometric mean over this makes interpolation cost less than the cells do
_LOG_SCALES, _BISECTIONS = (-8.0, 300.0), 16  # of the spacing: from its floor to a single interval, found to 0.5%

_MOST_SUBSTEPS = 133  # an interval of 40 σ; a wider one takes the maximum over its band, which then loses little
_STEPS_PER_SQUARE = 2.5  # the chord factors' sum stays the same if the sub-steps' square grows with the horizon
_WANTED_SUBSTEPS = (2, 4)  # one leaves the factor too large, and more than four cost more time than they gain
_SPARE = 1.1  # an interval that is barely above `_FINEST` is not halved

_READS = 1e7  # of nodes in one step, past which an image spans only a few on each axis
_TYPICAL = 0.25  # the quantile of the images' widths that counts, since the wide ones lie far from the paths
_TYPICAL_SAMPLES, _TAIL_SAMPLES = 256, 1024  # of cells: a quartile needs fewer than the costly tail does
_MOST_READS = 10 * _READS  # past this in one step, the cells with the widest images are given up
_MEAN_IMAGE = 4  # but not while the mean image is within this many blocks of 3 nodes an axis, which a small one meets
_ALWAYS_READ, _ALWAYS_ACROSS = 4096, 5.0  # an image of so many nodes, in all or on each axis, is cheap enough to keep
_HUGE = 1e300  # stands for an image that overflowed


def choose_nodes(
    inclusion: Inclusion, grid: Grid, later: Grid, noise: GaussianAxes, least: int, horizon: int
) -> tuple[Grid, tuple[Ints, ...]]:
    """Nodes over the images of ``grid``, and each interval's sub-steps.

    A cell of width h costs an error in proportion to h, and interpolation over H one in proportion to H² / σ.
    So H follows the geometric mean of σ and the ``later`` grid's h. There are about as many nodes as cells at
    most, and ``least`` nodes where that many are of use.
    """
    low, high, typical = _images(inclusion, grid)
    across = max(2.0, (_READS / grid.size) ** (1 / grid.dim) - 2)
    profiles = []
    for d, (edges, std) in enumerate(zip(later.edges, noise.std, strict=True)):
        pad = std / _PAD + _ROUNDING * max(abs(edges[0]), abs(edges[-1]))
        start, stop = np.clip([low[d], high[d]], edges[0] - _BEYOND * std, edges[-1] + _BEYOND * std)
        breaks = np.array([start - pad, *edges[(edges > start) & (edges < stop)], stop + pad])
        widths = np.diff(edges)[np.searchsorted(edges[1:-1], breaks[:-1], "right")]
        beyond = np.maximum(edges[0] - breaks[:-1], breaks[1:] - edges[-1]).clip(0.0)
        floor = max(_FINEST * std, pad / _PAD, typical[d] / across)
        profiles.append((breaks, np.sqrt(np.maximum(widths, beyond / _WIDTHS_BEYOND) * std) / _SPACING, floor))

    def counts(scale: float) -> list[Floats]:
        return [np.cumsum(np.diff(at) / np.maximum(scale * width, floor)) for at, width, floor in profiles]

    def total(scale: float) -> float:
        return math.prod(math.ceil(count[-1]) + 1.0 for count in counts(scale))

    budget = max(min(total(1.0), max(grid.size, later.size)), least, 2.0**grid.dim)
    small, large = _LOG_SCALES
    for _ in range(_BISECTIONS):
        middle = (small + large) / 2
        small, large = (middle, large) if total(math.exp(middle)) > budget else (small, middle)
    nodes = Grid(
        tuple(
            np.unique(np.interp(np.linspace(0, count[-1], math.ceil(count[-1]) + 1), np.append(0, count), profile[0]))
            for count, profile in zip(counts(math.exp(large)), profiles, strict=True)
        )
    )
    steps = (np.diff(edges) / std for edges, std in zip(nodes.edges, noise.std, strict=True))
    return nodes, tuple(_substeps(axis, horizon) for axis in steps)


def _substeps(widths: Floats, horizon: int) -> Ints:
    """The chord factor is paid at every step, even where the barrier is flat, so a longer horizon gets more."""
    wanted = np.clip(math.ceil(math.sqrt(horizon / _STEPS_PER_SQUARE)), *_WANTED_SUBSTEPS)
    counts = np.maximum(np.minimum(np.ceil(widths / _FINEST / _SPARE), wanted), np.ceil(widths / _COARSEST))
    return np.where(counts > _MOST_SUBSTEPS, 0, counts).astype(np.int64)


def _images(inclusion: Inclusion, grid: Grid) -> tuple[Floats, Floats, Floats]:
    """The corners of a box around all the cells' images, and the typical widths of one."""
    box, regions = grid.box, inclusion.partition.regions
    used = np.flatnonzero(box.overlaps(regions[:, 0], regions[:, 1]) & inclusion.bounded)
    if not used.size:
        return box.low, box.high, np.zeros(grid.dim)
    least, most = _some_images(inclusion, grid, _TYPICAL_SAMPLES)
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = image_boxes(inclusion.A[used], inclusion.b[used], np.clip(regions[used], box.low, box.high))
    low, high = np.nan_to_num(low.min(axis=0), nan=-_HUGE), np.nan_to_num(high.max(axis=0), nan=_HUGE)
    return low, np.maximum(low, high), np.quantile(np.nan_to_num(most - least, posinf=0.0), _TYPICAL, axis=0)


def _some_images(inclusion: Inclusion, grid: Grid, count: int) -> tuple[Floats, Floats]:
    cells = grid.regions(np.random.default_rng(0).integers(grid.size, size=count))
    owners = inclusion.partition.locate(cells.mean(axis=1))
    with np.errstate(over="ignore", invalid="ignore"):
        return image_boxes(inclusion.A[owners], inclusion.b[owners], cells)


def largest_image(inclusion: Inclusion, grid: Grid, nodes: Grid) -> float:
    """The most nodes that one cell's image may span before the cell is given up.

    Far from the paths, the affine bounds are left wide, and such cells would take nearly all the time.
    """
    affordable = max(_MEAN_IMAGE * 3.0**grid.dim, _MOST_READS / grid.size)
    total = math.prod(n + 1.0 for n in nodes.shape)
    if total <= max(affordable, _ALWAYS_READ):
        return total
    low, high = _some_images(inclusion, grid, _TAIL_SAMPLES)
    spans = [
        np.searchsorted(edges, high[:, d]) - np.searchsorted(edges, low[:, d]) + 2.0
        for d, edges in enumerate(nodes.edges)
    ]
    reads = np.sort(np.prod(spans, axis=0) * (nodes.box.contains(low) & nodes.box.contains(high)))
    beyond = reads[np.cumsum(reads) > affordable * reads.size]
    return max(float(beyond[0]), float(_ALWAYS_READ), _ALWAYS_ACROSS**grid.dim) if beyond.size else total
