"""The inner loop of stage 2: multiply the axes' masses into sparse rows."""

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints


@compiled
def fill_rows(
    cells: tuple[Floats, Ints, Ints, Floats],
    shape: Ints,
    prune: float,
    work: tuple[Ints, Floats],
    rows: tuple[Ints, np.ndarray, Floats],
) -> int:
    """Returns the number of entries written.

    ``cells`` is ``masses[dir, cell, axis, interval, part]``, each band's first interval and width
    ``[cell, axis]``, and ``unsafe[cell, dir]``. ``rows`` is lengths, targets and ``bounds[dir, entry]``.
    """
    masses, first, widths, unsafe = cells
    index, outer = work
    lengths, targets, bounds = rows
    last, parts, rounding = shape.size - 1, masses.shape[4], (shape.size + 2) * EPS
    used = 0
    for cell in range(len(first)):
        begin, pruned, lines, size = used, 0.0, 1, shape[last]
        for d in range(last):
            lines, size, index[d] = lines * widths[cell, d], size * shape[d], 0
        for _ in range(lines):
            target = 0
            for part in range(parts):
                outer[0, part], outer[1, part] = 1 - rounding, 1 + rounding
            for d in range(last):
                target = (target + first[cell, d] + index[d]) * shape[d + 1]
                for part in range(parts):
                    outer[0, part] *= masses[0, cell, d, index[d], part]
                    outer[1, part] *= masses[1, cell, d, index[d], part]
            for j in range(widths[cell, last]):
                lower, upper = 1.0, 0.0
                for part in range(parts):
                    lower = min(lower, outer[0, part] * masses[0, cell, last, j, part])
                    upper = max(upper, outer[1, part] * masses[1, cell, last, j, part])
                if upper < prune:
                    pruned += upper + TINY
                    continue
                targets[used] = target + first[cell, last] + j
                bounds[0, used], bounds[1, used] = max(lower - TINY, 0.0), min(upper, 1.0)
                used += 1
            for d in range(last - 1, -1, -1):
                index[d] = index[d] + 1 if index[d] + 1 < widths[cell, d] else 0
                if index[d]:
                    break
        targets[used], bounds[0, used] = size, unsafe[cell, 0]
        bounds[1, used] = min(unsafe[cell, 1] + pruned * (1 + 1e-6), 1.0)
        used += 1
        lengths[cell] = used - begin
    return used
