"""The pvs as the law sees them: through a first-order filter, and held where a sample is bad."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.control.settings import Settings


class PvFilter:
    def __init__(self, count: int) -> None:
        self.value = np.zeros(count)
        self._age = np.zeros(count)  # of the last good sample, before this scan

    def step(
        self, pv: Values, measured: Mask | None, restarting: Mask | None, settings: Settings, dt: float
    ) -> Values:
        """Take the samples that are `measured`, or all, and return the change in the values."""
        before = self.value
        self.value = pv.copy() if measured is None else np.where(measured, pv, before)
        if settings.any_filter:
            interval = self._age + dt
            memory = np.exp(-interval / np.maximum(settings.filter, interval / 700))
            self.value += (memory if restarting is None else memory * ~restarting) * (before - self.value)
            if measured is not None:
                self._age = interval * ~measured
        return self.value - before
