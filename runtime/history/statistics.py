"""History queries for loop health: totals over a span, and evenly spaced samples of its end."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopwright.runtime.control.arrays import Values
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.rows import (
    AUTO,
    ERROR,
    GAP,
    IS_OWNER,
    OUTPUT,
    PV,
    SATURATED,
    SCANS,
    SECONDS,
    SETPOINT,
    TIME,
    TOP,
    TRAVEL,
    Segment,
)

_FEWEST_ROWS = 1000  # that totals are added from, so the span's ends are right to a thousandth
_SAMPLED = [PV, SETPOINT, OUTPUT, AUTO]


class Totals(NamedTuple):
    """By loop, in process seconds. Time on standby, and time with nothing recorded, are left out."""

    seconds: Values
    in_auto: Values
    saturated: Values
    iae: Values
    travel: Values


class Samples(NamedTuple):
    """[name, sample], with NaN in gaps."""

    pv: Values
    setpoint: Values
    output: Values
    auto: Values


class Extent(NamedTuple):
    start: float
    end: float
    segment: Segment  # the last


def extent(path: Path, start: float, end: float) -> Extent | None:
    """The part of a span from the first of its history to the last."""
    with HistoryReader(path, start, end, lambda _: TOP) as reader:
        if not reader.segments:
            return None
        return Extent(max(start, reader.earliest), min(end, reader.latest), reader.segments[-1])


def totals(path: Path, loops: Sequence[str], start: float, end: float) -> Totals:
    sums = np.zeros((len(Totals._fields), len(loops)))
    row = (end - start) / _FEWEST_ROWS
    with HistoryReader(path, start, end, lambda each: each.level_for(row * each.speed)) as reader:
        for _, (clock, values) in reader.read(loops):
            recorded = ~np.isnan(values[:, AUTO]) & (clock[IS_OWNER] > 0)
            sums[0] += recorded @ clock[IS_OWNER]
            sums[1:4] += (np.nan_to_num(values[:, [AUTO, SATURATED, ERROR]]) @ clock[SECONDS]).T
            sums[4] += np.where(recorded, values[:, TRAVEL], 0.0).sum(axis=1)
    return Totals(*sums)


def samples(
    path: Path, names: Sequence[str], start: float, end: float, step: float, count: int, speed: float
) -> Samples:
    """The last `count` means over `step` process seconds, or as many as the span has."""
    start = max(start, end - (count + 1) * step / speed)
    times, ends, parts = [], [], []
    with HistoryReader(path, start, end, lambda each: each.level_for(step)) as reader:
        for segment, (clock, values) in reader.read(names):
            # What is left only as a coarser summary would show swings that were never there.
            if (fine := clock[SCANS] * segment.period <= step * 1.001).any():
                times.append(clock[TIME, fine])
                gap = GAP * segment.period * max(segment.speed / 4, 1)
                ends.append(times[-1] + clock[SECONDS, fine] + gap)
                parts.append(values[:, _SAMPLED][:, :, fine])
    if not parts:
        return Samples(*np.empty((len(_SAMPLED), len(names), 0)))
    values = np.concatenate(parts, axis=2)
    means = _even_means(np.concatenate(times), np.concatenate(ends), values, step, count)
    return Samples(*means.swapaxes(0, 1))


def _even_means(times: Values, ends: Values, values: Values, step: float, count: int) -> Values:
    """Each row holds until the next, unless that comes after its end."""
    count = min(count, math.floor((times[-1] - times[0]) / step + 1e-6))
    edges = times[-1] - step * np.arange(count, -1, -1)
    lengths, gaps = np.diff(times), times[1:] > ends[:-1]

    def mean(held: Values) -> Values:
        integral: Values = np.interp(edges, times, np.append(0.0, np.cumsum(held * lengths)))
        return np.diff(integral) / step

    means = np.empty((*values.shape[:2], count))
    for at in np.ndindex(values.shape[:2]):
        signal = values[at][:-1]
        missing = np.isnan(signal) | gaps
        level = signal[missing.argmin()] if count else 0.0  # taken out, so that the sum keeps small changes
        means[at] = mean(np.where(missing, 0.0, signal - level)) + level
        if missing.any():
            means[at][mean(missing.astype(float)) > 1e-3] = np.nan
    return means
