"""Stage 2: bounds on the probability of moving from each cell to each cell.

The mass of a target box is a product of one mass for each axis, and each factor depends on one coordinate of the
mean. So over a box of means, the product's range is the product of the factors' ranges. A cell with several branches
has a box for each, and its row holds for them all.

Targets are found from the grid: a band of intervals on each axis, beyond which the noise has a mass of at most
`PRUNE`. Bounded noise is not pruned, so that a row which cannot reach the unsafe set says so with an exact 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System, image_boxes
from nnsbf.bounds.inclusion.propagation import compute_bounds
from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.bounds.runtime.execution import Execution, Job
from nnsbf.models.arrays import EPS, TINY, Arrays, Floats, Ints
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box

from .axes import LawAxes
from .kernel import Kernel

PRUNE = 1e-14
"""An entry whose upper bound is below this is charged to the unsafe set instead."""

_CHUNK_ENTRIES, _BAND_CELLS = 1 << 21, 1 << 13
_BYTES_PER_ENTRY = 64  # stage 3 keeps a second copy, by target

Axes = GaussianAxes | LawAxes


def require_kernel(noise: Noise | None, safe: Box | None = None) -> None:
    """Refuses what no kernel describes, before any work is done."""
    refused = {
        "disturbances": noise is not None and bool(noise.disturbances),
        "correlated noise": noise is not None and noise.factor is not None,
        "a safe set with an infinite face": safe is not None and not safe.is_bounded,
    }
    if found := [name for name, present in refused.items() if present]:
        raise InputError(
            f"a kernel does not take {' or '.join(found)}: use the method auto, which needs none (nnsbf run)"
        )


def compute_kernel(
    system: System, grid: Grid | None = None, splits: int = 1, execution: Execution | None = None
) -> Kernel:
    """Stage 2: bounds on the probability that the ``system`` steps from each cell to each other, or to the unsafe set.

    The cells are those of ``grid``, or the regions of a system that has an inclusion. With ``splits`` above 1, each
    cell is cut that many times on every axis and the parts' images are bounded one by one. That follows the exact,
    slanted image instead of its bounding box.
    """
    execution = execution or Execution()
    require_kernel(system.noise)
    inclusion = _inclusion(system, grid, execution)
    partition, count = inclusion.partition, inclusion.partition.size
    noise = GaussianAxes.of(system.noise) if system.noise.is_plain else LawAxes.of(system.noise)

    def bands(start: int) -> tuple[Ints, Ints]:
        A, b, regions = (array[start : start + _BAND_CELLS] for array in (inclusion.A, inclusion.b, partition.regions))
        return _bands(partition.grid, noise, *_images(A, b, regions, 1))

    first, stop = np.concatenate(list(execution.map(bands, range(0, count, _BAND_CELLS))), axis=1)
    entries = (stop - first).prod(axis=1, dtype=np.float64) + 1
    execution.require_memory(
        entries.sum() * _BYTES_PER_ENTRY, f"a kernel on {count:,} cells", "use fewer cells, or --method auto"
    )
    branches = 1 if inclusion.branches is None else np.bincount(inclusion.branches.region, minlength=count).clip(1)
    work = np.cumsum((entries + 8 * (stop - first).sum(axis=1)) * branches) * splits**partition.dim
    marks = np.arange(0, work[-1], np.clip(work[-1] / 8, _CHUNK_ENTRIES / 32, _CHUNK_ENTRIES))
    cuts = np.unique([*np.searchsorted(work, marks), count])

    def job(index: int) -> Job:
        cells = slice(cuts[index], cuts[index + 1])
        return partial(_rows, partition.grid, noise, _sources(inclusion, cells), (first[cells], stop[cells]), splits)

    rows = _joined(execution.chunks("Bounding the kernel", job, len(cuts) - 1), int(entries.sum()))
    starts, targets, lower, upper = _by_region(partition, *rows)
    made_for = inclusion.dynamics_hash or system.dynamics.hash
    atoms = any(law.has_atoms for law in system.noise.laws)
    return Kernel(partition, starts, targets, lower, upper, made_for, system.noise.hash, atoms)


def _inclusion(system: System, grid: Grid | None, execution: Execution) -> Inclusion:
    if isinstance(system.dynamics, Dynamics):
        if grid is None:
            raise InputError("a kernel needs cells: give a grid, such as Grid.uniform(safe, [20, 20])")
        return compute_bounds(system.dynamics, grid, execution=execution)
    return system.dynamics if grid is None else system.dynamics.on(grid, execution)


def _sources(inclusion: Inclusion, cells: slice) -> tuple[Floats, Floats, Floats]:
    """``A``, ``b`` and the boxes, each as ``[cell, branch, ...]``. A cell with fewer branches repeats its last."""
    sources = [array[cells, None] for array in (inclusion.A, inclusion.b, inclusion.partition.regions)]
    if (branches := inclusion.branches) is not None:
        ends = np.searchsorted(branches.region, np.arange(cells.start, cells.stop + 1))
        several, most = np.diff(ends) > 0, max(1, np.diff(ends).max())
        chosen = np.minimum(ends[:-1, None] + np.arange(most), ends[1:, None] - 1)[several]
        sources = [np.repeat(array, most, axis=1) for array in sources]
        for array, by_branch in zip(sources, (branches.A, branches.b, branches.boxes), strict=True):
            array[several] = by_branch[chosen]
    return sources[0], sources[1], sources[2]


def _images(A: Floats, b: Floats, regions: Floats, splits: int) -> tuple[Floats, Floats]:
    """``[cell, part, y]`` twice: a box around the image of each part of each cell."""
    dim = regions.shape[2]
    edges = np.linspace(regions[:, 0], regions[:, 1], splits + 1, axis=1)
    index = np.indices([splits] * dim).reshape(dim, -1).T
    parts = np.stack([edges[:, index + side, np.arange(dim)] for side in (0, 1)], axis=2)
    with np.errstate(over="ignore", invalid="ignore"):
        least, most = image_boxes(A[:, None], b[:, None], parts)
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def _bands(grid: Grid, noise: Axes, least: Floats, most: Floats) -> tuple[Ints, Ints]:
    """``[cell, axis]`` twice: the intervals within reach. A cell with no finite image reaches none."""
    if isinstance(noise, GaussianAxes):
        below, above = -noise.radius(PRUNE), noise.radius(PRUNE)
    else:
        below, above = noise.reach(PRUNE, np.abs(grid.box.corners).max(axis=0))
    first = [np.searchsorted(edges[1:-1], least[:, 0, d] + below[d], "left") for d, edges in enumerate(grid.edges)]
    last = [np.searchsorted(edges[1:-1], most[:, 0, d] + above[d], "right") for d, edges in enumerate(grid.edges)]
    start, stop = np.stack(first, axis=1), np.stack(last, axis=1) + 1
    return start, np.where(np.isfinite(most - least).all(axis=2), np.maximum(start + 1, stop), start)


@np.errstate(over="ignore", invalid="ignore")
def _rows(
    grid: Grid, noise: Axes, sources: tuple[Floats, Floats, Floats], bands: tuple[Ints, Ints], splits: int
) -> Arrays:
    """The rows of some cells, with the grid's cells as targets."""
    from .products import fill_rows

    (first, stop), (A, b, boxes) = bands, (array.reshape(-1, *array.shape[2:]) for array in sources)
    least, most = (ends.reshape(len(first), -1, grid.dim) for ends in _images(A, b, boxes, splits))
    widths = stop - first
    masses = np.zeros((2, len(first), grid.dim, max(1, widths.max()), least.shape[1]))
    stay = np.zeros((2, *least.shape[:2]))  # logarithms of bounds on staying in the box, and in the band
    for d, edges in enumerate(grid.edges):
        band = edges[np.minimum(first[:, d, None] + np.arange(widths[:, d].max() + 1), edges.size - 1)]
        ranges = noise.mass_range(d, band[:, None], least[..., d, None], most[..., d, None])
        masses[:, :, d, : band.shape[1] - 1] = np.swapaxes(ranges, 2, 3)
        from_box = noise.escape_range(d, edges[0], edges[-1], least[..., d], most[..., d])[0]
        ends = edges[first[:, d], None], edges[stop[:, d], None]
        with np.errstate(divide="ignore"):
            stay += np.log1p(-np.stack([from_box, noise.escape_range(d, *ends, least[..., d], most[..., d])[1]]))
    escape = -np.expm1(stay)
    unsafe = np.stack([escape[0].min(axis=1) * (1 - 256 * EPS), escape[1].max(axis=1) * (1 + 256 * EPS)], axis=1)
    unsafe[(widths == 0).any(axis=1)] = 1.0  # nothing is known of the cell, so it is given up

    room = int((widths.prod(axis=1) + 1).sum())
    lengths, targets, bounds = np.empty(len(first), np.int64), np.empty(room, np.int32), np.empty((2, room))
    work = np.empty(grid.dim, np.int64), np.empty((2, least.shape[1]))
    prune = 0.0 if isinstance(noise, LawAxes) and noise.is_bounded else PRUNE
    used = fill_rows((masses, first, widths, unsafe), np.array(grid.shape), prune, work, (lengths, targets, bounds))
    if not prune:  # a product may have underflowed
        bounds[1, :used] += TINY * (targets[:used] < grid.size)
    return {"lengths": lengths, "targets": targets[:used], "lower": bounds[0, :used], "upper": bounds[1, :used]}


def _joined(chunks: Iterator[Arrays], room: int) -> tuple[Ints, np.ndarray, Floats, Floats]:
    """Each chunk is copied while the next ones are computed. Room that stays unused is never touched."""
    joined: dict[str, np.ndarray] = {
        "targets": np.empty(room, np.int32),
        "lower": np.empty(room),
        "upper": np.empty(room),
    }
    lengths, used = [np.zeros(1, np.int64)], 0
    for chunk in chunks:
        for name, array in joined.items():
            array[used : used + chunk[name].size] = chunk[name]
        lengths.append(chunk["lengths"])
        used += chunk["targets"].size
    return np.cumsum(np.concatenate(lengths)), joined["targets"][:used], joined["lower"][:used], joined["upper"][:used]


def _by_region(
    partition: Partition, starts: Ints, targets: np.ndarray, lower: Floats, upper: Floats
) -> tuple[Ints, np.ndarray, Floats, Floats]:
    """Renumber the targets from grid cells to regions, adding up the cells that share a region."""
    owner = np.append(partition.owner, np.int32(partition.size))
    if np.array_equal(owner, np.arange(owner.size)):
        return starts, targets, lower, upper
    from scipy.sparse import csr_array

    rows = csr_array((lower + 1j * upper, owner[targets], starts), shape=(partition.size, partition.size + 1))
    rows.sum_duplicates()
    rounding = (np.bincount(owner).max() - 1) * 2 * EPS
    lower, upper = rows.data.real * (1 - rounding), np.minimum(rows.data.imag * (1 + rounding), 1.0)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int32), lower, upper
