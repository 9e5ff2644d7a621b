"""Grids for a level that is to fill the time. The regions' edges add cells, so sizes are found by trial."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution

_TRIALS, _NEAR = 5, 0.96  # a size that is this near from below is taken
_STEEPER = 1.3  # the power of the miss that corrects a trial, since the cells that edges add do not grow in step
_TIMED = 0.2  # of the values: with fewer done, the pace says little about the rest
_SPARE, _MOST_REVISIONS = 0.9, 4  # a revision aims this far below what fits, so that it is seldom repeated


def _count(grids: Sequence[Grid]) -> int:
    return sum(grid.size for grid in grids)


class Filling:
    """``plan(cells)`` gives a grid for each time. ``storing`` is the seconds that the certificate takes for a value."""

    def __init__(self, plan: Callable[[float], list[Grid]], cells: float, storing: float, execution: Execution) -> None:
        self._plan, self.cells, self._storing, self._execution = plan, cells, storing, execution
        self._began, self._revisions = CLOCK.now(), 0

    def grids(self, values: float, before: int = -1) -> list[Grid]:
        """Those before that time have as nearly ``values`` cells as can be found, and no more if possible."""
        trials = []
        for _ in range(_TRIALS):
            grids = self._plan(self.cells)
            share = _count(grids[:before]) / values
            trials.append((share > 1, abs(share - 1), self.cells, grids))
            if _NEAR <= share <= 1:
                break
            self.cells *= ((1 + _NEAR) / 2 / share) ** _STEEPER
        *_, self.cells, grids = min(trials, key=lambda trial: trial[:2])
        self._began = self._began if self._revisions else CLOCK.now()
        return grids

    def revise(self, grids: Sequence[Grid], time: int) -> Sequence[Grid]:
        """With the barriers from ``time`` on done, makes the earlier grids coarser if the level would end late."""
        done, left = _count(grids[time:-1]), _count(grids[:time])
        if done < _TIMED * (done + left) or self._revisions == _MOST_REVISIONS:
            return grids
        seconds = self._execution.seconds_left - self._storing * done
        fitting = seconds / ((CLOCK.now() - self._began) / done + self._storing)
        if fitting >= left:
            return grids
        self._revisions += 1
        coarser = self.grids(max(_SPARE * fitting, _TIMED * left), time)[:time]
        return [*coarser, *grids[time:]] if _count(coarser) < left else grids
