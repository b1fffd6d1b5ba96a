"""SQLite helpers for the state and history files: detecting damage, and setting a damaged file aside."""

import re
import sqlite3
import struct
from itertools import count
from pathlib import Path

# SQLite quotes a damaged schema in its complaint, which Python then fails to decode.
FAILURES = (sqlite3.Error, OSError, UnicodeDecodeError)

_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
# A changed byte in the header, the schema or a text has no error code of its own.
_DAMAGE_MESSAGES = re.compile(
    "no such (table|column)|has no column|Could not decode|already exists|unsupported file format"
)
_PLAUSIBLE_VERSIONS = range(100)
_SIDE_FILES = ("-wal", "-shm", "-journal")
_LOG_HEADER, _FRAME_HEADER = 32, 24  # bytes; each ends in a checksum of 8
_LOG_BYTE_ORDERS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}  # of checksums, by magic number


class Damaged(sqlite3.DatabaseError):
    """SQLite reads the file, but it does not hold what Loopwright wrote."""


def is_damage(error: Exception) -> bool:
    """Whether `error` means a damaged file, and not a passing failure such as a lock or a full disk."""
    if isinstance(error, Damaged | UnicodeDecodeError):
        return True
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, sqlite3.Error) and (
        code in _DAMAGE_CODES or bool(_DAMAGE_MESSAGES.search(str(error)))
    )


def schema_version(db: sqlite3.Connection) -> int:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version not in _PLAUSIBLE_VERSIONS:
        raise Damaged(f"its header gives the version {version}")
    return int(version)


def log_is_damaged(path: Path) -> bool:
    """Whether SQLite would silently drop commits of a database's write-ahead log, and go back in time.

    It stops at the first frame with a wrong checksum. A crash can tear only the last transaction, since each
    is on the disk before the next begins. So a wrong frame is damage if another transaction follows its own.
    """
    try:
        log = Path(f"{path}-wal").read_bytes()
    except FileNotFoundError:
        return False
    if len(log) <= _LOG_HEADER:
        return False
    order, salt, before = _LOG_BYTE_ORDERS.get(log[:4]), log[16:24], log[24:_LOG_HEADER]
    if order is None or _checksum(order, bytes(8), log[:24]) != before:
        return True
    size = _FRAME_HEADER + int.from_bytes(log[8:12])
    broken = after_commit = False
    for start in range(_LOG_HEADER, len(log) - size + 1, size):
        header, page = log[start : start + _FRAME_HEADER], log[start + _FRAME_HEADER : start + size]
        # Frames with another salt are left over from before the log last began again.
        valid = header[8:16] == salt and _checksum(order, before, header[:8] + page) == header[16:]
        if valid and broken and after_commit:
            return True
        broken |= not valid
        before, after_commit = header[16:], header[8:16] == salt and any(header[4:8])
    return False


def _checksum(order: str, before: bytes, data: bytes) -> bytes:
    first, second = struct.unpack(">2I", before)
    for even, odd in struct.iter_unpack(f"{order}2I", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return struct.pack(">2I", first, second)


def aside_path(path: Path) -> Path:
    """Where `set_aside` will put a file: NAME.damaged, or NAME.damaged.2 and so on if that is taken."""
    names = (path.with_suffix(".damaged" if n == 1 else f".damaged.{n}") for n in count(1))
    return next(name for name in names if not name.exists())


def set_aside(path: Path) -> Path:
    """Rename a database and its side files. It moves last, so a second call completes an interrupted one."""
    aside = aside_path(path)
    for suffix in (*_SIDE_FILES, ""):
        if (file := Path(f"{path}{suffix}")).exists():
            file.replace(f"{aside}{suffix}")
    return aside


def remove_side_files(path: Path) -> None:
    """Remove those of a deleted database. SQLite would replay them into a new one of the same name."""
    for suffix in _SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
