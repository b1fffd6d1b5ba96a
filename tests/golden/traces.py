"""What the control core, the simulator and the designs compute on fixed inputs, through public names only.

These show that a change to the code's structure has changed no result. They do not show that a result is
right. After a change that is meant to alter one, record them again: `make golden-record`.
"""

import dataclasses
import json
import random
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from loopwright import design
from loopwright.config import InputError, Loop, Refusal, Tuning, load_plant
from loopwright.design.records import Record, Series
from loopwright.runtime.control import Command, Controller, Measurements
from loopwright.simulator import Step, simulate

RECORDED = Path(__file__).with_name("recorded.json")
RULES = (
    *("blt", "etf", "etf-erga", "dri", "simc", "sequential", "decoupler", "detuned-zn", "chien", "imc"),
    *("independent", "gershgorin", "dominant-pole", "svd"),
)


def control(seed):
    """Four loops with a cascade, cross terms and feed-forward, under random commands and faults."""
    chance = random.Random(seed)
    loops = [
        {"pv": "a", "mv": "u", "kp": 2.0, "ki": 0.1, "kd": 3.0, "tf": 2.0, "b": 0.7},
        {"pv": "b", "mv": "v", "kp": 1.5},
        {"pv": "c", "mv": "w", "kp": 1.0, "ki": 0.2},
        {"pv": "d", "mv": "c", "kp": 0.4, "ki": 0.01, "cascade": True},
    ]
    cross = [{"pv": "a", "mv": "w", "kp": -0.4, "ki": -0.02, "delay": 3.0}]
    forward = [{"disturbance": "feed", "mv": "u", "gain": -0.5, "lag": 4.0, "delay": 2.0}]
    tuning = Tuning.parse(
        {"format": 1, "time_unit": "s", "loops": loops, "cross": cross, "feedforward": forward}
    )
    keys = {
        "a": {"limits": (30.0, 70.0), "rate": 3.0, "filter": "2s", "safe_output": 35.0},
        "b": {"limits": (0.0, 100.0), "readback": "position", "setpoint_rate": 0.5},
        "c": {"limits": (0.0, 60.0), "deadband": 0.1, "setpoint_limits": (20.0, 80.0)},
        "d": {"limits": (20.0, 80.0)},
    }
    settings = {name: Loop(start="auto", setpoint=50.0, **own) for name, own in keys.items()}
    controller = Controller(tuning, settings, 1.0)
    gain = np.array([[1, 0.2, 0, 0], [0.1, 1, 0, 0], [0.4, 0, 1, 0], [0, 0, 0.8, 0]])
    (pv, valve, position), feed, rows = np.full((3, 4), 50.0), np.zeros(1), []
    for _ in range(40):
        value = chance.uniform(35, 65)
        changes = [{"setpoint": value}] * 3 + [{"mode": "auto"}] * 3 + [{"mode": "manual", "output": value}]
        with suppress(InputError, Refusal):
            controller.apply(chance.choice("abcd"), Command(**chance.choice(changes)))
        feed = feed + chance.uniform(-2, 2)
        fault, where, lasting = chance.randrange(7), chance.randrange(3), chance.choice([1, 2, 4, 9])
        for scan in range(25):
            pv += (50 + gain @ (position - 50) - pv) / 8
            position += (valve - position) * [1, 0.3, 1, 1]
            seen = np.array([pv, position, np.zeros(4)])  # the third row is the interlock
            if fault < 3 and scan < lasting:
                seen[fault, where] = np.nan if fault < 2 else 1.0
            elapsed = lasting if (fault, scan) == (3, 0) else 1.0
            inputs = Measurements(seen[0], seen[1], feed, interlock=seen[2], mv=valve.copy())
            written = controller.step(inputs, elapsed)
            valve = np.where(np.isnan(written), valve, written)
        rows.append([*controller.outputs, *pv, *controller.modes.actual])
    return rows


def simulation(name, **options):
    plant = load_plant(name)
    tuning = design.design(plant, method="simc").tuning
    pv, mv = next(iter(tuning.pairing.items()))
    until = 200 * plant.unit_seconds
    run = simulate(plant, tuning, [Step(pv, 1.0), Step(mv, 0.1, until / 2)], until, **options)
    sampled = run.trace.at(np.linspace(0, until, 25))
    return [run.iae, run.ise, run.itae, run.period, sampled.outputs, sampled.inputs]


def tuned(name, **options):
    try:
        found = design.design(load_plant(name), **options)
    except Refusal:
        return "refused"
    return [found.tuning.to_dict()["loops"], found.tuning.to_dict().get("cross"), found.verdict]


def analysed(name):
    plant = load_plant(name)
    tuning = design.design(plant, method="simc").tuning
    return [
        design.analyze(plant),
        design.margins(plant, tuning),
        design.period_limits(plant, tuning),
        design.worst_case(plant, tuning, gain=0.2, delay=0.2),
    ]


def identified():
    chance, time = random.Random(0), np.arange(900.0)
    valve = 50 + 5.0 * ((time // 150) % 2)
    level, response = [], 0.0
    for delayed in np.append(np.full(6, 50.0), valve[:-6]):
        level.append(20 + response + chance.gauss(0, 0.05))
        response += (1.5 * (delayed - 50) - response) * (1 - np.exp(-1 / 30))
    record = Record("test", {"valve": Series(time, valve), "level": Series(time, np.array(level))})
    return design.identify(record, ["valve"], ["level"]).elements


def _cases():
    for seed in range(4):
        yield f"control {seed}", partial(control, seed)
    yield "simulate wood-berry", partial(simulation, "wood-berry")
    yield "simulate ogunnaike-ray sampled", partial(simulation, "ogunnaike-ray", period=30.0, delay=10.0)
    for name in ("wood-berry", "ogunnaike-ray"):
        yield f"analyze {name}", partial(analysed, name)
        for method in RULES:
            yield f"{method} {name}", partial(tuned, name, method=method)
    yield "optimal wood-berry", partial(tuned, "wood-berry")
    yield "optimal wood-berry full pid", partial(tuned, "wood-berry", structure="full", form="pid", period=10)
    yield "optimal isp-reactor sparse", partial(tuned, "isp-reactor", structure="sparse", max_cross=1)
    yield "optimal vinante-luyben robust", partial(tuned, "vinante-luyben", gain_error=0.1, max_ms=1.9)
    yield "identify", identified


CASES = dict(_cases())


def numbers(result):
    """Every finite number in a result, in order. Texts are left out, so that messages may be reworded."""
    if dataclasses.is_dataclass(result):
        result = [getattr(result, field.name) for field in dataclasses.fields(result)]
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple | np.ndarray):
        return [number for part in result for number in numbers(part)]
    is_number = isinstance(result, int | float | np.integer | np.bool_) and np.isfinite(result)
    return [float(f"{float(result):.10g}")] if is_number else []


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(numbers(compute()))}" for name, compute in CASES.items()]
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
