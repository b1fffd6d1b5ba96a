"""A trend: one loop's history over a span, reduced to no more points than a chart can show."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopwright.runtime.control.arrays import Values, finite_or_none
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.rows import (
    AUTO,
    GAP,
    IS_OWNER,
    OUTPUT,
    PV,
    PV_MAX,
    PV_MIN,
    SECONDS,
    SETPOINT,
    WALL,
    Rows,
    Scans,
    join,
    summarise,
)
from loopwright.runtime.threads import yield_to_scans

_FIELDS = {"pv": PV, "pv_min": PV_MIN, "pv_max": PV_MAX, "setpoint": SETPOINT, "output": OUTPUT}
_AT_ONCE = 200  # numbers formatted between two calls of yield_to_scans


def trend(
    path: Path | None,
    loop: str,
    start: float,
    end: float,
    points: int,
    unstored: Sequence[Scans] = (),
    running: Sequence[str] = (),
) -> dict[str, Values]:
    """Each point has the time of its first scan. A point of NaN stands in each gap."""
    width = (end - start) / points
    parts, period = [], 0.0
    with HistoryReader(
        path, start, end, lambda each: each.level_for(2 * width * each.speed), unstored
    ) as reader:
        reader.require([loop], running)
        for segment, rows in reader.read([loop]):
            rows.clock[[SECONDS, IS_OWNER]] /= segment.speed
            period = max(period, segment.period / segment.speed)
            parts.append(rows)
    if not parts:
        return {key: np.empty(0) for key in ("time", *_FIELDS, "auto")}
    rows = _latest_pass(join(parts))
    slots = np.minimum((rows.clock[WALL] - start) // width, points - 1)
    yield_to_scans()
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    clock, (values,) = summarise(rows, starts)
    columns = {key: values[each] for key, each in _FIELDS.items()}
    owned = clock[IS_OWNER] / clock[SECONDS]
    columns["auto"] = np.minimum(values[AUTO] / np.where(owned > 0, owned, np.nan), 1.0)

    yield_to_scans()
    ends = np.maximum.reduceat(rows.clock[WALL] + rows.clock[SECONDS], starts)
    gaps = np.flatnonzero(clock[WALL, 1:] - ends[:-1] > max(2 * width, GAP * period))
    return {
        "time": np.insert(clock[WALL], gaps + 1, ends[gaps]).round(3),
        **{key: np.insert(column, gaps + 1, np.nan) for key, column in columns.items()},
    }


def as_json(columns: dict[str, Values]) -> str:
    """In pieces, because one call of json.dumps would keep the scan waiting for milliseconds."""
    members = []
    for key, column in columns.items():
        pieces = []
        for first in range(0, len(column), _AT_ONCE):
            numbers = finite_or_none(column[first : first + _AT_ONCE].tolist())
            pieces.append(json.dumps(numbers, separators=(",", ":"))[1:-1])
            yield_to_scans()
        members.append(f'"{key}":[{",".join(pieces)}]')
    return f"{{{','.join(members)}}}"


def _latest_pass(rows: Rows) -> Rows:
    """Where the wall clock was set back and the same times come twice, keep the later rows."""
    wall = rows.clock[WALL]
    return rows.where(wall < np.append(np.minimum.accumulate(wall[:0:-1])[::-1], np.inf))
