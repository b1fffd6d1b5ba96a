"""Valve positions in the soft plant: motor valves, and valves that lag or travel slowly."""

import numpy as np

from loopwright.simulator.process.continuous import nominals
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.softplant.faults import Faults
from loopwright.simulator.softplant.tag_roles import TagRoles

_STEPS_A_LAG, _STEPS_A_STROKE = 10, 200
_ARRIVED = 1e-9  # of an input's scale


class Actuators:
    """Each input moves to its target at a limited rate, and then through a lag. Most have neither."""

    def __init__(self, roles: TagRoles, faults: Faults) -> None:
        inputs, self._faults = roles.plant.inputs, faults
        self.positions = nominals(inputs.values())
        self._driven = self._targets = self.positions  # where the rate limit has got to, and is going
        self._scales = np.array([each.effective_scale for each in inputs.values()])
        self._motor_rates = np.full(len(inputs), np.inf)
        self._spans = self._scales.copy()
        for n, name in enumerate(inputs):
            tag = roles.site.tags.get(name)
            if span := (tag and tag.range) or inputs[name].range:
                self._spans[n] = span[1] - span[0]
            if tag and tag.travel_time:
                self._motor_rates[n] = self._spans[n] / tag.travel_time
        self._any_motor = bool(np.isfinite(self._motor_rates).any())
        self._rates, self._lags = self._motor_rates, np.zeros(len(inputs))

    @property
    def longest_step(self) -> float:
        """The longest time step, in seconds, over which a mean position is accurate. Infinite at rest."""
        if self.positions is self._targets:
            return np.inf
        travelling, lagging = self._driven != self._targets, self.positions != self._targets
        for_travel = self._spans[travelling] / self._rates[travelling] / _STEPS_A_STROKE
        for_lag = self._lags[lagging & (self._lags > 0)] / _STEPS_A_LAG
        return float(np.concatenate([for_travel, for_lag]).min(initial=np.inf))

    def aim(self, targets: Array) -> None:
        """Set the targets. NaN stops a motor where it is."""
        if not (self._any_motor or any(self._faults.of("travel", "lag"))):
            self.positions = self._driven = self._targets = targets.copy()
            return
        self._rates = self._faults.by_input("travel", "rate", self._motor_rates)
        self._lags = self._faults.by_input("lag", "time_constant", np.zeros(len(targets)))
        self._targets = np.where(np.isnan(targets), self._driven, targets)
        self._driven = np.where(np.isinf(self._rates), self._targets, self._driven)
        self.positions = np.where(self._lags > 0, self.positions, self._driven)

    def place(self, n: int, value: float) -> None:
        """Move a motor valve by hand."""
        if np.isfinite(self._motor_rates[n]):
            self._driven = np.where(np.arange(len(self._driven)) == n, value, self._driven)

    def advance(self, dt: float) -> Array:
        """Move for `dt`, and give the mean positions over that time."""
        start, gap = self._driven, self._targets - self._driven
        needed = np.abs(gap) / self._rates
        moving = np.minimum(needed, dt)
        self._driven = np.where(needed <= dt, self._targets, start + gap * dt / np.maximum(needed, dt))
        mean = self._driven - (self._driven - start) * moving / (2 * dt)

        before = self.positions
        after = mean + (before - mean) * np.exp(-dt / np.maximum(self._lags, dt / 700))
        arrived = np.abs(after - self._driven) < _ARRIVED * self._scales
        self.positions = np.where((self._lags > 0) & ~arrived, after, self._driven)
        means: Array = mean - self._lags * (after - before) / dt
        return means
