"""A scenario's expectations, judged on the true values of a trace."""

from collections.abc import Callable, Iterable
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
    """What was claimed, whether it held, and what was seen."""

    claim: str
    passed: bool
    finding: str


def check_expectation(expectation: Expectation, trace: Trace, writes: Iterable[Write] = ()) -> Check:
    """The times of `writes` are on the trace's clock."""
    if expectation.that == "written":
        return _written(expectation, trace, writes)
    return _JUDGES[expectation.that](expectation, trace)


def _settles(wish: Expectation, trace: Trace) -> Check:
    assert wish.value is not None and wish.tolerance and wish.by is not None
    claim = f"{wish.subject} settles at {wish.value:g} +/- {wish.tolerance:g} by {format_duration(wish.by)}"
    limits = wish.value - wish.tolerance, wish.value + wish.tolerance
    return _within(claim + _span(None, wish.until), limits, *_window(wish, trace))


def _stays(wish: Expectation, trace: Trace) -> Check:
    assert wish.limits
    claim = f"{wish.subject} stays within {wish.limits[0]:g} to {wish.limits[1]:g}"
    return _within(claim + _span(wish.after, wish.until), wish.limits, *_window(wish, trace))


def _smooth(wish: Expectation, trace: Trace) -> Check:
    assert wish.step
    claim = f"{wish.subject} never jumps by more than {wish.step:g}{_span(wish.after, wish.until)}"
    time, values = _window(wish, trace, margin=-_INSTANT)
    jumps = np.abs(np.diff(values, prepend=values[0]))
    n = jumps.argmax()
    return Check(
        claim, bool(jumps[n] <= wish.step), f"its largest jump is {jumps[n]:.4g}, at {_when(time[n])}"
    )


def _sheds(wish: Expectation, trace: Trace) -> Check:
    assert wish.after is not None and wish.within
    claim = f"{wish.subject} sheds within {format_duration(wish.within)} after {format_duration(wish.after)}"
    time, active = _window(wish, trace, margin=-_INSTANT)
    if not active[0]:
        return Check(claim, False, "it was not active at that time, so it could not shed")
    if active.all():
        return Check(claim, False, "it is still active at the end")
    taken = float(time[active.argmin()] - wish.after)
    return Check(claim, taken <= wish.within + _INSTANT, f"it sheds after {_when(taken)}")


def _active(wish: Expectation, trace: Trace) -> Check:
    claim = f"{wish.subject} is active{_span(wish.after, wish.until) or ' throughout'}"
    time, active = _window(wish, trace)
    if active.all():
        return Check(claim, True, "it never sheds")
    return Check(claim, False, f"it is not active at {_when(time[active.argmin()])}")


def _written(wish: Expectation, trace: Trace, writes: Iterable[Write]) -> Check:
    assert wish.at_most is not None
    claim = f"{wish.subject} is written at most {wish.at_most} times{_span(wish.after, wish.until)}"
    start, end = wish.after or 0.0, wish.until or float(trace.time[-1])
    count = sum(write.tag == wish.subject and start <= write.time < end for write in writes)
    return Check(claim, count <= wish.at_most, f"it is written {count} times in {_when(end - start)}")


def _within(claim: str, limits: tuple[float, float], time: Array, values: Array) -> Check:
    excess = np.maximum(limits[0] - values, values - limits[1])
    worst = excess.argmax()  # the first NaN, if there is one
    if excess[worst] <= 0:
        return Check(claim, True, f"it lies between {values.min():.6g} and {values.max():.6g}")
    return Check(claim, False, f"it is {values[worst]:.6g} at {_when(time[worst])}")


def _window(wish: Expectation, trace: Trace, margin: float = _INSTANT) -> tuple[Array, Array]:
    end = (wish.until or trace.time[-1]) - _INSTANT
    start = min(max((wish.by or wish.after or 0.0) + margin, 0.0), end)
    part = trace.between(start, end)
    columns = part.active if wish.device else {**part.outputs, **part.inputs, **part.disturbances}
    return part.time + start, columns[wish.subject]


def _span(after: float | None, until: float | None) -> str:
    ends = (("from", after), ("until", until))
    return "".join(f" {word} {format_duration(time)}" for word, time in ends if time)


def _when(time: float) -> str:
    return format_duration(max(round(time, 3), 0.0))


_JUDGES: dict[str, Callable[[Expectation, Trace], Check]] = {
    "settles": _settles,
    "stays": _stays,
    "smooth": _smooth,
    "sheds": _sheds,
    "active": _active,
}
