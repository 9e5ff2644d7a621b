"""Estimates of what would tighten a tube: the elasticity of its width in each factor that the search can change.

The factors are each axis of the initial box, then the cells of the sections, then the noise, which is the yardstick.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats

from .cutting import Cut
from .fitting import Fit

CELLS, NOISE = -2, -1
_ORDER = 1.7  # a residual grows with this power of its section's width: 1 across a kink, and 2 on a curve
_LARGEST = 1e12  # a tube is long lost by then; this only keeps the numbers finite


class Sensitivities(NamedTuple):
    generators: Floats  # [piece, g, factor]: of each generator's length
    section: Floats  # [piece, factor]: of the last section's width

    @classmethod
    def initial(cls, boxes: Floats) -> Sensitivities:
        count, _, dim = boxes.shape
        widths = boxes[:, 1] - boxes[:, 0]
        shares = widths / (widths.sum(axis=1, keepdims=True) + 1e-300)
        return cls(np.tile(np.eye(dim, dim + 2), (count, 1, 1)), np.pad(shares, ((0, 0), (0, 2))))

    def after(self, fit: Fit, cut: Cut, born: int, kept: int) -> Sensitivities:
        """A step adds ``born`` generators, and leaves ``kept`` in all."""
        sections, (count, known, factors) = fit.sections, self.generators.shape
        dim = factors - 2
        scale = np.abs(sections.frame).max(axis=2)
        metric = fit.curvature[..., None] * np.linalg.inv(sections.frame / scale[..., None]) / scale[:, None]
        lengths = np.linalg.norm(metric @ sections.generators, axis=1)
        shape = metric @ sections.shapes.sum(axis=1) @ metric.transpose(0, 2, 1)
        noise = np.sqrt(np.linalg.norm(shape, axis=(1, 2))) + lengths[:, known:].sum(axis=1)
        section = (lengths[:, None, :known] @ self.generators)[:, 0]
        section[:, NOISE] += noise
        section /= (lengths[:, :known].sum(axis=1) + noise + 1e-300)[:, None]

        sampled, proved = ((np.diff(ends, axis=1)[:, 0] * fit.weights).sum(1) for ends in (fit.sampled, cut.residuals))
        residual = np.minimum(_ORDER * section, _LARGEST)
        residual[:, CELLS] += cut.starved * np.clip(np.nan_to_num(1 - sampled / proved), 0, 1)
        new = np.tile(np.eye(factors)[NOISE], (count, born, 1))
        disturbances = len(lengths[0]) - known
        new[:, disturbances : disturbances + dim] = residual[:, None]
        generators = np.concatenate([self.generators, new], axis=1)
        lost = ~np.isfinite(proved)  # no bound at all: more cells may find one
        section[lost, CELLS] += cut.starved[lost] & np.isfinite(sampled[lost])
        return Sensitivities(np.delete(generators, slice(dim, dim + known + born - kept), axis=1), section)
