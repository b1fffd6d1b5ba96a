"""``read_record``: open a file, locate the signals, parse their times and values, and drop bad samples."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, format_duration, parse_duration
from loopwright.config.files import PathLike
from loopwright.design.records.cells import SUMMARY, NumberParser, is_timestamp, tidy
from loopwright.design.records.cleaning import good_quality_mask, sort_by_time, spread_evenly
from loopwright.design.records.columns import ColumnStore
from loopwright.design.records.headings import time_unit_in
from loopwright.design.records.layout import SignalColumns, locate_signals, mostly
from loopwright.design.records.options import ReadOptions
from loopwright.design.records.record import Floats, Record, Series, count_of, rows_note
from loopwright.design.records.row_labels import RowLabels
from loopwright.design.records.table import TextTable, open_table
from loopwright.design.records.time_column import (
    TimeColumn,
    read_numeric_times,
    read_timestamps,
    runs_backwards,
)
from loopwright.design.records.units import read_values

_COMPACT_DATE = re.compile(r"\s*20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d\s*")
_TIME_IN_DATE = re.compile(r" \d\d:\d\d:\d\d[.\d]*$")  # a workbook's dates all have one
_DURATION = re.compile(r"\s*\d{1,15}(\.\d+)?\s?(ms|s|min|h)\s*")
_NO_VALUE = (-9999.0, -99999.0, -999999.0)  # what loggers write for a failed reading
_LARGEST = 1e30
_DEFAULTS = ReadOptions()


def read_record(path: PathLike, names: Sequence[str], options: ReadOptions = _DEFAULTS) -> Record:
    """Read signals from a CSV, TSV, space-separated or xlsx file.

    The encoding, separator, decimal mark, header and time format are detected. Bad samples are dropped.

    Parameters
    ----------
    path
        The file to read.
    names
        The signals to read: column headings, or tag names if the file has a row for each tag and time.
    options
        Settings for whatever cannot be detected.

    Returns
    -------
    Record
        Each signal with its own times, in seconds, and notes on what was assumed and dropped.

    Raises
    ------
    InputError
        If the file cannot be read, lacks a signal or is ambiguous. For an ambiguous file the message names
        the flag to give, which is also a field of ``ReadOptions``.
    """
    if not names:
        raise InputError("name at least one signal to read")
    with open_table(path, options, names) as table:
        return _RecordReader(table, names, options).record(str(path))


class _RecordReader:
    def __init__(self, table: TextTable, names: Sequence[str], options: ReadOptions) -> None:
        self.options = options
        self.store = ColumnStore(table, names, options)
        self.layout = locate_signals(self.store, names, options)
        self.row_numbers = np.asarray(self.store.row_numbers)
        sample = (cell for cells in self.store.sample for cell in cells if not is_timestamp(cell))
        self.numbers = NumberParser(sample, options.mark, table.separator)
        used = {n for at in self.layout.values() for n in (at.values, at.quality, at.units, *at.time)}
        self.labels = RowLabels(self.store, {n for n in used if n is not None} | self.store.selected.keys())
        self.notes = [f"read {count_of(self.row_numbers.size, 'row')} from {table.form}", *self.store.notes]

    def record(self, source: str) -> Record:
        clocks = {
            time: self._time_column(time) for time in dict.fromkeys(p.time for p in self.layout.values())
        }
        first = min(clocks.values(), key=lambda clock: float(np.nanmin(clock.seconds)))
        if len({(clock.dated, clock.zoned) for clock in clocks.values()}) > 1:
            raise InputError("has time columns of different kinds; choose one with --time-column")
        origin = float(np.nanmin(first.seconds))
        series = {name: self._series(name, at, clocks[at.time], origin) for name, at in self.layout.items()}
        notes = tuple(dict.fromkeys([*self.notes, *self.numbers.notes]))
        return Record(source, series, notes, partial(first.seconds_at, origin))

    def _time_column(self, columns: tuple[int, ...]) -> TimeColumn:
        store, options = self.store, self.options
        if not columns:
            period = options.sample_period or 0.0
            self.notes.append(f"assumed that the rows are {format_duration(period)} apart, oldest first")
            summary = np.array([bool(SUMMARY.fullmatch(cell)) for cell in store.cells(0)])
            if summary.any():
                self.notes.append(rows_note("with a total or a mean", self.row_numbers[summary].tolist()))
            return TimeColumn(np.where(summary, np.nan, (np.cumsum(~summary) - 1.0) * period), "")
        heading = " and ".join(store.headings[n] or f"column {n + 1}" for n in columns)
        if mostly(lambda cell: is_timestamp(cell) or _COMPACT_DATE.fullmatch(cell), store, columns[-1]):
            clock = read_timestamps(self._stamps(columns), heading, options)
        else:
            clock = self._numeric_times(columns, heading)
        no_time = np.isnan(clock.seconds)
        if no_time.all():
            raise InputError(f'"{heading}" contains no times; give --time-column or --time-unit')
        self.notes.append(f'read the time from "{heading}": {clock.meaning}')
        if no_time.any():
            self.notes.append(rows_note(f'with no time in "{heading}"', self.row_numbers[no_time].tolist()))
        return clock

    def _numeric_times(self, columns: tuple[int, ...], heading: str) -> TimeColumn:
        store, time = self.store, columns[-1]
        if mostly(_DURATION.fullmatch, store, time):
            cells = store.cells(time)
            seconds = [parse_duration(cell) if _DURATION.fullmatch(cell) else np.nan for cell in cells]
            return TimeColumn(np.array(seconds), "durations")
        values = np.sum([self.numbers.read(store.cells(n), heading) for n in columns], axis=0)
        unit = time_unit_in(f"{heading} {store.units[time]}")
        return read_numeric_times(values, heading, unit, self.options)

    def _stamps(self, columns: tuple[int, ...]) -> list[str]:
        times = self.store.cells(columns[-1])
        if len(columns) == 1:
            return times
        date = ""
        for row, cell in enumerate(self.store.cells(columns[0])):
            date = _TIME_IN_DATE.sub("", cell.strip()) or date  # some reports give each date once
            times[row] = f"{date} {times[row]}" if ":" in times[row] else ""
        return times

    def _series(self, name: str, place: SignalColumns, clock: TimeColumn, origin: float) -> Series:
        timed = ~np.isnan(clock.seconds)
        rows = np.flatnonzero(timed) if place.rows is None else place.rows[timed[place.rows]]
        if runs_backwards(clock.seconds[timed if rows.size < 3 else rows]):
            rows = rows[::-1]
            self.notes.append("the newest row comes first")
        cells = list(map(self.store.cells(place.values).__getitem__, rows.tolist()))
        row_units = None
        if place.units is not None:
            row_units = [
                cell.strip() for cell in map(self.store.cells(place.units).__getitem__, rows.tolist())
            ]
        values, unit = read_values(cells, row_units, place.unit, self.numbers, name)
        good = np.abs(values) < _LARGEST
        marked = np.isin(values, _NO_VALUE)
        if not (values[good & ~marked] < _NO_VALUE[0] / 2).any():
            good &= ~marked
        if not good.all():
            texts = Counter(tidy(cells[n][:30]) for n in np.flatnonzero(~good)[:1000])
            listed = ", ".join(f'"{text}"' if text else "empty" for text, _ in texts.most_common(3))
            dropped = count_of(int((~good).sum()), "cell")
            self.notes.append(f'"{name}": dropped {dropped} with no value ({listed})')
        if place.quality is not None:
            heading = self.store.headings[place.quality]
            codes = self.store.cells(place.quality)
            quality_ok = good_quality_mask(codes, heading, self.options.good_quality, self.notes)[rows]
            if count := int((good & ~quality_ok).sum()):
                self.notes.append(f'"{name}": dropped {count_of(count, "sample")} marked bad in "{heading}"')
            good &= quality_ok
        if not good.any():
            raise InputError(f'"{name}" has no good value; {self.notes[-1]}')
        self.notes += self.labels.check(name, rows[good], values[good])
        if place.label != name:
            self.notes.append(f'"{name}" was read from "{place.label}"')
        time = clock.seconds[rows] - origin
        if (spread := spread_evenly(time)) is not None and not self._repeats_rows(place, rows, time):
            self.notes.append("the timestamps are coarse, so rows that share one were spaced evenly")
            time = spread
        time, lost = np.round(time, 6), ~good
        if good.mean() < 0.5:  # logged on change, so an empty cell is not a lost sample
            lost &= np.array([bool(cell.strip()) for cell in cells])
        kept = sort_by_time(time[good], values[good], self.row_numbers[rows[good]], name, self.notes)
        return Series(*kept, unit, np.setdiff1d(time[lost], time[good]))

    def _repeats_rows(self, place: SignalColumns, rows: NDArray[np.intp], time: Floats) -> bool:
        """Whether rows that share a time are duplicates or hold different signals, and not new samples."""
        again = np.flatnonzero(np.diff(time) == 0)[:1000]
        for column in {each.values for each in self.layout.values() if each.time == place.time}:
            cells = self.store.cells(column)
            pairs = ((cells[rows[n]].strip(), cells[rows[n + 1]].strip()) for n in again)
            if sum(first != second and all((first, second)) for first, second in pairs) > len(again) / 10:
                return False
        return True
