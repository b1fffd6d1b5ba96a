"""Tells a brief dropout of a signal, which a loop rides through, from a lasting failure."""

import numpy as np

from loopwright.runtime.control.arrays import Counts, Mask

WINDOW = 20  # scans
_NEVER_GOOD = 2**62


class RideThrough:
    """A signal has failed after more than `allowed` bad samples in a row, or if it keeps dropping out.

    One that has never been good has nothing to ride on, and has failed from the start.
    """

    def __init__(self, count: int) -> None:
        self.failed: Mask = np.ones(count, bool)
        self.clean = False  # no bad sample in the window
        self._in_a_row: Counts = np.full(count, _NEVER_GOOD)
        self._window = np.zeros(count, np.uint32)  # one bit a scan

    def update(self, bad: Mask, allowed: Counts) -> Mask:
        """Take one scan's samples, and return which signals have failed."""
        if self.clean and not bad.any():
            return self.failed
        self._in_a_row = (self._in_a_row + 1) * bad
        # A long outage counts as the shortest one, or one more bad sample near it would be a failure.
        counted = self._in_a_row <= allowed + 1
        self._window = window = np.where(counted, (self._window << 1 | bad) & (2**WINDOW - 1), self._window)
        intermittent = np.bitwise_count(window) > np.maximum(WINDOW // 2, 2 * allowed)
        failed: Mask = (self._in_a_row > allowed) | intermittent
        self.failed, self.clean = failed, not (window.any() or failed.any())
        return failed

    def would_ride(self, allowed: Counts) -> Mask:
        """Where one more bad sample would not be too many in a row."""
        riding: Mask = ~self.failed & (self._in_a_row < allowed)
        return riding
