"""Convert a column of numbers or timestamps to seconds.

A column that can be read in several ways, such as day first or month first, is accepted only if the readings
agree or if just one of them has no long gap.
"""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from loopwright.config import InputError, parse_duration
from loopwright.design.records.dates import DAY, ELAPSED_DAYS, infer_dst, midnight, offsets_in, split_stamp
from loopwright.design.records.headings import split_unit, words
from loopwright.design.records.options import DATE_ORDERS, SECONDS_IN, ReadOptions
from loopwright.design.records.record import Floats


@dataclass(frozen=True, eq=False)
class TimeColumn:
    seconds: Floats  # for each row, without DST jumps; NaN where it has no time
    meaning: str  # how the column was interpreted, as text for the user
    wall: Floats | None = None  # local clock time, in seconds from 1970 or from the first midnight
    dated: bool = False
    zoned: bool = False  # `seconds` is UTC
    order: str = "ymd"
    other_dates: tuple[float, ...] = ()  # added to `wall`, these give the other possible date orders

    def seconds_at(self, origin: float, text: str) -> float:
        try:
            return parse_duration(text)
        except InputError:
            pass
        stamp = split_stamp(text)
        day = midnight(stamp.date, self.order) if stamp.date else 0.0
        if self.wall is None or math.isnan(day + stamp.seconds) or (stamp.date and not self.dated):
            example = ', or a time like "2026-03-12 23:10"' if self.dated else ""
            raise InputError(f'"{text}" must be a duration from the start, like "90min"{example}')
        if self.zoned and stamp.date and not math.isnan(stamp.offset):
            return day + stamp.seconds - stamp.offset - origin
        first, last = np.nanmin(self.wall), np.nanmax(self.wall)
        if stamp.date:
            readings = [day + stamp.seconds - shift for shift in (0.0, *self.other_dates)]
        else:
            readings = [(first // DAY + days) * DAY + stamp.seconds for days in (0, 1)]
        wall = min(readings, key=lambda each: max(first - each, each - last, 0))
        row = np.nanargmin(np.abs(self.wall - wall))
        return round(float(self.seconds[row] + (wall - self.wall[row]) - origin), 6)


def runs_backwards(times: Floats) -> bool:
    """Whether the newest row comes first."""
    steps = np.diff(times)
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


_EXCEL_1970 = 25569
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096
_WINCC_TIMES = (3.6e10, 6e10)  # despite its name, WinCC's column holds millionths of a day since 1900
_LONGEST_BREAK = 6 * 3600.0
_LAST_FIELDS = {"mm ss": "s", "m ss": "s", "min sec": "s", "min s": "s", "hh mm": "min", "h mm": "min"}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def read_numeric_times(values: Floats, heading: str, unit: str | None, options: ReadOptions) -> TimeColumn:
    values = np.where(np.abs(values) < 1e20, values, np.nan)
    known = values[~np.isnan(values)]
    if not known.size:
        raise InputError(f'"{heading}" contains no times; give --time-column or --sample-period')
    unit, middle = options.time_unit or unit, float(np.median(known))
    if options.tick:
        return TimeColumn(values * options.tick, f"counts of {unit}")
    if not options.time_unit and heading == "Time_ms" and _WINCC_TIMES[0] < middle < _WINCC_TIMES[1]:
        values, unit = values / 1e6, "excel"
    if unit in (None, "s") and _looks_like_hhmmss(known):
        return _time_of_day(_from_hhmmss(values), set(), heading, options)
    if unit in SECONDS_IN and _passes_midnight(known * SECONDS_IN[unit]):
        return _time_of_day(values * SECONDS_IN[unit], set(), heading, options)
    if unit in SECONDS_IN:
        return TimeColumn(values * SECONDS_IN[unit], f"numbers in {unit}")
    if unit == "excel" or (unit is None and _looks_serial(known)):
        wall = np.where((values >= 0) & (values < 1e6), np.round((values - _EXCEL_1970) * DAY, 3), np.nan)
        return _apply_zone(wall, np.full(wall.shape, np.nan), "Excel serial dates", options)
    scales = [each for each in (1.0, 1e3, 1e6, 1e9) if _UNIX_SECONDS[0] < middle / each < _UNIX_SECONDS[1]]
    if unit is None and not scales:
        raise InputError(f'the unit of "{heading}" is unknown; give --time-unit s, min, h, 100ms or excel')
    seconds = values / (scales[0] if unit is None else 1e3 if unit == "unix-ms" else 1.0)
    return TimeColumn(seconds, "Unix times", seconds, dated=True, zoned=True)


def _passes_midnight(seconds: Floats) -> bool:
    """Whether the times stay within a day, and wrap round by nearly a day against their usual direction."""
    steps = np.diff(seconds) * (-1 if runs_backwards(seconds) else 1)
    return bool(seconds.min() >= 0 and seconds.max() < DAY and (steps < 3600 - DAY).any())


def _from_hhmmss(values: Floats) -> Floats:
    return values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100


def _looks_like_hhmmss(values: Floats) -> bool:
    """Whether 231005 means 23:10:05. It does if the steps are more regular when read that way."""
    if ((values < 0) | (values >= 240_000) | (values % 100 >= 60) | (values % 10_000 >= 6000)).any():
        return False
    plain, read = (np.diff(np.unique(each)) for each in (values, _from_hhmmss(values)))
    return plain.size > 1 and bool(np.sum(read == np.median(read)) > np.sum(plain == np.median(plain)))


def _looks_serial(values: Floats) -> bool:
    """Whether these are Excel dates: days since 1900, in steps of at most about an hour and not round."""
    steps = np.diff(np.unique(values))
    if not steps.size or values.min() < 30_000 or values.max() > 70_000:
        return False
    step = float(np.median(steps))
    return step < 0.05 and abs(step * 1000 - round(step * 1000)) > 1e-4


def read_timestamps(cells: Sequence[str], heading: str, options: ReadOptions) -> TimeColumn:
    dates: dict[str, int] = {}
    fields, forms = array("d"), set()
    for date, seconds, offset, form in map(split_stamp, cells):
        fields.extend((dates.setdefault(date, len(dates)), seconds, offset))
        forms.add(form)
    which, of_day, offsets = np.frombuffer(fields).reshape(-1, 3).T
    if "" in dates and any(map(ELAPSED_DAYS.fullmatch, dates)):  # the first day's times carry no day count
        dates = {date or "0000 d": code for date, code in dates.items()}
    orders = (options.date_order,) if options.date_order else DATE_ORDERS
    days = {order: np.array([midnight(date, order) for date in dates])[which.astype(int)] for order in orders}
    counts = {order: np.count_nonzero(~np.isnan(each + of_day)) for order, each in days.items()}
    undated = (which == dates.get("", -1)) & ~np.isnan(of_day)
    if np.count_nonzero(undated) > max(counts.values()):
        return _time_of_day(np.where(undated, of_day, np.nan), forms, heading, options)

    best = max(counts, key=counts.__getitem__)
    for date in dates:  # a date that is valid only in another order is an error, not a footer to drop
        if np.isnan(midnight(date, best)) and any(not np.isnan(midnight(date, o)) for o in ("dmy", "mdy")):
            raise InputError(f'"{heading}": {date} is not a {_ORDER_NAMES[best]} date; check --date-order')
    if counts[best] < np.count_nonzero(~np.isnan(of_day)) / 2 or not counts[best]:
        example = next((cell for cell in cells if cell.strip()), "")
        raise InputError(f'"{heading}" contains "{example}", which is not a time; give --time-column')
    if "12h" not in forms:
        _refuse_bare_12_hours(of_day[~np.isnan(days[best] + of_day)], heading)

    clocks: list[TimeColumn] = []
    for order in (order for order in orders if counts[order] == counts[best]):
        wall = days[order] + of_day
        earlier = (each.wall for each in clocks if each.wall is not None)
        if not any(np.array_equal(wall, each, equal_nan=True) for each in earlier):
            clocks.append(replace(_apply_zone(wall, offsets, "dates", options), order=order))
    example = next(date for date in dates if not np.isnan(midnight(date, best)))
    return _choose_date_order(clocks, heading, example)


def _choose_date_order(clocks: list[TimeColumn], heading: str, example: str) -> TimeColumn:
    def roughness(clock: TimeColumn) -> tuple[float, int]:
        times = clock.seconds[~np.isnan(clock.seconds)]
        gap = np.diff(np.sort(times)).max(initial=0)
        return round(float(gap), 3), -np.unique(times).size

    best, *others = sorted(clocks, key=roughness) if len(clocks) > 1 else clocks
    shifts = [each.seconds - best.seconds for each in others]
    same = [float(np.nanmin(shift)) for shift in shifts if np.nanmax(shift) - np.nanmin(shift) < 1e-3]
    if len(same) < len(others) and roughness(best)[0] > _LONGEST_BREAK:
        raise InputError(
            f'"{heading}" has dates like {example}, which could have the day or the month first; '
            "give --date-order dmy or --date-order mdy"
        )
    if same or len({str(midnight(example, order)) for order in DATE_ORDERS}) == 1:  # any order will do
        return replace(best, other_dates=tuple(same))
    return replace(best, meaning=best.meaning.replace("dates", f"dates, {_ORDER_NAMES[best.order]}", 1))


def _apply_zone(wall: Floats, offsets: Floats, meaning: str, options: ReadOptions) -> TimeColumn:
    offsets = offsets.copy()
    rows = np.flatnonzero(~np.isnan(wall) & np.isnan(offsets))
    if not rows.size:
        return TimeColumn(wall - offsets, f"{meaning} with their zone", wall, dated=True, zoned=True)
    if runs_backwards(wall[rows]):
        rows = rows[::-1]
    if zone := options.zone:
        offsets[rows] = offsets_in(zone, wall[rows])
        return TimeColumn(wall - offsets, f"{meaning} in {zone}", wall, dated=True, zoned=True)
    if rows.size < np.count_nonzero(~np.isnan(wall)):
        raise InputError("has some times with a time zone and some without; give --time-zone for the latter")
    offsets[rows] = 0.0
    if (inferred := infer_dst(wall[rows])) is not None:
        offsets[rows] = inferred
        meaning += ", with a one-hour jump removed as a daylight-saving change (--time-zone UTC keeps it)"
    return TimeColumn(wall - offsets, meaning, wall, dated=True)


def _time_of_day(times: Floats, forms: set[str], heading: str, options: ReadOptions) -> TimeColumn:
    rows = ~np.isnan(times)
    known, turn = times[rows], 3600.0 if "m:s" in forms else DAY
    if "?:?" in forms and not forms & {"12h", "m:s"} and not (known % 60).any():
        unit = options.time_unit or _LAST_FIELDS.get(words(split_unit(heading)[1]))
        if unit == "s":
            known, turn = known / 60, 3600.0
        elif unit not in ("min", "h") and not _passes_midnight(known):
            raise InputError(
                f'"{heading}" could be hours:minutes or minutes:seconds; '
                "give --time-unit min for the first, or --time-unit s for the second"
            )
    if known.max() < turn:
        known = np.unwrap(known, period=turn)
        if np.abs(np.diff(known)).max(initial=0) > turn / 4:
            raise InputError(f'"{heading}" has large jumps and no dates; export dates and 24-hour times')
    times[rows] = known
    return TimeColumn(times, "times of day or elapsed times", times)


def _refuse_bare_12_hours(of_day: Floats, heading: str) -> None:
    if of_day.min() >= 3600 and of_day.max() < 13 * 3600 and (np.abs(np.diff(of_day)) > 11.5 * 3600).any():
        raise InputError(f'"{heading}" has a 12-hour clock without AM and PM; export 24-hour times')
