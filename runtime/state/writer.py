"""Saves a running unit's state and audit trail to the disk, without ever making a scan wait."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeVar

import structlog

from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.state.store import (
    AuditEntry,
    InDoubt,
    Retune,
    SavedLoop,
    State,
    StateLoss,
    StateStore,
    StorageError,
)
from loopwright.runtime.state.write_authority import WriteAuthority
from loopwright.runtime.threads import in_background

SAVE_TIMEOUT = 3.0  # seconds that a write may take
_BACKLOG = 50_000  # audit entries kept in memory while the disk fails

_LOST = (
    "the set points, modes and any retune are lost, so the loops were put in manual. "
    "Check the set points and gains, then acknowledge this alarm; "
    "until then the handshake's ready tag stays off"
)
_RECOVERED = "the set points, modes and any retune were recovered from etcd. Check the disk"

_Result = TypeVar("_Result")


class StateWriter:
    """Whoever calls `save` holds `lock`, so that the disk sees changes in the order they apply."""

    def __init__(self, store: StateStore, unit: str, alarms: AlarmBoard, authority: WriteAuthority) -> None:
        self.lock = asyncio.Lock()
        self.retune = store.state.retune  # the one that is running
        self.noted = 0  # changes that applied before they were stored
        self._store, self._unit, self._alarms, self._authority = store, unit, alarms, authority
        self._log = structlog.get_logger(unit=unit)
        self._saved: dict[str, SavedLoop | None] = dict(store.state.loops)  # None: not known
        self._saved_retune: Retune | Literal["not known"] | None = store.state.retune
        self._backlog: deque[AuditEntry] = deque(maxlen=_BACKLOG)
        self._running: asyncio.Future[Any] | None = None
        self._loss: StateLoss | None = None
        if store.state.loss:
            self.report_loss(store.state.loss)

    @property
    def loss(self) -> StateLoss | None:
        """The loss of the state whose alarm is not acknowledged yet. Every save stores it."""
        return self._loss if self._alarms.stands("state", self._unit) else None

    def inhibits_ready(self) -> bool:
        return (loss := self.loss) is not None and not loss.recovered

    def report_loss(self, loss: StateLoss) -> None:
        self._loss = loss
        self._alarms.set("state", self._unit, f"{loss.cause}; {_RECOVERED if loss.recovered else _LOST}")

    def note(self, *entries: AuditEntry) -> None:
        """Log changes that have already applied, and queue them for the next `save`."""
        self._backlog.extend(entries)
        self.noted += len(entries)
        self.log_changes(entries)

    def log_changes(self, entries: Sequence[AuditEntry]) -> None:
        for entry in entries:
            values = {} if entry.what == "tuning" else {"old": entry.old, "new": entry.new}
            self._log.info("change", who=entry.who, subject=entry.subject, what=entry.what, **values)

    async def save(self, loops: Mapping[str, SavedLoop], entries: Sequence[AuditEntry] = ()) -> None:
        """Make this the stored state, or raise StorageError. `entries` are dropped if it fails."""
        await self._save(loops, self.retune, entries)

    async def save_retune(
        self, retune: Retune | None, loops: Mapping[str, SavedLoop], entry: AuditEntry
    ) -> None:
        await self._save(loops, retune, [entry])
        self.retune = retune
        self.log_changes([entry])

    async def _save(
        self, loops: Mapping[str, SavedLoop], retune: Retune | None, entries: Sequence[AuditEntry]
    ) -> None:
        """Save to etcd, if there is a standby, and to the disk. etcd is then the master copy."""
        try:
            shared = await self._authority.share(loops, retune, [*self._backlog, *entries], self.loss)
        except StorageError as error:
            with suppress(StorageError):
                if not entries:  # all of it has applied already
                    await self._write(loops, retune, entries)
            self._alarms.set("storage", self._unit, str(error))
            raise _for_caller(error) from None
        try:
            await self._write(loops, retune, entries)
        except StorageError as error:
            self._alarms.set("storage", self._unit, str(error))
            if not shared:
                raise _for_caller(error) from None
            self._backlog.extend(entries)
        else:
            self._alarms.set("storage", self._unit, None)

    async def _write(
        self, loops: Mapping[str, SavedLoop], retune: Retune | None, entries: Sequence[AuditEntry]
    ) -> None:
        changed = {name: loop for name, loop in loops.items() if self._saved.get(name) != loop}
        removed = [name for name in self._saved if name not in loops]
        retuned = self._saved_retune != retune
        backlog = list(self._backlog)
        self._backlog.clear()
        # A write that times out may still happen, so what it covers is unknown until it is done.
        self._saved.update(dict.fromkeys(changed))
        self._saved_retune = "not known" if retuned else self._saved_retune
        changes = State(time.time(), changed, retune, self.loss)
        try:
            await self._call(
                lambda: self._store.save(changes, removed, [*backlog, *entries], retuned=retuned)
            )
        except StorageError:
            self._backlog = deque([*backlog, *self._backlog], maxlen=_BACKLOG)
            raise
        self._saved, self._saved_retune = dict(loops), retune

    async def audit(self, count: int) -> list[AuditEntry]:
        stored = await self._call(lambda: self._store.audit(count))
        return [*stored, *self._backlog][-count:]

    async def last(self, what: str) -> AuditEntry | None:
        """The newest entry of one kind."""
        unstored = [entry for entry in self._backlog if entry.what == what]
        return unstored[-1] if unstored else await self._call(lambda: self._store.last(what))

    def close(self) -> None:
        if self._running is None or self._running.done():
            self._store.close()

    async def _call(self, work: Callable[[], _Result]) -> _Result:
        """Run `work` in a thread. Calls never overlap, even after one has timed out."""
        with suppress(TimeoutError):
            async with asyncio.timeout(SAVE_TIMEOUT):
                while self._running and not self._running.done():
                    await asyncio.wait([self._running])
                self._running = running = in_background(work)
                # After a timeout, asyncio would print its failure as never retrieved.
                running.add_done_callback(lambda done: done.cancelled() or done.exception())
                return await asyncio.shield(running)
        raise InDoubt(f"the state cannot be stored in {self._store.path}: the disk does not answer")


def _for_caller(error: StorageError) -> StorageError:
    """Return the error as the sender of the command should see it."""
    return in_doubt(error) if isinstance(error, InDoubt) else error


def in_doubt(error: Exception) -> InDoubt:
    return InDoubt(
        f"{error}. The change has not been applied, but it may have been saved. "
        "Check the unit after a restart or a takeover, because a saved change takes effect then"
    )
