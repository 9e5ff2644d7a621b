"""The conditions on a barrier, each in local variables t that range over a subset of ``[−1, 1]ᵛ``:

    sign · B(here(t)) − E[B(image(t) + w)] + level ≥ 0   wherever every weight h(t) ≥ 0.

B takes the state scaled so that the domain is ``[−1, 1]ⁿ``. Only a step has the expectation. Only a face has an
unbounded set. Every coefficient here is computed exactly and rounded once.
"""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.noise import Noise

from . import basis
from .dynamics import change_basis, combine, degree_of, expand
from .regions import Pieces, Regions

_exact = np.frompyfunc(Fraction, 1, 1)
_BATCH = 4_000_000  # numbers in the composed basis of one batch of conditions


class Kind(IntEnum):
    """The codes are stored in certificates."""

    FLOOR = 0
    FACE = 1
    OBSTACLE = 2
    UNBOUNDED = 3
    INITIAL = 4
    STEP = 5


@dataclass(frozen=True, eq=False)
class Family:
    """Conditions of one kind and shape. The first axis of each array numbers them.

    ``here[:, x]``, ``image[:, x]`` and ``weights[:, h]`` are polynomials in t, of degree 1, ``growth`` and 2.
    ``here`` is None for the identity.
    """

    kind: Kind
    keys: Ints
    variables: int
    weights: Floats
    here: Floats | None = None
    image: Floats | None = None
    growth: int = 1

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, chosen: Any) -> Family:
        here, image = (None if part is None else part[chosen] for part in (self.here, self.image))
        return dataclasses.replace(self, keys=self.keys[chosen], weights=self.weights[chosen], here=here, image=image)

    @property
    def names(self) -> list[tuple[int, ...]]:
        """``(kind, source, piece)``."""
        return [(int(self.kind), *key) for key in self.keys.tolist()]

    @property
    def sign(self) -> int:
        return -1 if self.kind is Kind.INITIAL else 1

    @property
    def level(self) -> Floats:
        """What is added to the polynomial before it must be at least 0, as the coefficients of η, β and 1."""
        unsafe = self.kind in (Kind.FACE, Kind.OBSTACLE, Kind.UNBOUNDED)
        return np.array([self.kind is Kind.INITIAL, self.kind is Kind.STEP, -int(unsafe)], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Conditions:
    """All that a barrier of one degree must satisfy. ``smoothing`` maps B's coefficients to those of E B(· + w)."""

    domain: Floats
    degree: int
    multiplier_degree: int
    horizon: int
    smoothing: Floats
    families: tuple[Family, ...]

    @classmethod
    def of(cls, system: System, regions: Regions, degree: int, multiplier_degree: int, horizon: int) -> Conditions:
        domain, dim = regions.domain, system.dim
        families = [_boxes(Kind.FLOOR, {(0, 0): domain}, domain), *(_faces(axis, dim) for axis in range(dim))]
        sets = {Kind.OBSTACLE: regions.obstacles, Kind.UNBOUNDED: regions.unbounded, Kind.INITIAL: regions.initial}
        families += [_boxes(kind, pieces, domain) for kind, pieces in sets.items() if pieces]
        if isinstance(system.dynamics, Dynamics):
            families += _polynomial_steps(system.dynamics, regions.steps, domain)
        elif regions.steps:
            families.append(_inclusion_steps(system.dynamics, regions.steps, domain))
        alphas = basis.exponents(dim, degree)
        smoothing = np.ones((len(alphas), len(alphas)))
        for axis, radius in enumerate(_frame(domain)[1]):
            moments = [moment / radius**k for k, moment in enumerate(_moments(system.noise, axis, degree))]
            smoothing *= basis.smoothing(moments)[np.ix_(alphas[:, axis], alphas[:, axis])]
        return cls(domain, degree, multiplier_degree, horizon, smoothing, tuple(families))

    @property
    def dim(self) -> int:
        return self.domain.shape[1]

    def order(self, family: Family) -> int:
        """Half the degree of the family's sums of squares."""
        if family.kind is Kind.FACE:
            return self.degree // 2
        return (self.degree * (family.growth - 1) + self.multiplier_degree) // 2 + 1

    def batches(self, family: Family) -> Iterator[slice]:
        """Runs of conditions that are small enough to expand together."""
        size = max(1, _BATCH // (len(self.smoothing) * basis.count(family.variables, 2 * self.order(family))))
        return (slice(start, start + size) for start in range(0, len(family), size))


def _moments(noise: Noise, axis: int, degree: int) -> list[Fraction]:
    """Of what is added to one state, with its mean."""
    centred, mean = noise.laws[axis].moments(degree), Fraction(noise.mean[axis])
    assert centred is not None
    return [Fraction(sum(math.comb(k, j) * centred[k - j] * mean**j for j in range(k + 1))) for k in range(degree + 1)]


def _frame(boxes: Floats) -> tuple[Any, Any]:
    """The exact centres and half-widths."""
    low, high = _exact(boxes[..., 0, :]), _exact(boxes[..., 1, :])
    return (low + high) / 2, (high - low) / 2


def _squares(variables: int) -> Ints:
    """The position of each ``T_2(t_i) = 2 t_i² − 1``."""
    return basis.position(2 * np.eye(variables, dtype=np.int64))


def _faces(axis: int, dim: int) -> Family:
    """The half-spaces ``−t ≥ 1`` and ``t ≥ 1``."""
    weights = np.zeros((2, 1, basis.count(dim, 2)))
    weights[:, 0, 0], weights[:, 0, 1 + axis] = -1, (-1, 1)
    return Family(Kind.FACE, np.array([[axis, 0], [axis, 1]]), dim, weights)


def _boxes(kind: Kind, pieces: Pieces, domain: Floats, variables: int | None = None) -> Family:
    """The first n variables run over a box, and each variable has the weight ``1 − t²``."""
    boxes, dim = np.array(list(pieces.values())), domain.shape[1]
    variables = variables or dim
    weights = np.zeros((len(boxes), variables, basis.count(variables, 2)))
    weights[:, :, 0], weights[:, np.arange(variables), _squares(variables)] = 0.5, -0.5
    if variables == dim and (boxes == domain).all():
        return Family(kind, np.array(list(pieces)), variables, weights)
    (centres, radii), (origin, unit) = _frame(boxes), _frame(domain)
    here = np.zeros((len(boxes), dim, 1 + variables))
    here[:, :, 0] = basis.rounded((centres - origin) / unit)
    here[:, np.arange(dim), 1 + np.arange(dim)] = basis.rounded(radii / unit)
    return Family(kind, np.array(list(pieces)), variables, weights, here)


def _polynomial_steps(dynamics: Dynamics, steps: Pieces, domain: Floats) -> Iterator[Family]:
    """One family for each degree among the modes."""
    dim, degrees = dynamics.dim, [degree_of(mode.graph) or 1 for mode in dynamics.modes]
    constant, *linear = map(tuple, basis.exponents(dim, 1).tolist())
    origin, unit = _frame(domain)
    by_degree: dict[int, Pieces] = defaultdict(dict)
    for key, box in steps.items():
        by_degree[degrees[key[0]]][key] = box
    for growth, pieces in by_degree.items():
        image, tables = np.zeros((len(pieces), dim, basis.count(dim, growth))), [basis.monomials(growth)] * dim
        for row, ((mode, _), box) in enumerate(pieces.items()):
            state = [{constant: centre, t: radius} for t, centre, radius in zip(linear, *_frame(box), strict=True)]
            for axis, output in enumerate(expand(dynamics.modes[mode].graph, state)):
                scaled = combine([(1 / unit[axis], output), (-1 / unit[axis], {constant: origin[axis]})])
                terms = change_basis(scaled, tables)
                places = basis.position(np.array(list(terms), dtype=np.int64).reshape(-1, dim))
                image[row, axis, places] = basis.rounded(list(terms.values()))
        yield dataclasses.replace(_boxes(Kind.STEP, pieces, domain), image=image, growth=growth)


def _inclusion_steps(inclusion: Inclusion, steps: Pieces, domain: Floats) -> Family:
    """Output i is ``middle(t) + r · t_{n+i}``, with the weight ``(gap(t) / r)² − t_{n+i}²``.

    ``middle ± gap`` are the cell's affine bounds, and r is the norm of ``gap``. Where r is 0 the weight is ``1 − t²``.
    """
    dim = inclusion.dim
    family, axes = _boxes(Kind.STEP, steps, domain, 2 * dim), np.arange(dim)
    image, origin, unit = np.zeros((len(family), dim, 1 + 2 * dim)), *_frame(domain)
    left, right = np.triu_indices(1 + dim, 1)
    alphas = basis.exponents(2 * dim, 1)
    mixed, squares = basis.position(alphas[left] + alphas[right]), _squares(2 * dim)
    for row, ((cell, _), box) in enumerate(steps.items()):
        (centre, radius), A = _frame(box), _exact(inclusion.A[cell])
        lower, upper = np.concatenate([(A @ centre + _exact(inclusion.b[cell]))[..., None], A * radius], axis=-1)
        middle, gap = (upper + lower) / 2, (upper - lower) / 2
        middle[:, 0] -= origin
        reach = np.abs(gap).sum(axis=1)
        image[row, :, : 1 + dim] = basis.rounded(middle / unit[:, None])
        image[row, axes, 1 + dim + axes] = basis.rounded(reach / unit)
        for axis in np.flatnonzero(reach):
            shape, weight = gap[axis] / reach[axis], family.weights[row, dim + axis]
            halves = shape**2 / 2
            weight[0] = float(halves.sum() + halves[0] - Fraction(1, 2))
            weight[squares[:dim]], weight[mixed] = halves[1:], 2 * shape[left] * shape[right]
    return dataclasses.replace(family, image=image)
