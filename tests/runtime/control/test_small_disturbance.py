"""A small disturbance has a small effect: the control core, against its undisturbed twin."""

from functools import partial

import numpy as np
import pytest

from loopwright.config import Loop, Tuning
from loopwright.runtime.control import Command, Controller, Measurements
from support.random_unit import Process, RandomUnit, assert_small_effect

FAULTS = ("pv", "readback", "feed", "interlock", "all bad", "write lost", "reconnect", "late scan", "retune")


def run(unit, scans, fault):
    loops = {pv: Loop(**{"limits": (0.0, 100.0)} | keys) for pv, keys in unit.loops.items()}
    controller = Controller(Tuning.parse(unit.tuning), loops, 1.0, mv_spans={f"u{n}": 100 for n in range(3)})
    process, count = Process(unit), len(loops)
    named = np.array(["readback" in keys for keys in unit.loops.values()])
    commands, elapsed, lost = unit.start.copy(), 1.0, False
    for scan in range(scans):
        now = fault.kind if scan in fault.scans else None
        mv, position = (np.append(values, np.nan)[:count] for values in (commands, process.position))
        seen = {
            "pv": process.pv[:count].copy(),
            "readback": np.where(named, position, mv),
            "disturbances": np.array([process.feed]),
            "interlock": np.zeros(count),
            "mv": np.where(named, mv, np.nan),
        }
        if now in ("pv", "readback", "interlock"):
            seen[now][fault.victim % count] = np.nan
        for key in seen if now == "all bad" else ["disturbances"] * (now == "feed"):
            seen[key][:] = np.nan
        if now == "retune":
            controller.retune(Tuning.parse(unit.retuned()))
        if now == "reconnect":
            seen["reconnected"] = np.ones(count, bool)
        if lost:
            seen["reachable"] = np.arange(count) > 2
        if now == "late scan":
            elapsed += 1
        else:
            outputs, elapsed = controller.step(Measurements(**seen), elapsed)[:3], 1.0
            lost = now == "write lost"
            commands = commands if lost else np.where(np.isnan(outputs), commands, outputs)
        for loop, value in process.step(commands):
            controller.apply(loop, Command(setpoint=value))
    return process


@pytest.mark.parametrize("seeds", [range(36), pytest.param(range(2000), marks=pytest.mark.soak)], ids=len)
def test_the_run_returns_to_its_twin(seeds):
    worst = 0.0
    for seed in seeds:
        unit = RandomUnit(seed)
        fault = unit.fault(FAULTS[seed % len(FAULTS)], seed)
        worst = max(worst, assert_small_effect(partial(run, unit), fault, seed))
    print(f"{len(seeds)} seeds: the IAE differs from the twin's by at most {worst:.2%}")
