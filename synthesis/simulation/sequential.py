"""A sequential test of a requirement, by a confidence sequence: an interval that holds at all sample sizes at once.

Let runs fail independently with the probability p, and let q have e^s times its odds. After k failures in n runs, the
likelihood ratio of q to p is ``e^(s k) / (1 − p + p e^s)^n``. It is a martingale with mean 1, and so is its mean over
several s. By Ville's inequality, that mean ever reaches 1/α with a probability of at most α. With all s of one sign it
is monotone in p, which gives each end of the interval. So the test may stop at any time and for any reason.

This is the method of mixtures of Robbins, "Statistical methods related to the law of the iterated logarithm" (1970).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import Floats

_SHIFTS: Floats = np.exp2(np.arange(-8, 5))  # of the log odds. Any would be valid; these find a gap from 0.4% upward.
_LOG_ODDS, _HALVINGS = 100.0, 60  # the range of the search for an end, and its steps

CONFIRMED, REFUTED, UNDECIDED = "confirmed", "refuted", "undecided"


@dataclass(frozen=True)
class SequentialTest:
    """Statistics, and no proof: the ``verdict`` on a ``safety`` probability, for the starts that ``covers`` names.

    It is "confirmed", "refuted" or "undecided", and is wrong with a probability of at most 1 − ``confidence``.
    ``stop`` is "decided", "runs", "time_limit" or "interrupted".
    """

    safety: float
    confidence: float
    verdict: str
    covers: str
    stop: str


def confidence_sequence(failures: int, undecided: int, runs: int, confidence: float) -> tuple[float, float]:
    """The interval for the risk. Undecided runs count as failures for its upper end only."""
    threshold = math.log(2 / (1 - confidence))
    return _end(failures, runs, _SHIFTS, threshold), _end(failures + undecided, runs, -_SHIFTS, threshold)


def _end(failures: int, runs: int, shifts: Floats, threshold: float) -> float:
    """The probability nearest to the counts that they reject: from below for positive shifts, else from above."""
    side = float(np.sign(shifts[0]))

    def is_rejected(log_odds: float) -> bool:
        ratios = shifts * failures - runs * np.log1p(_probability(log_odds) * np.expm1(shifts))
        return bool(np.logaddexp.reduce(ratios) - math.log(shifts.size) >= threshold)

    rejected, kept = -side * _LOG_ODDS, side * _LOG_ODDS
    if not is_rejected(rejected):
        return float(side < 0)
    for _ in range(_HALVINGS):
        middle = (rejected + kept) / 2
        rejected, kept = (middle, kept) if is_rejected(middle) else (rejected, middle)
    return _probability(rejected)


def _probability(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


def verdict_on(safety: float, low: float, high: float) -> str:
    """The verdict on a required safety probability, given an interval for the risk."""
    return CONFIRMED if high <= 1 - safety else REFUTED if low > 1 - safety else UNDECIDED
