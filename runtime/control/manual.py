"""The outputs that operators have asked for, until they are in force."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values


class ManualMoves:
    """A rate-limited move is acknowledged before it is made, so one that falls short must be reported."""

    def __init__(self, count: int) -> None:
        self.goal = np.full(count, np.nan)  # where the output is on its way to
        self.missed: Values | None = None  # until the next command; None if no move ever fell short
        self._unconfirmed = np.full(count, np.nan)

    def set(self, loop: int, output: float, *, limited: bool = False) -> None:
        """NaN is no move."""
        self.goal[loop], self._unconfirmed[loop] = output, output if limited else np.nan
        if self.missed is not None:
            self.missed[loop] = np.nan

    def drop(self, loops: Mask) -> None:
        """These moves are never made later."""
        self._report(loops & (self.goal == self._unconfirmed))
        self.goal[loops] = np.nan

    def finish(self, output: Values, tolerance: Values, restarting: Mask, settled: Mask) -> None:
        """End a scan. A loop that is `restarting` before it has `settled` may have lost its last writes."""
        self.goal[output == self.goal] = np.nan
        self._report(restarting & (np.abs(output - self._unconfirmed) > tolerance))
        self._unconfirmed[settled & np.isnan(self.goal)] = np.nan

    def _report(self, loops: Mask) -> None:
        if loops.any():
            self.missed = np.where(loops, self._unconfirmed, np.nan if self.missed is None else self.missed)
            self._unconfirmed[loops] = np.nan
