"""When a loop's alarms are raised and cleared: their conditions, hysteresis, on-delays and off-delays."""

from collections.abc import Iterator

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.control.controller import Controller
from loopwright.runtime.control.modes import Mode
from loopwright.runtime.control.settings import Settings

KINDS = ("quality", "control", "manual_output", "saturation", "pv_high", "pv_low", "deviation")
_HYSTERESIS = 0.005  # of the span between the set-point limits
_OFF_DELAY = 3  # scans for which a condition with no hysteresis of its own must be gone
_START_UP = 8  # scans that a loop may take to reach auto


class _DelayedAlarm:
    """One kind of alarm, for every loop."""

    def __init__(self, count: int) -> None:
        self.active = np.zeros(count, bool)
        self._waited = np.zeros(count)
        self._pending = False

    def update(
        self, raises: Mask, clears: Mask, delays: tuple[Values | float, float], dt: float
    ) -> list[int]:
        """Return the loops whose alarm has changed. `delays` are the on-delay and the off-delay."""
        changing = (raises & ~self.active) | (clears & self.active)
        if not (self._pending or changing.any()):
            return []
        self._waited = (self._waited + dt) * changing
        changed = changing & (self._waited > np.where(self.active, delays[1], delays[0]))
        self._waited[changed] = 0.0
        self._pending = bool(self._waited.any())
        self.active = self.active ^ changed
        return list(map(int, np.flatnonzero(changed)))


class LoopAlarms:
    """Every kind of alarm in `KINDS`, for every loop."""

    def __init__(self, settings: Settings, *, testing_echo: bool = False) -> None:
        """`testing_echo` delays the first quality alarm, as pvs count as bad until the PLC echoes."""
        self._alarms = {kind: _DelayedAlarm(len(settings.names)) for kind in KINDS}
        self._any_limit = False
        self._quality_delay = np.full(len(settings.names), testing_echo * _START_UP * settings.period)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        def column(key: str) -> Values:
            return np.array([getattr(loop.alarms, key) for loop in settings.loops], float)

        self._period = settings.period
        self._high, self._low, self._band = column("high"), column("low"), column("deviation")
        self._delay, self._saturation_delay = column("delay"), column("saturation")
        span = np.nan_to_num(settings.setpoint_high - settings.setpoint_low, posinf=0.0)
        default = np.fmin(_HYSTERESIS * span, self._band / 2)
        self._hysteresis = np.where(np.isnan(column("hysteresis")), default, column("hysteresis"))
        # Once true it stays so: an alarm whose limit is taken away still has to clear.
        self._any_limit |= bool(np.isfinite([self._high, self._low, self._band]).any())

    def update(
        self, controller: Controller, dt: float, *, is_owner: bool = True
    ) -> Iterator[tuple[int, str, bool]]:
        """Yield each change: the loop's position, the kind of alarm, and whether it is now active."""
        for kind, raises, clears, delays in self._conditions(controller, is_owner):
            alarm = self._alarms[kind]
            for loop in alarm.update(raises, clears, delays, dt):
                yield loop, kind, bool(alarm.active[loop])

    def _conditions(
        self, controller: Controller, is_owner: bool
    ) -> Iterator[tuple[str, Mask, Mask, tuple[Values | float, float]]]:
        pv, saturated, modes = controller.pv, controller.saturated, controller.modes
        unusable, off_delay = np.isnan(pv), (_OFF_DELAY - 0.5) * self._period
        self._quality_delay *= unusable
        yield "quality", unusable, ~unusable, (self._quality_delay, off_delay)
        idle = modes.wants_auto & ~(modes.are(Mode.AUTO) | modes.are(Mode.TRACK) | unusable) & is_owner
        yield "control", idle, ~idle, (_START_UP * self._period, 0.0)
        if controller.missed_outputs is not None:
            missed = ~np.isnan(controller.missed_outputs)
            yield "manual_output", missed, ~missed, (0.0, 0.0)
        yield "saturation", saturated, ~saturated, (self._saturation_delay, off_delay)
        if not self._any_limit:
            return
        error = np.abs(controller.working_setpoints - pv) * modes.are(Mode.AUTO)
        excesses = {"pv_high": pv - self._high, "pv_low": self._low - pv, "deviation": error - self._band}
        for kind, excess in excesses.items():
            yield kind, excess > 0, ~(unusable | (excess > -self._hysteresis)), (self._delay, 0.0)
