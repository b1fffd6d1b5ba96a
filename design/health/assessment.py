"""Assess each loop's health from a unit's history file, and word the remarks and alarms. Imports scipy."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.config import Plant, Unit, format_duration
from loopwright.design.health import mismatch
from loopwright.design.health.mismatch import SAMPLES_IN_RESPONSE, LoopSamples, ModelCheck
from loopwright.design.health.oscillation import WINDOW, Oscillation, find_oscillation
from loopwright.runtime.history import statistics
from loopwright.runtime.history.rows import TOP
from loopwright.runtime.history.statistics import Extent, Samples, Totals

_BATCH_SIZE = 64  # loops in memory
_MODEL_SAMPLES = 8192
_ALARM_AMPLITUDE = 0.002  # of the pv's range: a smaller oscillation is reported, but is no alarm
_SATURATED_SHARE = 0.1  # of the time: more saturation than this gets a remark


@dataclass(frozen=True)
class _HistoryReader:
    path: Path
    extent: Extent

    def samples(self, names: list[str], level: int, count: int) -> Samples:
        start, end, segment = self.extent
        return statistics.samples(self.path, names, start, end, segment.step(level), count, segment.speed)


@dataclass(frozen=True)
class _LoopOscillation:
    oscillation: Oscillation
    in_auto: bool
    in_setpoint: bool  # the set point oscillates with the same period


def assess_health(unit: Unit, history: Path, start: float, end: float) -> dict[str, Any]:
    """Assess each loop of a unit over a span of its history.

    Parameters
    ----------
    unit
        The unit, as from ``load_unit``. If it has no plant, the model is not checked.
    history
        The unit's history file.
    start, end
        The span, in Unix seconds.

    Returns
    -------
    dict
        ``start``, ``end`` and ``loops``, as the HTTP health route returns them. Each loop has ``seconds``
        recorded, the shares of that time ``in_auto`` and ``saturated``, ``iae`` (pv units times seconds),
        ``travel`` (mv units), ``oscillation``, ``model``, ``remarks`` and ``alarms``.
    """
    names, extent = list(unit.loops), statistics.extent(history, start, end)
    totals = {name: [0.0] * len(Totals._fields) for name in names}
    cycling: dict[str, _LoopOscillation] = {}
    checks: dict[str, ModelCheck] = {}
    if extent and extent.end > extent.start:
        reader = _HistoryReader(history, extent)
        for batch in _batches(names):
            sums = np.transpose(statistics.totals(history, batch, extent.start, extent.end))
            totals |= zip(batch, sums.tolist(), strict=True)
            cycling |= _oscillations(reader, batch)
        checks = _model_checks(reader, unit, unit.plant) if unit.plant else {}
    loops = {loop: _report(unit, loop, totals[loop], cycling.get(loop), checks.get(loop)) for loop in names}
    return {"start": start, "end": end, "loops": loops}


def _oscillations(reader: _HistoryReader, loops: list[str]) -> dict[str, _LoopOscillation]:
    """Return each loop's largest oscillation, searching every resolution of the history."""
    found: dict[str, _LoopOscillation] = {}
    for level in range(TOP + 1):
        step, samples = reader.extent.segment.step(level), reader.samples(loops, level, WINDOW)
        for loop, pv, setpoint, _, auto in zip(loops, *samples, strict=True):
            cycling = find_oscillation(pv, step)
            # Set-point steps and ramps can hide an oscillation in the pv, but not in the error.
            if not cycling and (np.abs(np.diff(setpoint)) > 1e-9 * np.abs(setpoint[1:])).any():
                cycling = find_oscillation(np.where(auto > 0.5, pv - setpoint, np.nan), step)
            # At a coarser resolution, a similar amplitude is the same oscillation, and less may be an alias.
            if cycling and (loop not in found or cycling.amplitude > 1.5 * found[loop].oscillation.amplitude):
                last_cycles = auto[-round(3 * cycling.period / step) :]
                in_auto = bool((last_cycles > 0.01).any())  # any, since the loop may be in hold at times
                asked = find_oscillation(setpoint, step) if in_auto else None
                in_setpoint = asked is not None and abs(asked.period / cycling.period - 1) < 0.1
                found[loop] = _LoopOscillation(cycling, in_auto, in_setpoint)
    return found


def _model_checks(reader: _HistoryReader, unit: Unit, plant: Plant) -> dict[str, ModelCheck]:
    segment = reader.extent.segment
    by_level = defaultdict[int, dict[str, float]](dict)
    for loop in unit.loops:
        if seconds := mismatch.response_time(plant, unit.tuning, loop):
            level = segment.level_for(seconds / SAMPLES_IN_RESPONSE)
            by_level[level][loop] = seconds / segment.step(level)

    checks: dict[str, ModelCheck] = {}
    for level, responses in by_level.items():
        checks |= dict.fromkeys(responses, ModelCheck("unknown"))
        if stepped := _stepped(reader, level, responses):  # usually none, so nothing is simulated
            checks |= _check_stepped(reader, plant, level, stepped)
    return checks


def _stepped(reader: _HistoryReader, level: int, responses: dict[str, float]) -> dict[str, float]:
    stepped = {}
    for batch in _batches([loop for loop in responses if loop in reader.extent.segment.loops]):
        samples = reader.samples(batch, level, _MODEL_SAMPLES)
        for loop, _, setpoint, output, auto in zip(batch, *samples, strict=True):
            if mismatch.steps_in(setpoint, output, auto, responses[loop]):
                stepped[loop] = responses[loop]
    return stepped


def _check_stepped(
    reader: _HistoryReader, plant: Plant, level: int, responses: dict[str, float]
) -> dict[str, ModelCheck]:
    segment = reader.extent.segment
    sources = {source for loop in responses for source in plant.model[loop]}
    mvs = {loop: mv for loop, mv in zip(segment.loops, segment.mvs, strict=True) if mv and mv in sources}
    names = [name for name in segment.position if name in responses or name in mvs or name in sources]
    if not (mvs or sources & {*names}):
        return {}
    samples = dict(zip(names, zip(*reader.samples(names, level, _MODEL_SAMPLES), strict=True), strict=True))
    signals = {name: pv for name, (pv, *_) in samples.items()}
    signals |= {mv: samples[loop][2] for loop, mv in mvs.items()}
    residuals = mismatch.residuals(plant, signals, segment.step(level), averaged=level > 0)
    checks = {}
    for loop, response in responses.items():
        pv, setpoint, output, auto = samples[loop]
        integrating = any(path.den[-1] == 0 for path in plant.model[loop].values())
        recorded = LoopSamples(pv, residuals[loop], setpoint, output, auto)
        checks[loop] = mismatch.check_model(recorded, response, integrating=integrating)
    return checks


def _batches(loops: list[str]) -> list[list[str]]:
    return [loops[first : first + _BATCH_SIZE] for first in range(0, len(loops), _BATCH_SIZE)]


def _report(
    unit: Unit, loop: str, totals: list[float], cycling: _LoopOscillation | None, check: ModelCheck | None
) -> dict[str, Any]:
    seconds, in_auto, saturated, iae, travel = totals
    remarks, alarms = [] if seconds else ["nothing is recorded in this span"], {}
    if saturated > _SATURATED_SHARE * seconds:
        remarks.append(f"the output was held at a limit for {saturated / seconds:.0%} of the time")
    if cycling:
        remarks.append(_oscillation_text(cycling))
        low, high = unit.site.tags[loop].range or (0.0, 0.0)
        threshold = max(_ALARM_AMPLITUDE * (high - low), unit.loops[loop].deadband)
        if cycling.oscillation.amplitude > threshold and not cycling.in_setpoint:
            alarms["oscillation"] = remarks[-1]
    if check and check.verdict == "differs":
        remarks.append(_mismatch_text(check))
        alarms["model"] = remarks[-1]
    elif check and check.verdict == "unknown" and seconds:
        remarks.append(
            f"the model check is inconclusive after {check.steps} steps; step the set point again"
            if check.steps > 1
            else "to check the model, step the set point at least twice, by much more than the noise"
        )
    return {
        "seconds": seconds,
        "in_auto": min(in_auto / seconds, 1.0) if seconds else None,
        "saturated": min(saturated / seconds, 1.0) if seconds else None,
        "iae": iae if in_auto else None,
        "travel": travel if seconds else None,
        "oscillation": cycling.oscillation._asdict() if cycling else None,
        "model": check.verdict if check else "unknown",
        "remarks": remarks,
        "alarms": alarms,
    }


def _oscillation_text(cycling: _LoopOscillation) -> str:
    period, amplitude = cycling.oscillation
    rounded = format_duration(float(f"{period:.3g}"))
    text = f"the pv oscillates by ±{amplitude:.2g} with a period of {rounded}"
    if cycling.in_setpoint:
        return f"{text}, and so does its set point"
    return text if cycling.in_auto else f"{text}, though the loop is not in auto: look for an outside cause"


def _mismatch_text(check: ModelCheck) -> str:
    assert check.error is not None
    return (
        f"the process no longer matches its model: after {check.steps} steps, the pv moved up to "
        f"{abs(check.error):.0%} {'more' if check.error > 0 else 'less'} than predicted; "
        "run a step test and identify the model again"
    )
