"""Reads a span of history, from the file and from scans that have not reached it. Every call blocks."""

import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.runtime.history import file
from loopwright.runtime.history.file import BLOCK, HistoryBlock, HistoryError
from loopwright.runtime.history.rows import TIME, WALL, Rows, Scans, Segment, all_fields
from loopwright.runtime.state.database import FAILURES
from loopwright.runtime.threads import yield_to_scans

_OVERLAP = "latest >= :start AND earliest <= :end"
_STRETCHES = f"""
SELECT stretch, min(earliest), max(latest) FROM blocks INDEXED BY blocks_by_parent
WHERE parent IS NULL AND {_OVERLAP} GROUP BY stretch ORDER BY stretch
"""
_COVER = f"""
SELECT {BLOCK} FROM blocks WHERE stretch = :stretch AND level = :level AND {_OVERLAP}
UNION ALL SELECT {BLOCK} FROM blocks WHERE stretch = :stretch AND level > :level AND bare AND {_OVERLAP}
UNION ALL SELECT {BLOCK} FROM blocks INDEXED BY blocks_by_parent
    WHERE parent IS NULL AND stretch = :stretch AND level < :level AND {_OVERLAP}
ORDER BY last
"""


@dataclass
class _Source:
    segment: Segment
    blocks: list[HistoryBlock] = field(default_factory=list)
    unstored: list[Scans] = field(default_factory=list)


def _blocks(found: sqlite3.Cursor) -> Iterator[HistoryBlock]:
    for row in found:
        yield_to_scans()
        yield HistoryBlock(*row)


class HistoryReader:
    """Reads from `start` to `end` in Unix time, at the summary level that `level` picks for each segment.

    Rows are finer than that where they are too new for a summary, and coarser where only summaries are left.
    No transaction stays open, so a slow reader does not make the file grow.
    """

    def __init__(
        self,
        path: Path | None,
        start: float,
        end: float,
        level: Callable[[Segment], int] = lambda _: 0,
        unstored: Sequence[Scans] = (),
    ) -> None:
        self._path, self._start, self._end = path, start, end
        self._db: sqlite3.Connection | None = None
        self._sources: dict[str, _Source] = {}
        self.earliest, self.latest = math.inf, -math.inf  # of the file's blocks that reach into the span
        with self._as_history_error():
            if path and path.exists():
                self._plan(path, level)
        for scans in unstored:
            if scans.clock[WALL].max() >= start and scans.clock[WALL].min() <= end:
                self._sources.setdefault(scans.segment.key, _Source(scans.segment)).unstored.append(scans)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._db:
            self._db.close()

    @property
    def segments(self) -> list[Segment]:
        return [source.segment for source in self._sources.values()]

    def require(self, loops: Sequence[str], running: Sequence[str] = ()) -> None:
        """Raise InputError for a name that is neither in this span nor `running`."""
        known = {*running}.union(*(segment.position for segment in self.segments))
        for name in loops:
            if name not in known:
                raise InputError(f'there is no loop "{name}"; {suggest(name, sorted(known))}')

    def read(self, names: Sequence[str]) -> Iterator[tuple[Segment, Rows]]:
        """Yield the rows block by block, in the order of recording. A segment that lacks a name has NaN.

        TIME is process time from the first row. From one segment to the next it follows the wall clock, but
        never goes back.
        """
        previous: tuple[Segment, float, float] | None = None
        for source in self._sources.values():
            segment, shift = source.segment, None
            for whole in self._rows(source, names):
                rows = whole.where((whole.clock[WALL] >= self._start) & (whole.clock[WALL] <= self._end))
                yield_to_scans()
                if not rows.clock.size:
                    continue
                if shift is None:
                    shift = -rows.clock[TIME, 0]
                    if previous:
                        before, time, wall = previous
                        shift += time + max((rows.clock[WALL, 0] - wall) * segment.speed, before.period)
                rows.clock[TIME] += shift
                previous = segment, rows.clock[TIME, -1], rows.clock[WALL, -1]
                yield segment, rows

    def _rows(self, source: _Source, names: Sequence[str]) -> Iterator[Rows]:
        channels = np.array([source.segment.position.get(name, -1) for name in names], np.intp)
        for block in source.blocks:
            assert self._db
            with self._as_history_error():
                rows = file.load_rows(self._db, block, channels)
            if rows:
                yield rows
        stored_until = source.blocks[-1].last if source.blocks else -math.inf
        for scans in source.unstored:
            values = all_fields(scans.values[channels])
            values[channels < 0] = np.nan
            yield Rows(scans.clock, values).where(scans.clock[TIME] > stored_until)

    def _plan(self, path: Path, level: Callable[[Segment], int]) -> None:
        address = f"{path.absolute().as_uri()}?mode=ro"
        self._db = db = sqlite3.connect(address, uri=True, timeout=1.0, check_same_thread=False)
        if not file.version_of(db, path):
            return
        span = {"start": self._start, "end": self._end}
        db.execute("BEGIN")
        for number, earliest, latest in db.execute(_STRETCHES, span).fetchall():
            self.earliest, self.latest = min(self.earliest, earliest), max(self.latest, latest)
            segment = file.load_segment(db, number)
            blocks = db.execute(_COVER, {**span, "stretch": number, "level": level(segment)})
            self._sources[segment.key] = _Source(segment, [*_blocks(blocks)])
        db.rollback()

    @contextmanager
    def _as_history_error(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise HistoryError(f"the history in {self._path} cannot be read: {error}") from None
