"""Checks a scenario's expectations against the true values of a trace."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright.config import format_duration
from loopwright.config.scenario import Expectation
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.softplant.recorder import Write
from loopwright.simulator.trace import Trace

_INSTANT = 1e-6  # seconds: keeps an event at the very edge of a window on its own side of that edge


@dataclass(frozen=True)
class Check:
    """The result of one expectation of a scenario."""

    claim: str
    """What was expected, in words."""
    passed: bool
    """Whether it held."""
    finding: str
    """What was observed, in words."""


def check_expectation(expectation: Expectation, trace: Trace, writes: Iterable[Write] = ()) -> Check:
    """The times of `writes` are on the trace's clock."""
    if expectation.that == "written":
        return _written(expectation, trace, writes)
    checks = {"settles": _settles, "stays": _stays, "smooth": _smooth, "sheds": _sheds, "active": _active}
    return checks[expectation.that](expectation, trace)


def _settles(spec: Expectation, trace: Trace) -> Check:
    assert spec.value is not None and spec.tolerance and spec.by is not None
    claim = f"{spec.subject} settles at {spec.value:g} +/- {spec.tolerance:g} by {format_duration(spec.by)}"
    limits = spec.value - spec.tolerance, spec.value + spec.tolerance
    return _within(claim + _span(None, spec.until), limits, *_window(spec, trace))


def _stays(spec: Expectation, trace: Trace) -> Check:
    assert spec.limits
    claim = f"{spec.subject} stays within {spec.limits[0]:g} to {spec.limits[1]:g}"
    return _within(claim + _span(spec.after, spec.until), spec.limits, *_window(spec, trace))


def _smooth(spec: Expectation, trace: Trace) -> Check:
    assert spec.step
    claim = f"{spec.subject} never jumps by more than {spec.step:g}{_span(spec.after, spec.until)}"
    time, values = _window(spec, trace, margin=-_INSTANT)
    jumps = np.abs(np.diff(values, prepend=values[0]))
    n = jumps.argmax()
    finding = f"its largest jump is {jumps[n]:.4g}, at {_when(time[n])}"
    return Check(claim, bool(jumps[n] <= spec.step), finding)


def _sheds(spec: Expectation, trace: Trace) -> Check:
    assert spec.after is not None and spec.within
    claim = f"{spec.subject} sheds within {format_duration(spec.within)} after {format_duration(spec.after)}"
    time, active = _window(spec, trace, margin=-_INSTANT)
    if not active[0]:
        return Check(claim, False, "it was not active at that time, so it could not shed")
    if active.all():
        return Check(claim, False, "it is still active at the end")
    taken = float(time[active.argmin()] - spec.after)
    return Check(claim, taken <= spec.within + _INSTANT, f"it sheds after {_when(taken)}")


def _active(spec: Expectation, trace: Trace) -> Check:
    claim = f"{spec.subject} is active{_span(spec.after, spec.until) or ' throughout'}"
    time, active = _window(spec, trace)
    if active.all():
        return Check(claim, True, "it never sheds")
    return Check(claim, False, f"it is not active at {_when(time[active.argmin()])}")


def _written(spec: Expectation, trace: Trace, writes: Iterable[Write]) -> Check:
    assert spec.at_most is not None
    claim = f"the number of writes to {spec.subject} is at most {spec.at_most}{_span(spec.after, spec.until)}"
    start, end = spec.after or 0.0, spec.until or float(trace.time[-1])
    count = sum(write.tag == spec.subject and start <= write.time < end for write in writes)
    return Check(claim, count <= spec.at_most, f"{count} counted in {_when(end - start)}")


def _within(claim: str, limits: tuple[float, float], time: Array, values: Array) -> Check:
    excess = np.maximum(limits[0] - values, values - limits[1])
    worst = excess.argmax()  # the first NaN, if there is one
    if excess[worst] <= 0:
        return Check(claim, True, f"it lies between {values.min():.6g} and {values.max():.6g}")
    return Check(claim, False, f"it is {values[worst]:.6g} at {_when(time[worst])}")


def _window(spec: Expectation, trace: Trace, margin: float = _INSTANT) -> tuple[Array, Array]:
    end = (spec.until or trace.time[-1]) - _INSTANT
    start = min(max((spec.by or spec.after or 0.0) + margin, 0.0), end)
    part = trace.between(start, end)
    columns = part.active if spec.device else {**part.outputs, **part.inputs, **part.disturbances}
    return part.time + start, columns[spec.subject]


def _span(after: float | None, until: float | None) -> str:
    ends = (("from", after), ("until", until))
    return "".join(f" {word} {format_duration(time)}" for word, time in ends if time)


def _when(time: float) -> str:
    return format_duration(max(round(time, 3), 0.0))
