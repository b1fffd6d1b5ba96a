"""The format of the history file: its SQLite tables, and how arrays are packed into them.

Blocks form trees. A block of level 0 holds scans, and a parent summarises its children. To make room, a
parent loses all of its children at once and is then `bare`, so every moment is covered once at any level. The
tables call a `Segment` a stretch.
"""

import json
import sqlite3
import zlib
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.config import Refusal
from loopwright.config.site.site import SiteAccess
from loopwright.runtime.control.arrays import Index, Values
from loopwright.runtime.history.rows import CLOCK_FIELDS, FIELDS, SCAN_FIELDS, Rows, Segment, all_fields
from loopwright.runtime.state.database import Damaged, schema_version
from loopwright.runtime.state.store import state_path
from loopwright.runtime.threads import yield_to_scans

VERSION = 1
WIDTH = 8  # channels in a chunk
CLOCK = -1  # the part that holds a block's clock

SCHEMA = f"""
BEGIN;
CREATE TABLE stretches (id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL UNIQUE, layout TEXT NOT NULL);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, stretch INTEGER NOT NULL, level INTEGER NOT NULL,
    rows INTEGER NOT NULL, first REAL NOT NULL, last REAL NOT NULL,  -- process time
    earliest REAL NOT NULL, latest REAL NOT NULL, seconds REAL NOT NULL,  -- Unix time, and real seconds
    bytes INTEGER NOT NULL DEFAULT 0, bare INTEGER NOT NULL DEFAULT 0,
    parent INTEGER REFERENCES blocks ON DELETE CASCADE);
CREATE INDEX blocks_by_time ON blocks (stretch, level, latest);
CREATE INDEX blocks_by_parent ON blocks (parent);
CREATE TABLE chunks (block INTEGER NOT NULL REFERENCES blocks ON DELETE CASCADE, part INTEGER NOT NULL,
                     data BLOB NOT NULL, UNIQUE (block, part));
PRAGMA user_version = {VERSION};
COMMIT;
"""


class HistoryError(Refusal):
    """The history cannot be read or written just now."""


class HistoryBlock(NamedTuple):
    id: int
    level: int
    rows: int
    last: float


BLOCK = ", ".join(HistoryBlock._fields)


def history_path(site: SiteAccess, *, shadow: bool = False) -> Path:
    return state_path(site.state_dir, site.name, shadow=shadow).with_suffix(".history.db")


def version_of(db: sqlite3.Connection, path: Path) -> int:
    if (version := schema_version(db)) > VERSION:
        raise HistoryError(
            f"{path} has version {version} and this release reads {VERSION}; upgrade Loopwright"
        )
    return version


def describe(segment: Segment) -> str:
    return json.dumps({each.name: getattr(segment, each.name) for each in fields(segment)})


def load_segment(db: sqlite3.Connection, number: int) -> Segment:
    try:
        (layout,) = db.execute("SELECT layout FROM stretches WHERE id = ?", (number,)).fetchone()
        return Segment(**json.loads(layout))
    except (ValueError, TypeError):
        raise Damaged("its list of loops is damaged") from None


def pack(values: Values) -> bytes:
    """Compress without loss. The doubles' bytes are shuffled along the last axis, which compresses better."""
    yield_to_scans()
    octets = np.ascontiguousarray(values, "<f8").view(np.uint8).reshape(*values.shape, 8)
    return zlib.compress(octets.swapaxes(-1, -2).tobytes(), 1)


def load_clock(db: sqlite3.Connection, block: HistoryBlock) -> Values | None:
    """None if the block has gone, or is damaged."""
    octets = _octets(db, block, CLOCK, CLOCK_FIELDS, block.rows)
    return None if octets is None else _doubles(octets[0])


def load_rows(db: sqlite3.Connection, block: HistoryBlock, channels: Index) -> Rows | None:
    """A channel of -1, or one whose chunk is damaged, is all NaN."""
    clock = load_clock(db, block)
    return None if clock is None else Rows(clock, load_values(db, block, channels))


def load_values(db: sqlite3.Connection, block: HistoryBlock, channels: Index) -> Values:
    shape = (FIELDS, block.rows) if block.level else (SCAN_FIELDS, block.rows + 1)
    values = np.full((len(channels), FIELDS, block.rows), np.nan)
    parts = channels // WIDTH
    for part in set(parts.tolist()) - {-1}:
        if (octets := _octets(db, block, part, *shape)) is not None:
            here = parts == part
            stored = _doubles(octets[channels[here] % WIDTH])
            values[here] = stored if block.level else all_fields(stored)
    return values


def _octets(
    db: sqlite3.Connection, block: HistoryBlock, part: int, count: int, rows: int
) -> NDArray[np.uint8] | None:
    yield_to_scans()
    found = db.execute("SELECT data FROM chunks WHERE block = ? AND part = ?", (block.id, part)).fetchall()
    try:
        return np.frombuffer(zlib.decompress(found[0][0]), np.uint8).reshape(-1, count, 8, rows)
    except (IndexError, zlib.error, ValueError, TypeError):
        return None


def _doubles(octets: NDArray[np.uint8]) -> Values:
    return np.ascontiguousarray(octets.swapaxes(-1, -2)).view("<f8")[..., 0]
