"""A controller round a first-order plant, stepped by hand. It shares no code with the simulator."""

import numpy as np

from loopwright.config import Loop, Tuning
from loopwright.runtime.control import Command, Controller, Measurements, Mode


def tuning(*loops, **tables):
    """Loops y0, y1, ... on u0, u1, ..., with gains in seconds."""
    entries = [{"pv": f"y{n}", "mv": f"u{n}", **gains} for n, gains in enumerate(loops)]
    return Tuning.parse({"format": 1, "time_unit": "s", "loops": entries, **tables})


class Bench:
    """pv = 50 + gain (valve - start), through one lag. With no gain, the test moves the pv itself."""

    def __init__(self, tuning, *, gain=None, lag=10.0, start=50.0, period=1.0, **settings):
        count = len(tuning.loops)
        defaults = {"start": "auto", "setpoint": 50.0, "limits": (0.0, 100.0)}
        own = [settings.pop(f"y{n}", {}) for n in range(count)]
        self.loops = {f"y{n}": Loop(**defaults | settings | own[n]) for n in range(count)}
        self.controller = Controller(tuning, self.loops, period)
        self.gain = None if gain is None else np.atleast_2d(gain)
        self.lag, self.start, self.period = lag, start, period
        self.pv = np.full(count, 50.0)
        self.valve = np.full(count, start)
        self.sensor = self.plc = self.readback = lambda values: values
        self.extra = {}

    def scan(self, elapsed=None):
        elapsed = self.period if elapsed is None else elapsed
        if self.gain is not None:
            settled = 50 + self.gain @ (self.valve - self.start)
            self.pv = settled + (self.pv - settled) * np.exp(-elapsed / self.lag)
        seen = Measurements(self.sensor(self.pv.copy()), self.readback(self.valve.copy()), **self.extra)
        written = self.controller.step(seen, elapsed)
        self.valve = np.where(np.isnan(written), self.valve, self.plc(written))
        return written

    def run(self, scans):
        return np.array([self.scan() for _ in range(scans)])

    def command(self, loop="y0", **changes):
        self.controller.apply(loop, Command(**changes))

    @property
    def modes(self):
        return [Mode(mode).name.lower() for mode in self.controller.modes.actual]
