"""Loops over vectors, written so that they compile to fast code without a licence to reorder sums."""

from nnsbf.models.arrays import Floats, Ints

from .compiled import compiled


@compiled
def add(total: Floats, factor: float, row: Floats) -> None:
    """``total += factor · row``, as far as the row goes."""
    for k in range(row.size):
        total[k] += factor * row[k]


@compiled
def add_rows(total: Floats, weights: Floats, chosen: Ints, factors: Floats, count: int) -> None:
    """``total += Σ factors[i] · weights[chosen[i]]``, for rows of the length of ``total``."""
    size, whole = total.size, count - count % 4
    for i in range(0, whole, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        first, second = weights[chosen[i] * size :], weights[chosen[i + 1] * size :]
        third, fourth = weights[chosen[i + 2] * size :], weights[chosen[i + 3] * size :]
        for k in range(size):
            total[k] += (a * first[k] + b * second[k]) + (c * third[k] + d * fourth[k])
    for i in range(whole, count):
        a, first = factors[i], weights[chosen[i] * size :]
        for k in range(size):
            total[k] += a * first[k]


@compiled
def dot(left: Floats, right: Floats) -> float:
    a = b = 0.0
    for k in range(left.size // 2):
        a, b = a + left[2 * k] * right[2 * k], b + left[2 * k + 1] * right[2 * k + 1]
    return a + b + (left[left.size - 1] * right[left.size - 1] if left.size % 2 else 0.0)


@compiled
def length(row: Floats) -> float:
    """``Σ |row|``."""
    a = b = c = d = 0.0
    for k in range(row.size // 4):
        a, b = a + abs(row[4 * k]), b + abs(row[4 * k + 1])
        c, d = c + abs(row[4 * k + 2]), d + abs(row[4 * k + 3])
    for k in range(row.size - row.size % 4, row.size):
        a += abs(row[k])
    return (a + b) + (c + d)
