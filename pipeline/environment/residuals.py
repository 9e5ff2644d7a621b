"""Whether observed values could have come from a simulator, and where they could not. This is statistics, not proof.

Each value is standardised by simulated ones. The mean and the mean square of these residuals, over all rows and over
each quarter of each input's range, are set against those of simulated logs. So is the largest residual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Floats

_FITTED, _REPLICAS = 32, 16  # simulated logs that give each row's mean and spread, and others to calibrate by
_SIGMAS = 6.0  # of a statistic, beyond which chance is ruled out, also with hundreds of statistics
_OUTLIER = 1.5  # times the largest residual of all simulated logs
_LEAST = 20  # rows in a slice


class Allowance(NamedTuple):
    """What passes even if it is no chance: a mean residual, in σ, and a ratio of spreads."""

    bias: float
    spread: float


def unexplained(
    observed: Floats,
    simulate: Callable[[], Floats],
    slack: Floats,
    names: Sequence[str],
    inputs: Mapping[str, Floats],
    describe: Callable[[int], str],
    allowance: Allowance,
) -> list[str]:
    """A sentence for each column that the simulator does not explain. Less spread than simulated passes.

    Args:
        observed: ``[row, column]``, as each call of ``simulate`` gives too.
        slack: How far each value may be off without counting, as by rounding.
        names: Of the columns.
        inputs: The values by which rows are sliced, to say where a misfit is worst.
        describe: Words for a row, such as "line 12".
    """
    simulated = np.array([simulate() for _ in range(_FITTED + _REPLICAS)])
    defined = np.isfinite(simulated).all(axis=(0, 2))
    found = [] if defined.all() else [f"the plant is undefined at {describe(int(defined.argmin()))}"]
    if not defined.any():
        return found
    rows, simulated = np.flatnonzero(defined), simulated[:, defined]
    observed, slack = observed[defined], np.broadcast_to(slack, observed.shape)[defined]
    mean, variance = simulated[:_FITTED].mean(axis=0), simulated[:_FITTED].var(axis=0, ddof=1)
    spread = np.sqrt(variance + 0.1 * variance.mean(axis=0))  # a rare event is missing from most rows' samples
    slices = list(_slices({name: values[defined] for name, values in inputs.items()}, len(rows)))

    def residuals(values: Floats) -> Floats:
        gap = values - mean
        return np.asarray(np.sign(gap) * np.maximum(np.abs(gap) - slack, 0) / np.maximum(spread, 1e-3 * slack + 1e-300))

    logged, null = residuals(observed), residuals(simulated)
    for column, name in enumerate(names):
        errors, noisy = (observed - mean)[:, column], bool((spread[:, column] > slack[:, column]).any())
        worst, limit = int(np.abs(logged[:, column]).argmax()), _OUTLIER * max(np.abs(null[..., column]).max(), 3.0)
        bulk = np.where(
            np.abs(logged[:, column]) > limit, 0, logged[:, column]
        )  # a few outliers are better named as such
        bulk = bulk if np.mean(np.abs(logged[:, column]) > limit) < 0.005 else logged[:, column]
        misfits = _misfits(bulk, null[_FITTED:, :, column], slices, allowance) if noisy else ()
        if misfit := max(misfits, key=lambda misfit: misfit[0], default=None):
            _, is_bias, where, chosen = misfit
            typical = np.sqrt(variance[chosen, column].mean())
            if is_bias:
                fault = f"lies {errors[chosen].mean():+.3g} from the plant's on average"
            else:
                fault = f"scatters about the plant's by {np.sqrt(np.mean(errors[chosen] ** 2)):.3g}"
            found.append(f"{where}, {name} {fault}, while the noise has σ = {typical:.3g}")
        elif not abs(logged[worst, column]) <= limit:
            count = int((np.abs(logged[:, column]) > limit).sum())
            found.append(
                f"{name} is out of the noise's reach in {count:,} of {len(rows):,} steps: at {describe(rows[worst])} "
                f"it is {observed[worst, column]:.6g}, where the plant gives {mean[worst, column]:.6g} with "
                f"σ = {np.sqrt(variance[worst, column]) * noisy:.3g}"
            )
    return found


def _slices(inputs: Mapping[str, Floats], count: int) -> Iterator[tuple[str, Bools]]:
    yield "over all steps", np.ones(count, dtype=bool)
    for name, values in inputs.items():
        edges = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
        for low, high in pairwise(edges):
            yield f"for {name} from {low:.3g} to {high:.3g}", (low <= values) & (values <= high)


def _misfits(
    found: Floats, null: Floats, slices: Sequence[tuple[str, Bools]], allowance: Allowance
) -> Iterator[tuple[float, bool, str, Bools]]:
    """How many standard errors each is past what is allowed, whether it is a bias, and where it is."""
    for where, chosen in slices:
        if (count := int(chosen.sum())) < _LEAST:
            continue
        values, expected = found[chosen], null[:, chosen]
        bias = (abs(values.mean()) - allowance.bias) / max(expected.std(), 0.5)
        spread = (np.mean(values**2) - allowance.spread**2 * np.mean(expected**2)) / max(np.std(expected**2), 1.0)
        if max(bias, spread) * np.sqrt(count) > _SIGMAS:
            yield (
                max(bias, spread) * np.sqrt(count),
                bool(values.mean() ** 2 > values.var()) or bias > spread,
                where,
                chosen,
            )
