"""A time column, read."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.config import InputError, parse_duration
from loopwright.design.records.dates import DAY, midnight, split_stamp
from loopwright.design.records.record import Floats


@dataclass(frozen=True, eq=False)
class TimeColumn:
    seconds: Floats  # for each row, running evenly; NaN where it has no time
    meaning: str  # in words
    wall: Floats | None = None  # what a clock on the wall showed, from 1970 or from the first midnight
    dated: bool = False
    zoned: bool = False  # `seconds` is UTC
    order: str = "ymd"
    other_dates: tuple[float, ...] = ()  # added to `wall`, these give the readings that the file leaves open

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
