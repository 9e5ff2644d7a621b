"""Padding, convolution and pooling of ``[batch, channel, *space]`` values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsbf.models.arrays import Ints

from .builder import check_size, maximum
from .layers import Value, check_constant_size, fold, matmul, move, reshape, total


def pad(x: Value, widths: Sequence[tuple[int, int]], mode: Any = "constant", fill: Value = 0.0) -> Value:
    """As `numpy.pad`; a negative width crops."""
    check_size([n + max(before, 0) + max(after, 0) for n, (before, after) in zip(x.shape, widths, strict=True)])
    x = x[tuple(slice(max(-a, 0), n - max(-b, 0)) for n, (a, b) in zip(x.shape, widths, strict=True))]
    grow = [(max(before, 0), max(after, 0)) for before, after in widths]
    if mode != "constant":
        return move(lambda a: np.pad(a, grow, mode), x)
    return move(lambda a, c: np.pad(a, grow, constant_values=np.asarray(c).item()), x, fill)


@dataclass(frozen=True)
class Window:
    """A sliding window. Each field has an entry for each spatial axis."""

    kernel: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    before: Sequence[int]
    after: Sequence[int]
    ceil: bool = False

    def taps(self, space: Sequence[int]) -> tuple[Ints, Ints]:
        """``[*positions, tap]``: the flat index read, or −1 off the edge; and the taps within the padding."""
        rank = len(space)
        fields = zip(space, self.kernel, self.strides, self.dilations, self.before, self.after, strict=True)
        flat, inside, padded = np.zeros((), np.int64), np.ones((), bool), np.ones((), bool)
        for axis, (n, kernel, stride, dilation, before, after) in enumerate(fields):
            room = n + before + after - (kernel - 1) * dilation - 1
            count = (-(-room // stride) if self.ceil else room // stride) + 1
            if self.ceil and (count - 1) * stride >= n + before:
                count -= 1
            if min(count, kernel, stride, dilation) < 1:
                raise ValueError(f"a window of {list(self.kernel)} does not fit shape {list(space)}")
            check_constant_size([flat.size, count, kernel])
            shape = [1] * (2 * rank)
            shape[axis], shape[rank + axis] = count, kernel
            at = (np.arange(count)[:, None] * stride + np.arange(kernel) * dilation - before).reshape(shape)
            flat, inside, padded = flat * n + at, inside & (at >= 0) & (at < n), padded & (at < n + after)
        merged = (*flat.shape[:rank], -1)
        return np.where(inside, flat, -1).reshape(merged), padded.reshape(merged).sum(axis=-1)


def _patches(x: Value, taps: Ints) -> Value:
    """``[batch, channel, *positions, tap]``, with zero off the edge."""
    check_constant_size((*x.shape[:2], taps.size))
    flat = reshape(x, (*x.shape[:2], -1))
    return (pad(flat, [(0, 0), (0, 0), (0, 1)]) if (taps < 0).any() else flat)[:, :, taps]


def convolve(x: Value, weight: Value, window: Window, groups: int = 1) -> Value:
    """Cross-correlation with ``weight[out, in / groups, *kernel]``."""
    if x.shape[1] != weight.shape[1] * groups or weight.shape[0] % groups:
        raise ValueError(f"a convolution of {weight.shape[1] * groups} channels is given shape {list(x.shape)}")
    patches = move(lambda a: np.moveaxis(a, 1, -2), _patches(x, window.taps(x.shape[2:])[0]))
    patches = reshape(patches, (*patches.shape[:-2], groups, -1))
    filters = reshape(weight, (groups, weight.shape[0] // groups, -1))
    parts = [matmul(patches[..., g, :], move(np.transpose, filters[g])) for g in range(groups)]
    return move(lambda *each: np.moveaxis(np.concatenate(each, axis=-1), -1, 1), *parts)


def convolve_transposed(x: Value, weight: Value, window: Window, groups: int, extra: Sequence[int]) -> Value:
    """The adjoint of `convolve`: a convolution with the mirrored filters, of the input spread out by zeros."""
    rank = len(window.kernel)
    spread = [(n - 1) * stride + 1 for n, stride in zip(x.shape[2:], window.strides, strict=True)]
    check_size((*x.shape[:2], *spread))

    def interleave(a: Any, zero: Any) -> Any:
        result = np.full((*a.shape[:2], *spread), zero)
        result[:, :, *(slice(None, None, stride) for stride in window.strides)] = a
        return result

    def mirror(w: Any) -> Any:
        swapped = w.reshape(groups, -1, *w.shape[1:]).swapaxes(1, 2)
        return np.flip(swapped.reshape(-1, *swapped.shape[2:]), tuple(range(2, 2 + rank)))

    reach = (np.array(window.kernel) - 1) * window.dilations
    before, after = (reach - window.before).tolist(), (reach - window.after + extra).tolist()
    plain = Window(window.kernel, [1] * rank, window.dilations, before, after)
    return convolve(move(interleave, x, 0.0), move(mirror, weight), plain, groups)


def average_pool(x: Value, window: Window, count_padding: bool) -> Value:
    taps, padded = window.taps(x.shape[2:])
    return total(_patches(x, taps), [-1]) / (padded if count_padding else (taps >= 0).sum(axis=-1))


def max_pool(x: Value, window: Window) -> Value:
    taps = window.taps(x.shape[2:])[0]
    return fold(maximum, _patches(x, np.where(taps < 0, taps.max(axis=-1, keepdims=True), taps)), [-1])
