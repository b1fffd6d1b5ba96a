"""Writes the history file, and keeps it within its age and size limits. Every call blocks."""

import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from loopwright.config.site.site import History
from loopwright.runtime.control.arrays import Values
from loopwright.runtime.history import file
from loopwright.runtime.history.file import BLOCK, WIDTH, HistoryBlock, HistoryError
from loopwright.runtime.history.rows import (
    FIELDS,
    SECONDS,
    TIME,
    TOP,
    WALL,
    Rows,
    Scans,
    Segment,
    summarise,
    summary_starts,
)
from loopwright.runtime.state.database import FAILURES, Damaged, is_damage, set_aside

ROWS_PER_PARENT = 1024  # rows that gather before they are summarised
RESERVE = 50e6  # bytes of the disk that are left for the unit's state
_SHARES = (0.6, 0.25, 0.1, 0.05)  # of the file, by level, once it is full


class Archive:
    """Opens the file when it is first needed, and again after any failure."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.set_aside: Path | None = None  # where a damaged file went
        self._db: sqlite3.Connection | None = None

    def store(self, scans: Scans, bounds: History) -> None:
        """In one transaction: store the scans, add the summaries that are due, and free space."""
        try:
            try:
                self._store(scans, bounds)
            except FAILURES as error:
                if not is_damage(error):
                    raise
                self.close()
                self.set_aside = set_aside(self.path)
                self._store(scans, bounds)
        except FAILURES as error:
            self.close()
            raise HistoryError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from None

    def close(self) -> None:
        if self._db:
            with suppress(sqlite3.Error):
                self._db.close()
        self._db = None

    def _store(self, scans: Scans, bounds: History) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(self.path.parent).free < RESERVE:
            raise HistoryError(
                f"{self.path}: the disk is nearly full, and the space that is left is reserved for saving "
                "set points and modes; free some space"
            )
        db = self._connection()
        with db:
            number = _number_of(db, scans.segment)
            parts = (scans.values[first : first + WIDTH] for first in range(0, len(scans.values), WIDTH))
            _insert(db, number, scans.segment, 0, scans.clock, parts)
            _delete_expired(db, bounds.keep)
            _summarise_what_is_due(db, number, bounds.keep)
            _make_room(db, bounds.megabytes * 1e6)
        with suppress(sqlite3.Error):  # the scans are stored, and must not be offered again
            if _pages(db, "page_count") > bounds.megabytes * 1e6:
                db.executescript("PRAGMA incremental_vacuum")

    def _connection(self) -> sqlite3.Connection:
        # If the file were removed, SQLite would keep writing to the deleted one.
        if self._db and not (self.path.exists() and os.path.samestat(self._opened, self.path.stat())):
            self.close()
        if self._db:
            return self._db
        if self.path.exists() and self.path.stat().st_size == 0:  # SQLite would take it for a new one
            raise Damaged("it is empty")
        self._db = db = sqlite3.connect(self.path, timeout=1.0, check_same_thread=False)
        self._opened: os.stat_result = self.path.stat()
        try:
            version = file.version_of(db, self.path)
        except HistoryError:
            self.close()
            raise
        db.executescript(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
            "PRAGMA journal_size_limit = 4000000; PRAGMA foreign_keys = ON; PRAGMA secure_delete = OFF;"
            + ("" if version else file.SCHEMA)
        )
        return db


def _number_of(db: sqlite3.Connection, segment: Segment) -> int:
    for (number,) in db.execute("SELECT id FROM stretches WHERE key = ?", (segment.key,)).fetchall():
        return int(number)
    db.execute("DELETE FROM stretches WHERE NOT EXISTS (SELECT 1 FROM blocks WHERE stretch = stretches.id)")
    added = db.execute("INSERT INTO stretches VALUES (NULL, ?, ?)", (segment.key, file.describe(segment)))
    return added.lastrowid or 0


def _insert(
    db: sqlite3.Connection, number: int, segment: Segment, level: int, clock: Values, parts: Iterable[Values]
) -> int:
    real = clock[SECONDS] / segment.speed
    times = (clock[TIME, 0], clock[TIME, -1], clock[WALL].min(), (clock[WALL] + real).max(), real.sum())
    block = db.execute(
        "INSERT INTO blocks (stretch, level, rows, first, last, earliest, latest, seconds)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (number, level, clock.shape[1], *map(float, times)),
    ).lastrowid
    db.execute("INSERT INTO chunks VALUES (?, ?, ?)", (block, file.CLOCK, file.pack(clock)))
    for part, values in enumerate(parts):
        db.execute("INSERT INTO chunks VALUES (?, ?, ?)", (block, part, file.pack(values)))
    size = "SELECT sum(length(data)) FROM chunks WHERE block = :block"
    db.execute(f"UPDATE blocks SET bytes = ({size}) WHERE id = :block", {"block": block})
    return block or 0


def _summarise_what_is_due(db: sqlite3.Connection, current: int, keep: float) -> None:
    """Add parent blocks. A tree expires as a whole, so none may cover more than a quarter of `keep`."""
    for level in range(TOP):
        due = db.execute(
            "SELECT stretch FROM blocks INDEXED BY blocks_by_parent WHERE parent IS NULL AND level = ?"
            " GROUP BY stretch HAVING (sum(rows) >= ? OR stretch != ?) AND sum(seconds) <= ?",
            (level, ROWS_PER_PARENT, current, keep / 4),
        )
        for (number,) in due.fetchall():
            _make_parent(db, number, level)


def _make_parent(db: sqlite3.Connection, number: int, level: int) -> None:
    segment = file.load_segment(db, number)
    orphans = "parent IS NULL AND stretch = ? AND level = ?"
    found = db.execute(f"SELECT {BLOCK} FROM blocks WHERE {orphans} ORDER BY first", (number, level))
    clocks = {block: file.load_clock(db, block) for block in map(HistoryBlock._make, found.fetchall())}
    children = {block: clock for block, clock in clocks.items() if clock is not None}
    if not children:
        db.execute(f"DELETE FROM blocks WHERE {orphans}", (number, level))
        return
    clock = np.concatenate(list(children.values()), axis=1)
    starts, channels = summary_starts(clock, segment), np.arange(len(segment.position))

    def parts() -> Iterator[Values]:
        for first in channels[::WIDTH]:
            values = [file.load_values(db, block, channels[first : first + WIDTH]) for block in children]
            yield summarise(Rows(clock, np.concatenate(values, axis=2)), starts).values

    coarse = summarise(Rows(clock, np.empty((0, FIELDS, clock.shape[1]))), starts).clock
    parent = _insert(db, number, segment, level + 1, coarse, parts())
    # The parent's extent is that of its scans, which its own rows only come near.
    extent = f"SELECT max(last), min(earliest), max(latest) FROM blocks WHERE {orphans}"
    db.execute(
        f"UPDATE blocks SET (last, earliest, latest) = ({extent}) WHERE id = ?", (number, level, parent)
    )
    db.execute(f"UPDATE blocks SET parent = ? WHERE {orphans}", (parent, number, level))


def _delete_expired(db: sqlite3.Connection, keep: float) -> None:
    """Delete trees older than `keep`. Age is the time recorded since, so a wrong clock erases nothing."""
    db.execute(
        "DELETE FROM blocks WHERE id IN (SELECT id FROM ("
        " SELECT id, sum(seconds) OVER (ORDER BY stretch DESC, first DESC) - seconds AS age"
        " FROM blocks WHERE parent IS NULL) WHERE age >= ?)",
        (keep,),
    )


def _make_room(db: sqlite3.Connection, limit: float) -> None:
    """Shrink to `limit` bytes. The level that is furthest over its share loses its oldest blocks."""
    while _pages(db, "page_count") - _pages(db, "freelist_count") > limit:
        sizes = dict(db.execute("SELECT level, sum(bytes) FROM blocks GROUP BY level").fetchall())
        if not sizes:
            return
        level = max(sizes, key=lambda level: sizes[level] / _SHARES[level])
        oldest, number, parent = db.execute(
            "SELECT id, stretch, parent FROM blocks WHERE level = ? ORDER BY stretch, first LIMIT 1", (level,)
        ).fetchone()
        if parent:
            db.execute("DELETE FROM blocks WHERE parent = ?", (parent,))
            db.execute("UPDATE blocks SET bare = 1 WHERE id = ?", (parent,))
        elif level < TOP:
            _make_parent(db, number, level)
        else:
            db.execute("DELETE FROM blocks WHERE id = ?", (oldest,))


def _pages(db: sqlite3.Connection, count: str) -> int:
    """Return the size, in bytes, of the pages that the pragma `count` counts."""
    return int(db.execute(f"PRAGMA {count}").fetchone()[0] * db.execute("PRAGMA page_size").fetchone()[0])
