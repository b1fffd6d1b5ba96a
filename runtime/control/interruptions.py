"""How a loop resumes after an interruption: what state it keeps, and which missed action it makes up.

| Interruption                        | The loop makes up                                       |
|-------------------------------------|---------------------------------------------------------|
| A dropout within the ride-through   | Everything, in its next scan                            |
| A short loss of the device or pv    | Everything, at its recovery rate                        |
| Any other, with no integral action  | Its proportional action: it returns to its old bias     |
| Any other                           | Nothing. Integral action will find the new steady state |

If anyone else has moved the output meanwhile, the loop starts from there and discards its state.
"""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.control.law import Activity, Deviation

# An interruption is short up to this share of Ti, and up to these scans or seconds, whichever is longer.
_SHORT_SHARE, _SHORT_SCANS, _SHORT_SECONDS = 0.1, 20, 5.0
_SHORT_HOLD = 3  # scans without a pv after the ride-through, as a flaky sensor has now and then


class Interruptions:
    def __init__(self, count: int, period: float) -> None:
        self.keeps_state = np.zeros(count, bool)
        self.short = np.zeros(count, bool)
        self._longest_short = max(_SHORT_SCANS * period, _SHORT_SECONDS)
        self._longest_hold = (_SHORT_HOLD + 0.5) * period
        self._duration = np.zeros(count)
        self._missed: Deviation | None = None

    def activity(
        self, auto: Mask, controlling: Mask, device_lost: Mask, pv_lost: Mask, ti: Values, elapsed: float
    ) -> Activity:
        """Return what each loop's terms do now. One in `auto` but not `controlling` is in its first scan."""
        interrupted = self.keeps_state & ~controlling
        if not interrupted.any():
            self.short = controlling
            self._duration.fill(0.0)
            return Activity(self.keeps_state, controlling, controlling, controlling, interrupted)
        self._duration = np.where(interrupted, self._duration + elapsed, 0.0)
        in_time = self._duration <= np.minimum(_SHORT_SHARE * ti, self._longest_short)
        recoverable = auto | device_lost | (pv_lost & (self._duration <= self._longest_hold))
        self.short = controlling | (self.short & interrupted & in_time & recoverable)
        integrating = auto & self.short
        incrementing = integrating | (auto & interrupted & np.isinf(ti))
        return Activity(self.keeps_state, controlling, incrementing, integrating, interrupted & ~auto)

    def defer(self, deviation: Deviation, waiting: Mask) -> Deviation:
        """Keep this scan's changes where a loop is `waiting`, and add those kept so far where it is not."""
        if self._missed is None and not waiting.any():
            return deviation
        error, *changes = deviation
        if self._missed:
            changes = [
                now + kept * self.keeps_state for now, kept in zip(changes, self._missed[1:], strict=True)
            ]
        setpoint_change, pv_change, interval = (np.where(waiting, change, 0.0) for change in changes)
        self._missed = Deviation(error, setpoint_change, pv_change, interval) if waiting.any() else None
        due = (np.where(waiting, 0.0, change) for change in changes)
        return Deviation(error + pv_change - setpoint_change, *due)
