"""Find each signal's value, time and quality columns.

A wide table has a column for each signal. A long table has a row for each tag and time.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.design.records import headings
from loopwright.design.records.cells import is_timestamp, is_unit, is_value, tidy
from loopwright.design.records.columns import ColumnStore
from loopwright.design.records.headings import heading_suffix, names_time, only_match, split_unit, words
from loopwright.design.records.options import ReadOptions

_MAX_TAGS = 20_000


@dataclass(frozen=True, eq=False)
class SignalColumns:
    label: str  # the file's own name for the signal
    unit: str
    values: int
    time: tuple[int, ...]  # one column, a date and a time, or none
    quality: int | None
    units: int | None  # the column with each row's unit
    rows: NDArray[np.intp] | None = None  # in a long table


def locate_signals(
    store: ColumnStore, names: Sequence[str], options: ReadOptions
) -> dict[str, SignalColumns]:
    columns = {name: only_match(name, store.headings) for name in names}
    wide = {name: column for name, column in columns.items() if column is not None}
    if not wide and (tags := _tag_column(store, names)) is not None:
        return _long_layout(store, names, tags, options)
    _require(columns, store.headings, "column")
    times = _time_columns(store, names, options, set(wide.values()))
    layout, unit_columns = {}, _unit_columns(store)
    for name, column in wide.items():
        time = times[0] if options.time_column else _own_time(store, name, column, times)
        quality = _own_quality(store, name, column, set(wide.values()))
        units = column + 1 if column + 1 in unit_columns else None
        layout[name] = SignalColumns(
            store.headings[column], store.units[column], column, time, quality, units
        )
    return layout


def _require(found: dict[str, int | None], known: Sequence[str], kind: str) -> None:
    choices = [each for each in known if each]
    if missing := [name for name, index in found.items() if index is None]:
        raise InputError("\n".join(f'has no {kind} "{name}"; {suggest(name, choices)}' for name in missing))


def mostly(test: Callable[[str], object], store: ColumnStore, column: int) -> bool:
    cells = store.sample_cells(column)
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _columns_headed(store: ColumnStore, pattern: re.Pattern[str]) -> list[int]:
    names = (split_unit(heading)[0] for heading in store.headings)
    return [n for n, name in enumerate(names) if name and pattern.fullmatch(words(name))]


def _unit_columns(store: ColumnStore) -> list[int]:
    """A column headed Unit may name a process unit instead."""
    headed = [
        n
        for n, heading in enumerate(store.headings)
        if re.search(r"\b(units?|uom|eu|einheit)\b", words(heading))
    ]
    return [n for n in headed if any(is_unit(tidy(cell)) for cell in store.sample_cells(n))]


def _time_columns(
    store: ColumnStore, names: Sequence[str], options: ReadOptions, signals: set[int]
) -> list[tuple[int, ...]]:
    """Return the candidates for the time column, the likeliest first."""
    if options.sample_period:
        return [()]
    if wanted := options.time_column:
        parts = [wanted] if headings.matches(wanted, store.headings) else wanted.split(",", 1)
        stated = {part.strip(): only_match(part.strip(), store.headings) for part in parts}
        _require(stated, store.headings, "column")
        return [tuple(column for column in stated.values() if column is not None)]

    free = [n for n in range(len(store.headings)) if n not in signals]
    written = [n for n in free if mostly(is_timestamp, store, n)]
    named = [n for n in free if n not in written and names_time(store.headings[n]) and store.sample_cells(n)]
    found: list[tuple[int, ...]] = []
    for column in written:
        last = found[-1] if found else ()
        if last == (column - 1,) and _is_time_alone(store, column) != _is_time_alone(store, column - 1):
            found[-1] = (column - 1, column) if _is_time_alone(store, column) else (column, column - 1)
        else:
            found.append((column,))
    if len(found) == 1 and len(found[0]) == 1 and _is_time_alone(store, written[0]):
        found[0] = (*(n for n in named if words(store.headings[n]) == "date"), *found[0])
    date_and_time = [words(store.headings[n]) for n in named] == ["date", "time"]
    if not written and date_and_time and _is_fraction(store, named[1]):
        return [tuple(named)]
    named.sort(key=lambda n: not headings.time_unit_in(f"{store.headings[n]} {store.units[n]}"))
    found += [(n,) for n in named]
    found += [
        (n,) for n in free if any(names_time(heading_suffix(store.headings[n], name) or "") for name in names)
    ]
    if not found:
        raise InputError("has no recognisable time column; give --time-column or --sample-period")
    # Prefer a column that differs from row to row to a bare date, a cycle time or a count of running hours.
    finest = max(_distinct_share(store, time) for time in found)
    return sorted(found, key=lambda time: _distinct_share(store, time) < finest / 2)


def _distinct_share(store: ColumnStore, time: tuple[int, ...]) -> float:
    """Return the share of the first rows with a distinct time, or 0 for a column that goes up and down."""
    cells = store.sample_cells(time[-1])
    runs = [cell for cell, _ in groupby(cells)]
    return len(runs) / len(cells) if cells and len(set(runs)) > len(runs) / 2 else 0.0


def _is_fraction(store: ColumnStore, column: int) -> bool:
    return mostly(re.compile(r"\s*0?[.,]\d.*").fullmatch, store, column)


def _is_time_alone(store: ColumnStore, column: int) -> bool:
    return mostly(re.compile(r"\s*\d+:\d[^/]*").fullmatch, store, column)


def _own_time(store: ColumnStore, name: str, column: int, times: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Return the time column named after the signal, or the nearest of several with the same heading."""
    if not times[0]:
        return ()
    for time in times:
        if names_time(heading_suffix(store.headings[time[-1]], split_unit(name)[0]) or ""):
            return time

    def kind(time: tuple[int, ...]) -> str:
        return re.sub(r"[\d ]", "", words(store.headings[time[-1]]))

    same_heading = sorted(time for time in times if kind(time) == kind(times[0]))
    left = [each for each in same_heading if each[0] < column]
    right = [each for each in same_heading if each[0] > column]
    times_follow = not any(store.headings[max(same_heading[-1]) + 1 :])
    return right[0] if right and (times_follow or not left) else left[-1]


def _own_quality(store: ColumnStore, name: str, column: int, signals: set[int]) -> int | None:
    for n, heading in enumerate(store.headings):
        suffix = heading_suffix(heading, split_unit(name)[0])
        if n not in signals and headings.QUALITY.fullmatch(suffix or "-"):
            return n
    bare = [
        n
        for n, heading in enumerate(store.headings)
        if n not in signals
        and len(heading) > 2
        and headings.QUALITY.fullmatch(words(heading).rstrip("0123456789 "))
    ]
    # A single quality column applies to the whole row, unless it lies between the signals' columns.
    whole_row = len(bare) == 1 and not min(signals) < bare[0] < max(signals)
    return column + 1 if column + 1 in bare else bare[0] if whole_row else None


def _tag_column(store: ColumnStore, names: Sequence[str]) -> int | None:
    text = [n for n in range(len(store.headings)) if store.sample_cells(n) and not mostly(is_value, store, n)]
    headed = _columns_headed(store, headings.TAG)
    for column in dict.fromkeys(headed + text):
        tags = [tidy(cell) for cell in list(set(store.cells(column)))[:_MAX_TAGS]]
        if any(headings.matches(name, tags) for name in names):
            return column
    return headed[0] if headed and _columns_headed(store, headings.VALUE) else None


def _long_layout(
    store: ColumnStore, names: Sequence[str], tag_column: int, options: ReadOptions
) -> dict[str, SignalColumns]:
    cells = store.cells(tag_column)
    tidied = {cell: tidy(cell) for cell in dict.fromkeys(cells)}
    codes = {tag: n for n, tag in enumerate(dict.fromkeys(tidied.values()))}
    tags, of_row = list(codes), np.array([codes[tidied[cell]] for cell in cells])
    found = {name: only_match(name, tags) for name in names}
    _require(found, tags, "tag")

    time = _time_columns(store, names, options, {tag_column})[0]
    if not time:
        raise InputError("has a row for each tag and time, so it needs its time column; omit --sample-period")
    values = _columns_headed(store, headings.VALUE)
    quality = next((n for n in _columns_headed(store, headings.QUALITY) if n not in values), None)
    others = (n for n in range(len(store.headings)) if n not in (tag_column, quality, *time))
    values = values or [n for n in others if mostly(is_value, store, n)]
    if len(values) != 1:
        raise InputError(
            "has a row for each tag and time, but it is not clear which column holds the values; "
            'name all the columns with --columns, and call that one "Value"'
        )
    unit_names = next((store.cells(n) for n in _columns_headed(store, headings.UNITS)), None)
    units = next(iter(_unit_columns(store)), None)
    result = {}
    for name, code in found.items():
        rows = np.flatnonzero(of_row == code)
        label = tags[code or 0]
        unit = tidy(unit_names[rows[0]]) if unit_names else split_unit(label)[1]
        result[name] = SignalColumns(label, unit, values[0], time, quality, units, rows)
    return result
