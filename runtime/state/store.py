"""The state file: one unit's set points, modes, retune and audit trail in SQLite.

Every call blocks, so `StateWriter` makes them from a thread.
"""

import fcntl
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from loopwright.config import InputError, Refusal
from loopwright.config.errors import ResourceError, write_error
from loopwright.config.files import printable, write_atomically
from loopwright.runtime.control import Intent
from loopwright.runtime.state import database
from loopwright.runtime.state.database import FAILURES, Damaged

VERSION = 1
AUDIT_LIMIT = 1_000_000  # entries; the oldest go first

_SCHEMA = f"""
BEGIN;
CREATE TABLE loops (name TEXT PRIMARY KEY, mv TEXT NOT NULL, setpoint REAL, auto INTEGER NOT NULL,
                    tripped INTEGER NOT NULL);
CREATE TABLE unit (key TEXT PRIMARY KEY, value);
CREATE TABLE audit (id INTEGER PRIMARY KEY, time REAL NOT NULL, who TEXT NOT NULL, subject TEXT NOT NULL,
                    what TEXT NOT NULL, old, new);
CREATE INDEX audit_by_kind ON audit (what);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_ENTRIES = "SELECT time, who, subject, what, old, new FROM audit"
_INVALID_ENTRY = """
SELECT id FROM audit WHERE typeof(time) != 'real' OR typeof(who) != 'text' OR typeof(subject) != 'text'
    OR typeof(what) != 'text' OR typeof(old) = 'blob' OR typeof(new) = 'blob'
"""
_UNIT_KEYS = {"alive_at": float, "retune": str, "retune_instead_of": str, "loss": str}
_SMALLEST_PAGE = 512  # bytes
_WRITE_VERSION = 18  # its offset in the header
_LONGEST_REASON = 200  # characters


class StorageError(Refusal):
    """The state cannot be written just now."""


class InDoubt(StorageError):
    """A write, to the state or to a device, was not confirmed. It may have happened, or may happen yet."""


class SavedLoop(NamedTuple):
    mv: str
    intent: Intent


class Retune(NamedTuple):
    """A tuning that was given online, and the file's tuning at that time; both as TOML."""

    tuning: str
    instead_of: str


class AuditEntry(NamedTuple):
    time: float
    who: str
    subject: str
    what: str
    old: float | str | None
    new: float | str | None


class StateLoss(NamedTuple):
    """A damaged state file, remembered until an operator acknowledges its alarm."""

    cause: str
    recovered: bool = False  # etcd had the state


@dataclass(frozen=True)
class State:
    alive_at: float | None = None  # wall-clock time of the last write
    loops: Mapping[str, SavedLoop] = field(default_factory=dict)
    retune: Retune | None = None
    loss: StateLoss | None = None


def state_path(state_dir: Path, unit: str, *, shadow: bool) -> Path:
    """A shadow run keeps its own state, so that a mode tried there never resumes on real outputs."""
    name = "".join(char if char.isalnum() else quote(char, safe="").replace(".", "%2E") for char in unit)
    return state_dir / f"{name}{'.shadow' if shadow else ''}.db"


class StateStore:
    """Holds a lock from opening to closing, which the system frees however the process ends.

    A damaged file is set aside. Its replacement has the loops of `pairing` in manual, and records the loss.
    `check_retune` raises InputError for the text of a saved tuning that is damaged.
    """

    def __init__(
        self,
        path: Path,
        pairing: Mapping[str, str] | None = None,
        check_retune: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.path, self._check_retune = path, check_retune
        with ExitStack() as on_failure:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._lock = on_failure.enter_context(path.with_suffix(".lock").open("a"))
            except OSError as error:
                raise write_error(f"the state folder {path.parent}", error) from None
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._ensure_sound_file(pairing or {})
                self._db = sqlite3.connect(path, timeout=1.0, check_same_thread=False)
                on_failure.callback(self._db.close)
                self.state = self._read(self._db)
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")  # NORMAL can lose commits when power fails
                self._db.text_factory = lambda text: text.decode(errors="replace")  # in old audit entries
                self._file = path.stat()
            except BlockingIOError:
                raise Refusal(f"{path}: another instance is already running on this state") from None
            except FAILURES as error:
                raise ResourceError(f"{path}: cannot be opened as this unit's state: {error}") from None
            on_failure.pop_all()

    def save(
        self, changes: State, removed: Sequence[str], audit: Sequence[AuditEntry], *, retuned: bool
    ) -> None:
        """One transaction, on the disk when this returns. `changes.loops` are those that have changed."""
        with self._transaction() as db:
            _write(db, changes, removed, audit, retuned=retuned)

    def audit(self, count: int) -> list[AuditEntry]:
        """The newest entries, oldest first."""
        with self._transaction() as db:
            rows = db.execute(f"{_ENTRIES} ORDER BY id DESC LIMIT ?", (count,))
            return [AuditEntry(*row) for row in rows][::-1]

    def last(self, what: str) -> AuditEntry | None:
        """The newest entry of one kind."""
        with self._transaction() as db:
            row = db.execute(f"{_ENTRIES} WHERE what = ? ORDER BY id DESC LIMIT 1", (what,)).fetchone()
        return AuditEntry(*row) if row else None

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def _ensure_sound_file(self, pairing: Mapping[str, str]) -> None:
        """Create the file, or replace a damaged one. The next start completes this after a crash at any step.

        The replacement is on the disk before the damaged file moves: with neither, the next start would be
        taken for the first, and obey `start = "auto"`.
        """
        path, replacement = self.path, self.path.with_suffix(".replacement")
        if not (replacement.exists() or path.exists()):
            database.remove_side_files(path)
            _create(path, State(), ())
        elif not replacement.exists() and (damage := self._find_damage()):
            cause = f"the state file was damaged ({damage}), and was moved to {database.aside_path(path)}"
            manual = {name: SavedLoop(mv, Intent(setpoint=None, auto=False)) for name, mv in pairing.items()}
            entry = AuditEntry(time.time(), "service", path.name, "state lost", None, cause)
            _create(replacement, State(loops=manual, loss=StateLoss(cause)), [entry])
        if replacement.exists():
            database.set_aside(path)
            replacement.replace(path)
            _sync_folder(path.parent)

    def _find_damage(self) -> str | None:
        """Return what is wrong with the file, or None.

        The sizes are checked first, and nothing is written: SQLite would discard a write-ahead log that it
        cannot use.
        """
        if (size := self.path.stat().st_size) == 0 or size % _SMALLEST_PAGE:
            return f"its size, {size} bytes, is not a whole number of pages" if size else "it is empty"
        with self.path.open("rb") as file:  # SQLite takes any other value to mean read-only
            if file.read(_WRITE_VERSION + 1)[-1] not in (1, 2):
                return "its header is not valid"
        if database.log_is_damaged(self.path):
            return "its write-ahead log is not valid"
        address = f"{self.path.absolute().as_uri()}?mode=ro"
        try:
            with closing(sqlite3.connect(address, uri=True, timeout=1.0)) as db:
                self._read(db)
                _check_whole_file(db)
        except FAILURES as error:
            if database.is_damage(error):
                return printable(str(error))[:_LONGEST_REASON]
            # Only a writer can roll back what a crash has left in a rollback journal.
            if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        return None

    def _read(self, db: sqlite3.Connection) -> State:
        if (version := database.schema_version(db)) > VERSION:
            raise InputError(
                f"{self.path}: has version {version} and this release reads {VERSION}; upgrade Loopwright"
            )
        if version == 0:
            raise Damaged("it is not a Loopwright state file")
        stored = dict(db.execute("SELECT key, value FROM unit"))
        loops = dict(map(_saved_loop, db.execute("SELECT name, mv, setpoint, auto, tripped FROM loops")))
        for key, kind in _UNIT_KEYS.items():
            if not isinstance(stored.get(key), kind | None):
                raise Damaged(f"its {key} is not valid")
        if stored.get("alive_at") is not None and not (loops and isfinite(stored["alive_at"])):
            raise Damaged("its loops or its timestamp are missing")
        retune = Retune(stored.get("retune") or "", stored.get("retune_instead_of") or "")
        try:
            for text in retune if any(retune) else ():
                if not text:
                    raise InputError("half of it is missing")
                self._check_retune(text)
        except InputError:
            raise Damaged("its saved retune is not valid") from None
        loss = StateLoss(stored["loss"], bool(stored.get("loss_recovered"))) if stored.get("loss") else None
        return State(stored.get("alive_at"), loops, retune if any(retune) else None, loss)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
            if not os.path.samestat(self._file, self.path.stat()):  # SQLite would write on to the old file
                raise OSError("the file has been replaced")
        except FAILURES as error:
            raise StorageError(f"the state cannot be stored in {self.path}: {error}") from None


def _write(
    db: sqlite3.Connection,
    changes: State,
    removed: Sequence[str],
    audit: Sequence[AuditEntry],
    *,
    retuned: bool,
) -> None:
    stored: dict[str, object] = {"alive_at": changes.alive_at}
    stored["loss"], stored["loss_recovered"] = changes.loss or (None, None)
    if retuned:
        stored["retune"], stored["retune_instead_of"] = changes.retune or (None, None)
    rows = [(name, saved.mv, *saved.intent) for name, saved in changes.loops.items()]
    db.executemany("REPLACE INTO unit VALUES (?, ?)", stored.items())
    db.executemany("REPLACE INTO loops VALUES (?, ?, ?, ?, ?)", rows)
    db.executemany("DELETE FROM loops WHERE name = ?", [(name,) for name in removed])
    if audit:
        db.executemany("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?)", audit)
        db.execute("DELETE FROM audit WHERE id <= (SELECT max(id) FROM audit) - ?", (AUDIT_LIMIT,))


def _create(path: Path, state: State, audit: Sequence[AuditEntry]) -> None:
    """Write a new state file atomically, so that an empty file always means damage."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(_SCHEMA)
        with db:
            _write(db, state, (), audit, retuned=False)
        write_atomically(path, db.serialize())
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _saved_loop(row: tuple[object, ...]) -> tuple[str, SavedLoop]:
    match row:
        case (str(name), str(mv), float() | None as setpoint, 0 | 1 as auto, 0 | 1 as tripped):
            if setpoint is None or isfinite(setpoint):
                return name, SavedLoop(mv, Intent(setpoint, bool(auto), bool(tripped)))
    raise Damaged(f"the row of the loop {row[0]!r} is not valid")


def _check_whole_file(db: sqlite3.Connection) -> None:
    """Check also what a start does not need, as a later save or audit query would fail on it."""
    (finding,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    if finding != "ok":
        raise Damaged(finding.rpartition("\n")[2])
    definitions = "SELECT name, sql FROM sqlite_master WHERE name IN ('loops', 'unit', 'audit')"
    for name, sql in db.execute(definitions):
        if " ".join(str(sql).split()) not in " ".join(_SCHEMA.split()):
            raise Damaged(f"the definition of its table {name} has changed")
    if row := db.execute(_INVALID_ENTRY).fetchone():
        raise Damaged(f"entry {row[0]} of its audit trail is not valid")
