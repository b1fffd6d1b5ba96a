"""The rows of history: scans, and summaries of them at three levels.

A channel is a loop, or a tag that only has a pv. Arrays are indexed [channel, field, row].
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopwright.runtime.control.arrays import Index, Mask, Values
from loopwright.runtime.threads import yield_to_scans

FOLD = 16  # rows that one row of the next level stands for
TOP = 3  # the coarsest level; level 0 is the scans
GAP = 4.0  # periods between two scans, beyond which nothing is known of the time between
_JUMP = 60.0  # seconds of the wall clock; a smaller jump may lie inside a summary

# A scan has the first five fields. ERROR is the mean of |set point - pv|, counted as zero outside auto.
PV, SETPOINT, OUTPUT, AUTO, SATURATED, ERROR, TRAVEL, PV_MIN, PV_MAX = range(9)
SCAN_FIELDS, FIELDS = 5, 9

# A row's clock: its first scan in process time and Unix time; the process seconds that it stands for;
# those of them in which this instance was not standing by; and its number of scans.
TIME, WALL, SECONDS, IS_OWNER, SCANS = range(5)
CLOCK_FIELDS = 5


@dataclass(frozen=True)
class Segment:
    """Scans with the same channels on one process clock. A restart begins another, and so may a reload."""

    loops: Sequence[str]
    mvs: Sequence[str | None]  # None for a cascade's outer loop
    tags: Sequence[str]
    period: float
    speed: float = 1.0
    key: str = field(default_factory=lambda: secrets.token_hex(8), compare=False)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: n for n, name in enumerate((*self.loops, *self.tags))}

    def step(self, level: int) -> float:
        """The process seconds in a row."""
        return float(self.period * FOLD**level)

    def level_for(self, seconds: float) -> int:
        """The coarsest level whose rows are no longer than this much process time."""
        return sum(self.step(level) <= seconds * (1 + 1e-9) for level in range(1, TOP + 1))


class Rows(NamedTuple):
    clock: Values  # [clock field, row]
    values: Values

    def where(self, chosen: slice | Mask) -> "Rows":
        return Rows(self.clock[:, chosen], self.values[:, :, chosen])


class Scans(NamedTuple):
    """`values` has SCAN_FIELDS, and one more row in front: the scan before, or NaN, to count travel from."""

    segment: Segment
    clock: Values
    values: Values


def join(parts: Sequence[Rows]) -> Rows:
    return Rows(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def all_fields(scans: Values) -> Values:
    """From the values of `Scans` to those of `Rows`."""
    values = np.empty((len(scans), FIELDS, scans.shape[2] - 1))
    values[:, :SCAN_FIELDS] = scans[:, :, 1:]
    values[:, PV_MIN] = values[:, PV_MAX] = values[:, PV]
    values[:, ERROR] = np.abs(values[:, SETPOINT] - values[:, PV]) * values[:, AUTO]
    values[:, TRAVEL] = np.abs(scans[:, OUTPUT, 1:] - scans[:, OUTPUT, :-1])
    np.fmax(values[:, ERROR : TRAVEL + 1], 0.0, out=values[:, ERROR : TRAVEL + 1])  # NaN adds nothing
    return values


def summary_starts(clock: Values, segment: Segment) -> Index:
    """Return the first row of each summary: every FOLD rows, restarting after a gap or a wall-clock jump."""
    rows = np.arange(clock.shape[1])
    passed = np.diff(clock[TIME])
    broken = passed > clock[SECONDS, :-1] + GAP * segment.period + clock[SECONDS, 1:] / clock[SCANS, 1:]
    broken |= np.abs(np.diff(clock[WALL]) - passed / segment.speed) > _JUMP
    since_break = rows - np.maximum.accumulate(rows * np.append(True, broken))
    return np.flatnonzero(since_break % FOLD == 0)


def summarise(rows: Rows, starts: Index) -> Rows:
    """One row for those from each start to the next. Means are over time, and leave out what is unknown."""
    clock = np.add.reduceat(rows.clock, starts, axis=1)
    clock[[TIME, WALL]] = rows.clock[[TIME, WALL]][:, starts]
    values = np.empty((len(rows.values), FIELDS, len(starts)))
    averaged = rows.values[:, :TRAVEL]
    weights = np.where(np.isnan(averaged), 0.0, rows.clock[SECONDS])
    yield_to_scans()
    total = np.add.reduceat(weights, starts, axis=2)
    sums = np.add.reduceat(np.where(weights > 0, averaged, 0.0) * weights, starts, axis=2)
    values[:, :TRAVEL] = sums / np.where(total > 0, total, np.nan)
    for each, gather in ((TRAVEL, np.add), (PV_MIN, np.fmin), (PV_MAX, np.fmax)):
        yield_to_scans()
        values[:, each] = gather.reduceat(rows.values[:, each], starts, axis=1)
    return Rows(clock, values)
