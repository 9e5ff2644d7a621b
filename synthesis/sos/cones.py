"""The interior-point method's state for a group of conditions, and the linear algebra on it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from nnsbf.models.arrays import Floats, Ints

from . import basis
from .program import Group, Shape
from .symmetry import Reflections

_CACHE_SIZE = 100_000  # numbers that stay in the processor's cache while a Schur complement is summed
_LEAST_PIVOT = 1e-11  # of a Cholesky factorisation, relative to the diagonal


class Reflectors:
    """The QR decomposition of a tall matrix, which it may overwrite. Q stays a product of reflections."""

    def __init__(self, matrix: Floats) -> None:
        self._height, size = matrix.shape
        self._factors = lapack.dgeqrt(min(64, size), matrix, overwrite_a=True)[:2]
        self.upper = np.triu(self._factors[0][:size])

    def project(self, vector: Floats) -> Floats:
        """``Qᵀ vector``."""
        return np.asarray(lapack.dgemqrt(*self._factors, vector[:, None], trans="T")[0][: len(self.upper), 0])

    def expand(self, vector: Floats) -> Floats:
        """``Q vector``."""
        padded = np.zeros((self._height, 1))
        padded[: vector.size, 0] = vector
        return np.asarray(lapack.dgemqrt(*self._factors, padded)[0][:, 0])


class Block:
    """Gram matrices ``[condition, h]`` of one size, whose term at a point is ``weight · vᵀ X v``."""

    def __init__(self, vectors: Floats, weights: Floats) -> None:
        """``vectors[point, basis]`` and ``weights[condition, h, point]``."""
        size = vectors.shape[1]
        self.vectors, self.weights = vectors, weights
        self.scaling = np.broadcast_to(np.eye(size), (*weights.shape[:2], size, size))
        self.spectrum = np.ones((*weights.shape[:2], size))
        self.scaled = vectors @ self.scaling
        first, second = np.triu_indices(size)
        self.triangle = first, second, np.where(first == second, 1, np.sqrt(2))

    @property
    def diagonal(self) -> Floats:
        """Λ, which is both X and Z after scaling."""
        return self.spectrum[..., None] * np.eye(self.spectrum.shape[-1])

    @property
    def root(self) -> Floats:
        return self.scaling * np.sqrt(self.spectrum)[..., None, :]

    @property
    def identity(self) -> Floats:
        """``Z = I``, scaled."""
        return self.scaling.mT @ self.scaling

    def apply(self, X: Floats) -> Floats:
        """``A(X)`` for a scaled X: ``[condition, point]``."""
        return np.asarray((np.vecdot(self.scaled @ X, self.scaled) * self.weights).sum(axis=1))

    def adjoint(self, y: Floats) -> Floats:
        """``A*(y)``, scaled."""
        result = self.scaled.mT @ (self.scaled * (self.weights * y[:, None])[..., None])
        return (result + result.mT) / 2

    def schur(self, conditions: Ints) -> Floats:
        """This block's part of ``A A*``: ``[condition, point, point]``."""
        total = np.zeros((len(conditions), len(self.vectors), len(self.vectors)))
        term = np.empty_like(total)
        for h in range(self.weights.shape[1]):
            scaled, weights = self.scaled[conditions, h], self.weights[conditions, h]
            np.square(np.matmul(scaled, scaled.mT.copy(), out=term), out=term)
            term *= weights[:, None]
            term *= weights[..., None]
            total += term
        return total

    def write_packed(self, condition: int, out: Floats) -> None:
        """A as a matrix ``[point, entry]``, for the entries of `triangle` in each Gram matrix."""
        start, size = 0, self.vectors.shape[1]
        for scaled, weights in zip(self.scaled[condition], self.weights[condition], strict=True):
            weighted = scaled * (np.sqrt(2) * weights[:, None])
            for row in range(size):
                np.multiply(scaled[:, row:], weighted[:, row, None], out=out[:, start : start + size - row])
                out[:, start] /= np.sqrt(2)
                start += size - row

    def room(self, move: Floats) -> float:
        """The largest multiple of the move that keeps ``Λ + move`` semidefinite."""
        scale = self.spectrum**-0.5
        least = float(np.linalg.eigvalsh(move * scale[..., None] * scale[..., None, :]).min())
        return -1 / least if least < 0 else np.inf

    def corrector(self, target: float, X: Floats, Z: Floats) -> Floats:
        """``ΔX + ΔZ`` that aims at ``X Z = target · I``, given the second-order term of a predicted step."""
        second = X @ Z
        wanted = 2 * target * np.eye(X.shape[-1]) - second - second.mT
        return np.asarray(wanted / (self.spectrum[..., None] + self.spectrum[..., None, :]) - self.diagonal)

    def move(self, X: Floats, Z: Floats) -> None:
        primal, dual = np.linalg.cholesky(self.diagonal + X), np.linalg.cholesky(self.diagonal + Z)
        _, self.spectrum, turn = np.linalg.svd(dual.mT @ primal)
        self.scaling = self.scaling @ (primal @ turn.mT / np.sqrt(self.spectrum)[..., None, :])
        self.scaled = self.vectors @ self.scaling


class Cone:
    """Conditions ``Σ blocks = linear · z + constant``, by their values ``[condition, point]``, and their duals y."""

    def __init__(self, blocks: list[Block], linear: Floats, constant: Floats) -> None:
        self.blocks, self.linear, self.constant = blocks, linear, constant
        self.y: Floats = np.zeros(constant.shape)
        self._lower = np.empty((*constant.shape, constant.shape[1]))
        self._delicate = np.zeros(len(constant), dtype=bool)
        self._turns: dict[int, Reflectors] = {}
        self._starts = np.cumsum([0, *(block.weights.shape[1] * block.triangle[0].size for block in blocks)])

    @classmethod
    def of_group(cls, group: Group) -> Cone:
        shape = group.shape
        table = _sampled_basis(shape.variables, shape.order, shape.reflections)
        weights = group.weights @ table[:, : group.weights.shape[2]].T
        blocks = [
            Block(table[:, members], weights if weighted else np.ones_like(weights[:, :1]))
            for weighted, members in shape.blocks
        ]
        return cls(blocks, table[:, shape.terms] @ group.linear, group.constant @ table[:, shape.terms].T)

    @classmethod
    def of_rows(cls, rows: Floats) -> Cone:
        """An inequality is a condition with one point and a Gram matrix of one entry."""
        return cls([Block(np.ones((1, 1)), np.ones((len(rows), 1, 1)))], rows[:, None, :-1], rows[:, -1:])

    def residual(self, z: Floats) -> Floats:
        return np.asarray(self.linear @ z + self.constant - sum(block.apply(block.diagonal) for block in self.blocks))

    def pull(self, y: Floats) -> Floats:
        """``Cᵀ y``."""
        return np.asarray(np.tensordot(y, self.linear, 2))

    def factor(self) -> None:
        """The Cholesky factor of each condition's Schur complement ``A A*``.

        Forming that product squares the condition number. Once this costs a condition too many digits, its factor
        comes from a QR decomposition of ``A*``, which is several times slower.
        """
        batch = max(1, _CACHE_SIZE // self.y.shape[1] ** 2)
        quick = np.flatnonzero(~self._delicate)
        for start in range(0, quick.size, batch):
            part = quick[start : start + batch]
            total = sum(block.schur(part) for block in self.blocks)
            try:
                self._lower[part] = lower = np.linalg.cholesky(total)
                pivots = np.einsum("kii->ki", lower) ** 2 / np.einsum("kii->ki", total)
                self._delicate[part] = pivots.min(axis=1) < _LEAST_PIVOT
            except np.linalg.LinAlgError:
                self._delicate[part] = True
        for condition in np.flatnonzero(self._delicate).tolist():
            columns = np.empty((self.y.shape[1], self._starts[-1]))
            for block, start, stop in zip(self.blocks, self._starts, self._starts[1:], strict=False):
                block.write_packed(condition, columns[:, start:stop])
            self._turns[condition] = Reflectors(columns.T)
            self._lower[condition] = self._turns[condition].upper.T

    def lift(self, half: Floats) -> tuple[Floats, list[Floats]]:
        """``y = L⁻ᵀ half`` and each block's ``A*(y)``. Where there is a Q, it gives the latter without cancellation."""
        y = self.divide(half[..., None], transposed=True)[..., 0]
        moves = [block.adjoint(y) for block in self.blocks]
        for condition, turn in self._turns.items():
            parts = np.split(turn.expand(half[condition]), self._starts[1:-1])
            for block, move, part in zip(self.blocks, moves, parts, strict=True):
                first, second, shares = block.triangle
                move[condition][:, first, second] = move[condition][:, second, first] = (
                    part.reshape(-1, shares.size) / shares
                )
        return y, moves

    def divide(self, right: Floats, transposed: bool = False) -> Floats:
        """``L⁻¹ right`` or ``L⁻ᵀ right`` for ``right[condition, point, column]``, with L from `factor`."""
        if right.shape[1] == 1:
            return right / self._lower
        pairs = zip(self._lower, right, strict=True)
        return np.array([lapack.dtrtrs(lower.T, part, trans=int(not transposed))[0] for lower, part in pairs])


@lru_cache(maxsize=8)
def _sampled_basis(variables: int, order: int, reflections: Reflections) -> Floats:
    """``[point, basis]`` at points where interpolation is well conditioned: those that pivoting picks from a cloud."""
    terms = Shape(variables, order, reflections).terms
    cloud = np.cos(np.pi * np.random.default_rng(0).random((4 * terms.size + 50, variables)))
    table = basis.values(cloud, 2 * order)
    chosen = np.arange(len(cloud))
    for row, pivot in enumerate(lapack.dgetrf(table[:, terms])[1]):
        chosen[[row, pivot]] = chosen[[pivot, row]]
    return table[chosen[: terms.size]]
