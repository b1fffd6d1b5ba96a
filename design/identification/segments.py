"""Split records into continuous segments in which every input is known; find spikes and frozen readings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, percentile_filter

from loopwright.config import InputError, format_duration
from loopwright.design.records.record import Floats, Record, Series

MIN_SAMPLES = 20
_GAP = 20  # sampling intervals
_OUTAGE = 5  # sampling intervals for which a source may be bad while it moves
_FROZEN_RUN = 8  # equal readings in a row


@dataclass(frozen=True, eq=False)
class RecordSegment:
    """One continuous part of a record. Times are seconds from its start, where each source has a sample.

    A source is an input or a disturbance.
    """

    source: str
    begins: float  # seconds from the start of its record
    sources: tuple[Series, ...]  # the inputs and then the disturbances, held from sample to sample
    outputs: dict[str, Series]  # without their frozen samples, whose times are in `lost`

    @property
    def duration(self) -> float:
        return max(float(series.time[-1]) for series in self.outputs.values())

    def held(self, time: Floats) -> Floats:
        """Return each source's value at these times, with a zero-order hold, as [source][time]."""
        return np.array([_held(series, time) for series in self.sources])

    def moves(self, step: float) -> Floats:
        """Return each source's change from its first value, averaged over cells of `step` seconds."""
        edges = step * np.arange(np.ceil(self.duration / step) + 1)
        rows = []
        for series in self.sources:
            knots = np.append(series.time, max(edges[-1], series.time[-1]) + step)
            area = np.cumsum((series.values - series.values[0]) * np.diff(knots))
            rows.append(np.diff(np.interp(edges, knots, np.append(0.0, area))) / step)
        return np.array(rows)

    def observed_time(self, source: int) -> float:
        """Seconds from a source's first move to the end."""
        series = self.sources[source]
        moved = series.time[series.values != series.values[0]]
        return self.duration - float(moved[0]) if len(moved) else 0.0


def split_record(
    record: Record, sources: Sequence[str], outputs: Sequence[str], start: str | None, end: str | None
) -> list[RecordSegment]:
    """Cut a record to the time window, and split it at each gap that hides when an input moved."""
    for name in (*sources, *outputs):
        if name not in record.series or not len(record.series[name].time):
            raise InputError(f'{record.source}: has no values of "{name}"')
        if not (np.abs(record.series[name].values) < 1e30).all():
            raise InputError(f'{record.source}: "{name}" has NaN or values of 1e30 or more; remove them')
    moved, measured = ([record.series[name] for name in names] for names in (sources, outputs))
    time = np.unique(np.concatenate([series.time for series in measured]))
    first = max(float(series.time[0]) for series in moved)
    low = _window_edge(record, "start", start) if start else first
    high = _window_edge(record, "end", end) if end else np.inf
    inside = time[(time >= max(low, first)) & (time <= high)]
    found = []
    for begins, ends in _unbroken_spans(inside, moved):
        kept = {name: _without_frozen(_cut(record.series[name], begins, ends)) for name in outputs}
        if all(len(series.time) >= MIN_SAMPLES for series in kept.values()):
            held = tuple(_cut_held(series, begins, ends) for series in moved)
            found.append(RecordSegment(record.source, begins, held, kept))
    if not found:
        where = f" in that window; the record lasts {format_duration(time[-1])}" if start or end else ""
        raise InputError(f"{record.source}: has fewer than {MIN_SAMPLES} samples of an output{where}")
    return found


def spikes(values: Floats) -> NDArray[np.bool_]:
    """Mark samples far from their neighbours' median, relative to noise and local slope (Hampel filter)."""
    middle = median_filter(values, 7, mode="mirror")
    slope = median_filter(np.abs(np.diff(values, prepend=values[0])), 15, mode="mirror")
    least = max(5 * white_noise(values), 0.02 * float(np.ptp(middle)))
    return np.asarray(np.abs(values - middle) > np.maximum(least, 5 * slope))


def resolution(values: Floats) -> float:
    """The smallest step that the readings take, or 0 if they take none."""
    steps = np.abs(np.diff(values))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def white_noise(values: Floats) -> float:
    """The standard deviation of the noise from sample to sample, by a quantile of second differences."""
    return float(np.quantile(np.abs(np.diff(values, 2)), 0.8) / (1.2816 * np.sqrt(6)))


def _window_edge(record: Record, which: str, text: str) -> float:
    try:
        return record.seconds_at(text)
    except InputError as error:
        raise InputError(f'the window\'s {which}, "{text}": {error}') from None


def _unbroken_spans(time: Floats, sources: Sequence[Series]) -> Iterator[tuple[float, float]]:
    if len(time) < MIN_SAMPLES:
        return
    gaps = np.diff(time)
    wide = np.flatnonzero(gaps > _GAP * np.median(gaps))
    broken = gaps[wide] > (time[-1] - time[0]) / 3
    for series in sources:
        changes = series.time[1:][np.diff(series.values) != 0]
        before_gap = np.searchsorted(series.time, time[wide], "right")
        silent = np.searchsorted(series.time, time[wide + 1]) == before_gap
        broken |= silent & np.isin(time[wide + 1], changes)
    unknown = [*zip(time[wide[broken]], time[wide[broken] + 1], strict=True)]
    unknown += [each for series in sources for each in _hidden_moves(series, _OUTAGE * np.median(gaps))]
    begins = float(time[0])
    for last, first in sorted([*unknown, (time[-1], np.inf)]):
        if begins < min(last, time[-1]):
            yield begins, float(min(last, time[-1]))
        begins = max(begins, float(first))


def _hidden_moves(source: Series, longest: float) -> Iterator[tuple[float, float]]:
    """Yield the spans in which a source was bad, and after which it had moved or never recovered."""
    following, firsts = np.unique(np.searchsorted(source.time, source.lost), return_index=True)
    ends, values = np.append(source.time, np.inf)[following], np.append(source.values, np.inf)
    moved = np.abs(values[following] - values[following - 1]) > 0.1 * np.ptp(source.values)
    hidden = moved & (ends - source.lost[firsts] > longest) & (following > 0)
    yield from zip(source.lost[firsts][hidden], ends[hidden], strict=True)


def _without_frozen(series: Series) -> Series:
    """Remove runs in which a noisy reading stays constant: it is frozen, or at the end of its range."""
    values, steps = series.values, np.diff(series.values)
    runs = np.diff(np.flatnonzero(steps), prepend=-1, append=len(steps))
    frozen = np.repeat(runs >= _FROZEN_RUN, runs)
    live = np.diff(values[~frozen])
    # Compressed data also have constant runs, but seldom reverse; rounded data flicker by a single count.
    if len(live) < MIN_SAMPLES or np.mean(live[1:] * live[:-1] < 0) < 0.3:
        return series
    jitter = percentile_filter(np.abs(np.diff(live)), 25, size=21, mode="mirror")
    frozen &= jitter[np.clip(np.cumsum(~frozen) - 1, 0, len(jitter) - 1)] > 1.5 * resolution(values)
    frozen |= np.isin(values, np.intersect1d(values[frozen], [values.min(), values.max()]))
    return Series(series.time[~frozen], values[~frozen], series.unit, series.time[frozen])


def _held(series: Series, time: Floats) -> Floats:
    return series.values[np.maximum(np.searchsorted(series.time, time, "right") - 1, 0)]


def _cut(series: Series, begins: float, ends: float) -> Series:
    kept = (series.time >= begins) & (series.time <= ends)
    return Series(series.time[kept] - begins, series.values[kept], series.unit)


def _cut_held(series: Series, begins: float, ends: float) -> Series:
    time = np.append(begins, series.time[(series.time > begins) & (series.time < ends)])
    values = _held(series, time)
    changed = np.append(True, np.diff(values) != 0)
    return Series(time[changed] - begins, values[changed], series.unit)
