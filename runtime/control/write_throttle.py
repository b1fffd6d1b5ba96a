"""A least step and a least interval between outputs, for a register that wears out."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.control.settings import Settings


class WriteThrottle:
    """Holds the control law's output back. The law keeps its own value, so no small move is lost."""

    def __init__(self, count: int) -> None:
        self.held = np.full(count, np.nan)  # the output in force, where the law's has moved on
        self._last = np.full(count, np.nan)
        self._age = np.full(count, np.inf)

    def step(self, output: Values, controlling: Mask, paused: Mask, settings: Settings, dt: float) -> None:
        self._age += dt
        large = np.abs(output - self._last) >= settings.write_deadband
        at_limit = (output <= settings.low) | (output >= settings.high)
        # Half a period of margin, so that jitter does not put a write off by a whole scan.
        waited = self._age + settings.period / 2 > settings.write_interval
        due = ~controlling | ((large | at_limit) & waited & ~paused)
        self._age[due & (output != self._last)] = 0.0
        self._last = np.where(due, output, self._last)
        self.held = np.where(due, np.nan, self._last)
