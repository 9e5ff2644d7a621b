"""Which noise scale to try next. Each has two digits, so that it reads back as the same number."""

import math

SMALLEST, LARGEST = 1e-6, 1e6
FINEST = 1.06
"""The ratio of two scales that are not worth telling apart."""


def between(good: float, bad: float, resolution: float) -> float | None:
    """A scale between them, or None if they are close enough. 0 and infinity stand for "none is known".

    With one end open, the strides grow with the distance from 1, so that any range is crossed in a few.
    """
    if good and bad < math.inf:
        # Failures cost more time than successes, so a wide gap is climbed from below.
        scale = min(math.sqrt(good * bad), 4 * good) if bad > resolution * good else good
    elif good:
        scale = min(good * max(2.0, good), LARGEST)
    elif bad < math.inf:
        scale = max(bad / min(max(2.0, 1 / math.sqrt(bad)) * (1 + (bad < 1)), 100.0), SMALLEST)
    else:
        scale = 1.0
    scale = float(f"{scale:.2g}")
    return scale if good < scale < bad else None
