"""Hands a unit's history to the health checks, and words what they find. It loads scipy."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.config import Plant, Unit, format_duration
from loopwright.design import health
from loopwright.design.health import ModelCheck, Oscillation
from loopwright.design.health.mismatch import SAMPLES_IN_RESPONSE
from loopwright.design.health.oscillation import WINDOW
from loopwright.runtime.history import statistics
from loopwright.runtime.history.rows import TOP
from loopwright.runtime.history.statistics import Extent, Samples, Totals

_AT_ONCE = 64  # loops in memory
_MODEL_SAMPLES = 8192
_NOTICEABLE = 0.002  # of the pv's range: a smaller oscillation is reported, but is no alarm
_OFTEN = 0.1  # of the time


@dataclass(frozen=True)
class _Past:
    path: Path
    extent: Extent

    def samples(self, names: list[str], level: int, count: int) -> Samples:
        start, end, stretch = self.extent
        return statistics.samples(self.path, names, start, end, stretch.step(level), count, stretch.speed)


@dataclass(frozen=True)
class _Swing:
    oscillation: Oscillation
    in_auto: bool
    commanded: bool  # the set point swings with it


def assess_health(unit: Unit, history: Path, start: float, end: float) -> dict[str, Any]:
    """Plain data, as the health route gives it."""
    names, extent = list(unit.loops), statistics.extent(history, start, end)
    totals = {name: [0.0] * len(Totals._fields) for name in names}
    swings: dict[str, _Swing] = {}
    checks: dict[str, ModelCheck] = {}
    if extent and extent.end > extent.start:
        past = _Past(history, extent)
        for some in _batches(names):
            sums = np.transpose(statistics.totals(history, some, extent.start, extent.end))
            totals |= zip(some, sums.tolist(), strict=True)
            swings |= _swings(past, some)
        checks = _model_checks(past, unit, unit.plant) if unit.plant else {}
    loops = {name: _report(unit, name, totals[name], swings.get(name), checks.get(name)) for name in names}
    return {"start": start, "end": end, "loops": loops}


def _swings(past: _Past, loops: list[str]) -> dict[str, _Swing]:
    """Each loop's largest oscillation, sought at every level of detail."""
    found: dict[str, _Swing] = {}
    for level in range(TOP + 1):
        step, samples = past.extent.stretch.step(level), past.samples(loops, level, WINDOW)
        for loop, pv, setpoint, _, auto in zip(loops, *samples, strict=True):
            swing = health.find_oscillation(pv, step)
            # A set point's steps and ramps can hide it in the pv, and not in the error.
            if not swing and (np.abs(np.diff(setpoint)) > 1e-9 * np.abs(setpoint[1:])).any():
                swing = health.find_oscillation(np.where(auto > 0.5, pv - setpoint, np.nan), step)
            # Of much the same size, it is the same one seen less sharply; smaller, it may be an alias.
            if swing and (loop not in found or swing.amplitude > 1.5 * found[loop].oscillation.amplitude):
                in_auto = bool((auto[-round(3 * swing.period / step) :] > 0.01).any())  # it may hold at times
                asked = health.find_oscillation(setpoint, step) if in_auto else None
                commanded = asked is not None and abs(asked.period / swing.period - 1) < 0.1
                found[loop] = _Swing(swing, in_auto, commanded)
    return found


def _model_checks(past: _Past, unit: Unit, plant: Plant) -> dict[str, ModelCheck]:
    stretch = past.extent.stretch
    by_level = defaultdict[int, dict[str, float]](dict)
    for loop in unit.loops:
        if seconds := health.response_time(plant, unit.tuning, loop):
            level = stretch.level_for(seconds / SAMPLES_IN_RESPONSE)
            by_level[level][loop] = seconds / stretch.step(level)

    checks: dict[str, ModelCheck] = {}
    for level, responses in by_level.items():
        checks |= dict.fromkeys(responses, ModelCheck("unknown"))
        if stepped := _stepped(past, level, responses):  # most appraisals find none, and simulate nothing
            checks |= _check_stepped(past, plant, level, stepped)
    return checks


def _stepped(past: _Past, level: int, responses: dict[str, float]) -> dict[str, float]:
    stepped = {}
    for some in _batches([loop for loop in responses if loop in past.extent.stretch.loops]):
        samples = past.samples(some, level, _MODEL_SAMPLES)
        for loop, _, setpoint, output, auto in zip(some, *samples, strict=True):
            if health.steps_in(setpoint, output, auto, responses[loop]):
                stepped[loop] = responses[loop]
    return stepped


def _check_stepped(
    past: _Past, plant: Plant, level: int, responses: dict[str, float]
) -> dict[str, ModelCheck]:
    stretch = past.extent.stretch
    sources = {source for loop in responses for source in plant.model[loop]}
    movers = {loop: mv for loop, mv in zip(stretch.loops, stretch.mvs, strict=True) if mv and mv in sources}
    names = [name for name in stretch.position if name in responses or name in movers or name in sources]
    if not (movers or sources & {*names}):
        return {}
    samples = dict(zip(names, zip(*past.samples(names, level, _MODEL_SAMPLES), strict=True), strict=True))
    signals = {name: pv for name, (pv, *_) in samples.items()}
    signals |= {mv: samples[loop][2] for loop, mv in movers.items()}
    residuals = health.residuals(plant, signals, stretch.step(level), averaged=level > 0)
    checks = {}
    for loop, response in responses.items():
        pv, setpoint, output, auto = samples[loop]
        integrating = any(path.den[-1] == 0 for path in plant.model[loop].values())
        loop_past = health.LoopPast(pv, residuals[loop], setpoint, output, auto)
        checks[loop] = health.check_model(loop_past, response, integrating=integrating)
    return checks


def _batches(loops: list[str]) -> list[list[str]]:
    return [loops[first : first + _AT_ONCE] for first in range(0, len(loops), _AT_ONCE)]


def _report(
    unit: Unit, loop: str, totals: list[float], swing: _Swing | None, check: ModelCheck | None
) -> dict[str, Any]:
    seconds, in_auto, saturated, iae, travel = totals
    remarks, alarms = [] if seconds else ["nothing is recorded in this span"], {}
    if saturated > _OFTEN * seconds:
        remarks.append(f"the output was held at a limit for {saturated / seconds:.0%} of the time")
    if swing:
        remarks.append(_swing_text(swing))
        low, high = unit.site.tags[loop].range or (0.0, 0.0)
        noticeable = max(_NOTICEABLE * (high - low), unit.loops[loop].deadband)
        if swing.oscillation.amplitude > noticeable and not swing.commanded:
            alarms["oscillation"] = remarks[-1]
    if check and check.verdict == "differs":
        remarks.append(_mismatch_text(check))
        alarms["model"] = remarks[-1]
    elif check and check.verdict == "unknown" and seconds:
        remarks.append(
            f"{check.steps} steps neither bear the model out nor agree against it"
            if check.steps > 1
            else "to check the model, step the set point at least twice, well clear of the noise"
        )
    return {
        "seconds": seconds,
        "in_auto": min(in_auto / seconds, 1.0) if seconds else None,
        "saturated": min(saturated / seconds, 1.0) if seconds else None,
        "iae": iae if in_auto else None,
        "travel": travel if seconds else None,
        "oscillation": swing.oscillation._asdict() if swing else None,
        "model": check.verdict if check else "unknown",
        "remarks": remarks,
        "alarms": alarms,
    }


def _swing_text(swing: _Swing) -> str:
    period, amplitude = swing.oscillation
    text = f"it oscillates by ±{amplitude:.2g} with a period of {format_duration(float(f'{period:.3g}'))}"
    if swing.commanded:
        return f"{text}, and so does its set point"
    return text if swing.in_auto else f"{text}, though it is not in auto: the cause lies elsewhere"


def _mismatch_text(check: ModelCheck) -> str:
    assert check.error is not None
    return (
        f"the process no longer behaves like its model: after {check.steps} steps the pv "
        f"{'ran ahead of' if check.error > 0 else 'fell short of'} it by up to {abs(check.error):.0%} "
        "of the expected move; identify it again"
    )
