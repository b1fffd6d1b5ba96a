"""The control law. Each term of a tuning adds to its mv

    kp (b sp - pv) + ki/s (sp - pv) + kd s/(tf s + 1) (c sp - pv)

by backward Euler. It is computed as increments, which the actuators add up. A term that starts, stops
or changes its gains adds no increment for that, so every transfer and every retune is bumpless.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright.config import Term, Tuning
from loopwright.runtime.control.arrays import Index, Mask, Values, known
from loopwright.runtime.control.shaping import Shaping


class Deviation(NamedTuple):
    """The error, and how far the set point and the pv have moved since the last scan."""

    error: Values
    setpoint_change: Values
    pv_change: Values

    def of(self, loops: Index) -> "Deviation":
        return Deviation(*(signal[loops] for signal in self))

    def beyond(self, band: Values) -> "Deviation":
        """The same, as if errors within ±band were zero and larger ones began at its edge."""
        after_setpoint_change = self.error + self.pv_change
        before = after_setpoint_change - self.setpoint_change
        old, middle, new = (e - e.clip(-band, band) for e in (before, after_setpoint_change, self.error))
        middle = np.where((old == 0) & (new == 0), 0.0, middle)  # both moved, and the error never left
        return Deviation(new, middle - old, middle - new)


class Pid:
    """A bank of terms."""

    def __init__(self, terms: Sequence[Term]) -> None:
        gains = np.array([(t.kp, t.ki, t.kd, t.tf, t.b, t.c) for t in terms]).reshape(-1, 6)
        self.kp, self.ki, self._kd, self._tf, self._b, self._c = gains.T.copy()
        self._any_derivative = bool(self._kd.any())
        self.derivative = np.zeros(len(terms))

    def step(self, deviation: Deviation, acting: Mask, dt: float) -> Values:
        """Each term's increment; zero where it is not `acting`."""
        error, setpoint_change, pv_change = deviation
        increment: Values = self.kp * (self._b * setpoint_change - pv_change) + self.ki * error * dt
        if self._any_derivative:
            push = self._kd * (self._c * setpoint_change - pv_change)
            change = (push - dt * self.derivative) / (self._tf + dt)
            self.derivative += change
            increment += change
        idle = ~acting
        increment[idle] = self.derivative[idle] = 0.0
        return increment


class CrossTerms:
    """Loops' errors, acting on other loops' mvs."""

    def __init__(self, tuning: Tuning, terms: Sequence[Term]) -> None:
        self._sources = _positions([term.pv for term in terms], list(tuning.pairing))
        self._targets = _positions([term.mv for term in terms], list(tuning.pairing.values()))
        self._pid = Pid(terms)
        self._shaping = Shaping(terms)

    def step(self, deviation: Deviation, acting: Mask, saturated: Mask, dt: float) -> Values:
        """Increments by mv. A saturated loop cannot remove its error, so that error moves no other mv."""
        live = acting[self._targets]
        speaking = (acting & ~saturated)[self._sources]
        increments = self._pid.step(deviation.of(self._sources), speaking & live, dt)
        return _by_mv(self._shaping.step(increments, live, dt), self._targets, len(acting))


class FeedforwardTerms:
    """Measured disturbances, acting on mvs."""

    def __init__(self, tuning: Tuning) -> None:
        entries = tuning.feedforward_terms
        self._targets = _positions([entry.mv for entry in entries], list(tuning.pairing.values()))
        self._gain = np.array([entry.gain for entry in entries])
        self._shaping = Shaping(entries)
        self._last = np.full(len(entries), np.nan)

    def step(self, disturbances: Values, acting: Mask, dt: float) -> Values:
        """Increments by mv. What a disturbance did while it was bad is left to feedback."""
        live = acting[self._targets]
        measured = np.where(known(disturbances), disturbances, np.nan)
        change, self._last = measured - self._last, measured
        increments = self._gain * np.where(known(change) & live, change, 0.0)
        return _by_mv(self._shaping.step(increments, live, dt), self._targets, len(acting))


def _positions(names: Sequence[str], order: Sequence[str]) -> Index:
    position = {name: n for n, name in enumerate(order)}
    return np.array([position[name] for name in names], np.intp)


def _by_mv(increments: Values, targets: Index, loop_count: int) -> Values:
    return np.bincount(targets, increments, loop_count).astype(float, copy=False)
