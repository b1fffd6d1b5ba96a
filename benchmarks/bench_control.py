"""The control step against simple-pid, and its cost as the loops grow."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
from figures import report, side_by_side
from simple_pid import PID

from loopwright.config import Loop, Tuning
from loopwright.runtime.control import Command, Controller, Measurements

KP, KI, KD, PERIOD = 1.0, 0.01, 0.1, 0.1


def noisy_pvs(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(50.0, 0.1, (16, count))


def ours(count: int, manual: int = 0) -> Callable[[], object]:
    gains = [{"pv": f"y{n}", "mv": f"u{n}", "kp": KP, "ki": KI, "kd": KD} for n in range(count)]
    tuning = Tuning.parse({"format": 1, "time_unit": "s", "loops": gains})
    loop = Loop(start="auto", setpoint=50.0, limits=(0.0, 100.0))
    controller = Controller(tuning, dict.fromkeys(tuning.pairing, loop), PERIOD)
    pvs = cycle(noisy_pvs(count))
    controller.step(Measurements(next(pvs), np.full(count, 40.0)), PERIOD)
    for n in range(manual):
        controller.apply(f"y{n}", Command(mode="manual"))
    return lambda: controller.step(Measurements(next(pvs), controller.outputs), PERIOD)


def theirs(count: int) -> Callable[[], object]:
    pids = [PID(KP, KI, KD, 50.0, None, (0.0, 100.0), starting_output=40.0) for _ in range(count)]
    pvs = cycle(noisy_pvs(count).tolist())
    return lambda: [pid(pv, dt=PERIOD) for pid, pv in zip(pids, next(pvs), strict=True)]


def main() -> None:
    contenders = {"peer": theirs(1000), "auto": ours(1000), "mixed": ours(1000, 100), "large": ours(10_000)}
    times = side_by_side(contenders, rounds=40, calls=20)
    auto, mixed = times["peer"] / times["auto"], times["peer"] / times["mixed"]
    figure = f"{times['auto'] * 1e6:.0f} µs, {auto:.1f} times as fast as simple-pid"
    report("control step, 1,000 loops in auto", figure, "at least 20", auto >= 20)
    print(f"     with a tenth of them in manual: {times['mixed'] * 1e6:.0f} µs, {mixed:.1f} times as fast")
    growth = times["large"] / times["auto"]
    report("control step, 10,000 loops", f"{growth:.1f} times the cost of 1,000", "at most 10", growth <= 10)


if __name__ == "__main__":
    main()
