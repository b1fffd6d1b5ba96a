"""A random unit and its process, to be run with one brief fault and without.

y0 and y1 interact, and y2 stands apart. y3, where there is one, moves the set point of y0.
A scan is one second, and closed-loop time constants are 150 to 400 of them.
"""

import random
from collections import deque
from typing import NamedTuple

import numpy as np

_LAST_EVENT = 70


class Fault(NamedTuple):
    kind: str | None = None
    scans: range = range(0)
    victim: int = 0  # picks the loop or the tag


class RandomUnit:
    """The tuning and the loop settings, as their files would have them, and what happens to the process."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.lag = np.array([chance.uniform(330, 450) for _ in range(3)])
        self.gain = np.diag([chance.choice([-1, 1]) * chance.uniform(0.7, 2) for _ in range(3)])
        self.gain[0, 1], self.gain[1, 0] = (chance.uniform(-0.35, 0.35) * self.gain[n, n] for n in (1, 0))
        self.gain[[0, 1], [1, 0]] *= 0.7 / np.abs(self.gain).max()
        self.start = np.array([chance.uniform(35, 65) for _ in range(3)])
        self.valve_lag, self.position_offset = np.zeros((2, 3))
        self.loops = {f"y{n}": self._settings(n) for n in range(3)}
        self.tuning = {"format": 1, "time_unit": "s", "loops": [self._gains(n) for n in range(3)]}
        if chance.random() < 0.5:
            self.tuning["cross"] = [self._cross(pv, 1 - pv) for pv in chance.choice([[0], [1], [0, 1]])]
        if chance.random() < 0.5:
            shape = {"lag": chance.uniform(0, 60), "delay": chance.uniform(0, 40)}
            gain = -chance.uniform(0.3, 0.9) / self.gain[1, 1]
            self.tuning["feedforward"] = [{"disturbance": "feed", "mv": "u1", "gain": gain, **shape}]
        if chance.random() < 0.3:
            outer = {"pv": "y3", "mv": "y0", "cascade": True, "kp": 0.9, "ki": chance.choice([0, 0.0022])}
            self.tuning["loops"].append(outer)
            self.loops["y3"] = {"start": "auto", "setpoint": 50.0}
        self.steered = ["y3" if "y3" in self.loops else "y0", "y1", "y2"]
        self.steps = [(chance.randrange(12, _LAST_EVENT), pv, 50 + self._size(3, 9)) for pv in self.steered]
        self.load_at, self.load = chance.randrange(12, _LAST_EVENT), self._size(2, 5)

    def fault(self, kind, seed):
        """Half of the faults strike where they hurt most: just as something changes."""
        chance = random.Random(f"fault {seed}")
        eventful = chance.choice([self.load_at, *(at for at, _, _ in self.steps)]) + chance.randint(-1, 3)
        at = chance.choice([eventful, chance.randrange(11, _LAST_EVENT + 60)])
        return Fault(kind, range(at, at + chance.randint(1, 2)), chance.randrange(9999))

    def retuned(self):
        """The same tuning, but for y2."""
        loops = [
            each | {"kp": 1.5 * each["kp"]} if each["pv"] == "y2" else each for each in self.tuning["loops"]
        ]
        return self.tuning | {"loops": loops}

    def _size(self, least, most):
        return self.chance.choice([-1, 1]) * self.chance.uniform(least, most)

    def _settings(self, n):
        chance, reach = self.chance, abs(self.gain[n, n])
        options = {
            "filter": f"{chance.uniform(1, 20):.2f}s",
            "setpoint_rate": chance.uniform(0.03, 0.3),
            "rate": chance.uniform(0.3, 3),
            "safe_output": 0.0,
            "latch": True,
            "limits": [max(self.start[n] - 18 / reach, 0), min(self.start[n] + 18 / reach, 100)],
            "readback": f"position{n}",
            "interlock": "trip",
        }
        chosen = {key: value for key, value in options.items() if chance.random() < 0.35}
        if "readback" in chosen:
            self.valve_lag[n] = chance.choice([0, chance.uniform(1, 40)])
            self.position_offset[n] = chance.choice([0, chance.uniform(-2, 2)])
        return {"start": "auto", "setpoint": 50.0, **chosen}

    def _gains(self, n):
        chance = self.chance
        kp, form = chance.uniform(1.1, 2) / self.gain[n, n], chance.choice(["p", "pi", "pi", "pid"])
        gains = {"pv": f"y{n}", "mv": f"u{n}", "kp": kp}
        if form != "p":
            gains |= {"ki": kp / self.lag[n] * chance.uniform(1, 1.4), "b": chance.choice([1.0, 1.0, 0.5])}
        if form == "pid":
            gains |= {"kd": kp * chance.uniform(10, 40), "tf": chance.uniform(3, 10)}
        return gains

    def _cross(self, pv, mv):
        own, share = self.tuning["loops"][pv], -self.gain[mv, pv] / self.gain[mv, mv]
        term = {"pv": f"y{pv}", "mv": f"u{mv}", "kp": share * own["kp"], "ki": share * own.get("ki", 0)}
        return term | self.chance.choice([{}, {"lag": 20.0, "delay": self.chance.uniform(0, 40)}])


class Process:
    """Stepped once a second, at the instant when a scan's writes have just arrived."""

    def __init__(self, unit):
        self.unit, self.time = unit, 0
        self.valve, self.pv, self.feed = unit.start.copy(), np.full(4, 50.0), 20.0
        self.setpoints = np.full(3, 50.0)
        self.iae = np.zeros(3)
        self._steps = deque(sorted(unit.steps))
        self._steered = [int(pv[1]) for pv in unit.steered]

    @property
    def position(self):
        return self.valve + self.unit.position_offset

    def step(self, commands):
        """Returns the set points that are now to be changed, as (loop, value)."""
        unit, self.time = self.unit, self.time + 1
        self.valve += (commands - self.valve) / (unit.valve_lag + 1)
        settled = 50 + unit.gain @ (self.valve - unit.start) + [0, self.feed - 20, 0]
        self.pv[:3] += (settled - self.pv[:3]) * -np.expm1(-1 / unit.lag)
        self.pv[3] += (self.pv[0] - self.pv[3]) / 150
        self.iae += np.abs(self.setpoints - self.pv[self._steered])
        if self.time == unit.load_at:
            self.feed += unit.load
        due = []
        while self._steps and self._steps[0][0] <= self.time:
            _, loop, value = self._steps.popleft()
            self.setpoints[unit.steered.index(loop)] = value
            due.append((loop, value))
        return due


def assert_small_effect(run, fault, seed):
    """Valves and pvs come back to the twin's, and each loop's IAE is within 2 % of the twin's.

    `run(scans, fault)` gives the Process at the end. The long run is made only where the short one leaves doubt.
    """
    judged = slice(2 if fault.kind == "retune" else 3)
    for scans in (400, 2000):
        twin, disturbed = run(scans, Fault()), run(scans, fault)
        apart = np.abs([disturbed.valve - twin.valve, (disturbed.pv - twin.pv)[:3]])[:, judged].max()
        worse = np.abs(disturbed.iae / twin.iae - 1)[judged].max()
        if apart < 0.05 and worse < 0.02:
            return worse
    raise AssertionError(f"seed {seed}, {fault}: ends {apart:.3g} from its twin, IAE {worse:.1%} apart")
