"""Stand in for an environment's random generators, so that each draw is ours to choose.

A draw is chosen by its *share*: the probability of a smaller value. Two laws are equal exactly if they give the same
value for every share, so a step that agrees at common shares agrees in law.
"""

from __future__ import annotations

import math
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any

import numpy as np

from .attributes import layers

Draw = Callable[..., Any]
"""Gives one value of a law, from the arguments that `quantile` takes after the share."""

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_NORMAL = NormalDist()


def quantile(share: float, kind: str, *parameters: Any) -> Any:
    """The parameters are a centre and a scale, the ends of a range, or values and their weights."""
    first, second, *ends = parameters
    nearer, side = min(share, 1 - share), math.copysign(1.0, share - 0.5)
    match kind:
        case "normal":
            return first + second * _NORMAL.inv_cdf(share)
        case "truncated_normal":
            low, high = (_NORMAL.cdf((end - first) / second) for end in ends)
            return first + second * _NORMAL.inv_cdf(low + share * (high - low))
        case "laplace":
            return first - second * side * math.log(2 * nearer)
        case "triangular":
            return (first + second) / 2 + side * (second - first) / 2 * (1 - math.sqrt(2 * nearer))
        case "discrete":
            order = np.argsort(first, kind="stable")
            below = np.cumsum(np.asarray(second, dtype=float)[order])
            return first[order[np.searchsorted(below, share * below[-1] * (1 - 1e-12))]]
    return first + (second - first) * share


class StandIn(np.random.Generator):
    """The methods of numpy's generators, old and new, whose laws a problem can state. The others draw as usual."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(np.random.PCG64(0))
        self._draw = draw

    def _each(self, kind: str, size: Any, *parameters: Any) -> Any:
        if size is None and all(isinstance(parameter, float | int) for parameter in parameters):
            return self._draw(kind, *parameters)
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        columns = [np.broadcast_to(parameter, shape).ravel().tolist() for parameter in parameters]
        return _arranged([self._draw(kind, *arguments) for arguments in zip(*columns, strict=True)], shape)

    def _pick(self, values: Sequence[Any], weights: Any, size: Any) -> Any:
        weights = [1 / len(values)] * len(values) if weights is None else list(weights)
        shape = () if size is None else size
        return _arranged([self._draw("discrete", list(values), weights) for _ in range(int(np.prod(shape)))], shape)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each("normal", size, loc, scale)

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return self.normal(size=size)

    def randn(self, *shape: int) -> Any:
        return self.normal(size=shape)

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, *_: Any, **__: Any) -> Any:
        from nnsbf.models.noise.covariance import factorise

        factor, stds = factorise(np.asarray(cov, dtype=float))  # as for a problem's own covariance
        return mean + self.normal(0.0, stds, (*np.atleast_1d(size or ()).astype(int), len(stds))) @ factor.T

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each("laplace", size, loc, scale)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each("uniform", size, low, high)

    def random(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return self.uniform(size=size)

    def random_sample(self, size: Any = None) -> Any:
        return self.uniform(size=size)

    def rand(self, *shape: int) -> Any:
        return self.uniform(size=shape)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        low, peak, high = (np.asarray(value, dtype=float) for value in (left, mode, right))
        if not np.allclose(peak - low, high - peak, rtol=1e-12, atol=0):
            return super().triangular(left, mode, right, size)
        return self._each("triangular", size, left, right)

    def integers(self, low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False) -> Any:
        if np.ndim(low) or np.ndim(high) or abs(low if high is None else high - low) > 10_000:
            return super().integers(low, high, size, endpoint=endpoint)
        return self._pick(range(low + endpoint) if high is None else range(low, high + endpoint), None, size)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = None) -> Any:
        return self.integers(low, high, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if np.ndim(n) or np.ndim(p) or n != 1:
            return super().binomial(n, p, size)
        return self._pick([0, 1], [1 - p, p], size)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *_: Any, **__: Any) -> Any:
        if not replace:
            return super().choice(a, size, replace, p)
        options = np.arange(a) if np.ndim(a) == 0 else np.asarray(a)
        if options.ndim == 1 and options.dtype.kind in "fiuO":
            return self._pick(options.tolist(), p, size)
        return options[self._pick(range(len(options)), p, size)]

    def seed(self, *_: Any) -> None:
        """The draws stay ours."""


class PlainStandIn(random.Random):
    """The same for Python's module ``random``."""

    def __init__(self, numpy: StandIn) -> None:
        super().__init__(0)
        self._numpy = numpy

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> Any:
        return self._numpy.normal(mu, sigma)

    normalvariate = gauss

    def uniform(self, a: float, b: float) -> Any:
        return self._numpy.uniform(a, b)

    def random(self) -> Any:
        return self._numpy.uniform()

    def randint(self, a: int, b: int) -> Any:
        return self._numpy.integers(a, b + 1)

    def choice(self, seq: Any) -> Any:
        return self._numpy.choice(seq) if np.asarray(seq).dtype.kind in "fiu" else seq[self.randint(0, len(seq) - 1)]


def _arranged(values: list[Any], shape: Any) -> Any:
    return values[0] if np.size(shape) == 0 else np.array(values).reshape(shape)


def own_methods(kind: type) -> list[str]:
    return [name for name in vars(kind) if not name.startswith("_")]


class Substitution:
    """Puts stand-ins in the place of the generators that an environment holds, and of the global ones."""

    def __init__(self, draw: Draw) -> None:
        self.numpy = StandIn(draw)
        self._plain = PlainStandIn(self.numpy)
        self._functions = [(vars(np.random), "default_rng", lambda *_, **__: self.numpy)] + [
            (vars(module), name, getattr(generator, name))
            for module, generator in ((np.random, self.numpy), (random, self._plain))
            for name in own_methods(type(generator))
            if name in vars(module)
        ]

    @contextmanager
    def within(self, env: Any) -> Iterator[None]:
        chain = layers(env)
        module = sys.modules.get(getattr(chain[0], "__module__", ""))
        changes = self._functions + [
            (names, name, self._plain if isinstance(value, random.Random) else self.numpy)
            for names in (getattr(owner, "__dict__", {}) for owner in (*chain, module))
            for name, value in names.items()
            if isinstance(value, GENERATORS)
        ]
        saved = [(names, name, names[name]) for names, name, _ in changes]
        for names, name, value in changes:
            names[name] = value
        try:
            yield
        finally:
            for names, name, value in saved:
                names[name] = value
