"""Stores a unit's scans on the disk and runs history queries, without ever making a scan wait."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import structlog

from loopwright.config import Refusal, Unit
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.history.archive import Archive
from loopwright.runtime.history.file import HistoryError, history_path
from loopwright.runtime.history.health_monitor import HealthMonitor
from loopwright.runtime.history.recorder import ScanRecorder, segment_of
from loopwright.runtime.history.rows import Scans
from loopwright.runtime.scan.scanner import RunOptions, Scanner
from loopwright.runtime.threads import in_background

DISK_TIMEOUT = 20.0  # seconds that the disk may take, before that is an alarm or a refusal
FLUSH_TIMEOUT = 3.0  # seconds for the last scans to reach the disk
BACKLOG_BYTES, BACKLOG_BLOCKS = 24e6, 360  # kept in memory while the disk fails; the oldest go first

_Result = TypeVar("_Result")


class Historian:
    """Any failure here raises the `history` alarm, and the loops keep running."""

    def __init__(self, unit: Unit, options: RunOptions, alarms: AlarmBoard) -> None:
        self.path = history_path(unit.site, shadow=options.shadow)
        self.unit = unit  # as of the last scan
        self.health_monitor = HealthMonitor(self.path, options, alarms, self.flush)
        self._clock, self._alarms = options.clock, alarms
        self._log = structlog.get_logger(unit=unit.site.name)
        self._archive = Archive(self.path)
        self._scanner: Scanner | None = None
        self._recorder: ScanRecorder | None = None
        self._backlog: deque[Scans] = deque(maxlen=BACKLOG_BLOCKS)
        self._block_ready, self._settled = asyncio.Event(), asyncio.Event()
        self._writing: asyncio.Future[None] | None = None
        self._reading = asyncio.Lock()
        self._write_fault: str | None = None
        self._read_fault: str | None = None

    def record(self, scanner: Scanner) -> None:
        """Called after each scan."""
        try:
            if scanner is not self._scanner or scanner.unit is not self.unit:
                self._follow(scanner)
            if recorder := self._recorder:
                recorder.record(scanner, self._clock.now())
                if recorder.due:
                    self._close_block()
        except Exception as error:  # such as no memory for the next block
            self._log.exception("history failed")
            self._recorder = None
            self._alarm(f"history is not being recorded; reload the unit to start it again: {error!r}")

    async def run(self) -> None:
        """Store blocks until cancelled. The last scans are then stored too, if the disk answers."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.health_monitor.watch())
                while await self._block_ready.wait():
                    await self._write_backlog()
        finally:
            self._close_block()
            with suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_TIMEOUT):
                    await self._write_backlog()
                    await in_background(self._archive.close)

    async def flush(self) -> None:
        """Wait a little for the scans so far to reach the file."""
        self._close_block()
        if self._backlog:
            self._settled.clear()
            self._block_ready.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_TIMEOUT):
                    await self._settled.wait()

    def unstored(self) -> list[Scans]:
        """The scans that may not be in the file yet."""
        if not self.unit.site.history.record:
            raise Refusal("this unit keeps no history: its site file has record = false under [history]")
        return [*self._backlog, *(self._recorder.so_far() if self._recorder else ())]

    async def read(self, work: Callable[[], _Result]) -> _Result:
        """Run a query in a thread. One at a time, so that a dead disk holds one thread and no more."""

        def finished(done: asyncio.Future[Any]) -> None:
            self._reading.release()
            failure = done.exception()  # its caller may have gone
            # Damage to old pages is never met by the writer.
            self._read_fault = str(failure) if isinstance(failure, HistoryError) else None
            self._alarm(self._write_fault)

        with suppress(TimeoutError):
            async with asyncio.timeout(DISK_TIMEOUT):
                await self._reading.acquire()
                (running := in_background(work)).add_done_callback(finished)
                return await asyncio.shield(running)
        raise HistoryError(f"the history in {self.path} cannot be read: the disk does not answer")

    def _follow(self, scanner: Scanner) -> None:
        self._scanner, self.unit = scanner, scanner.unit
        self.health_monitor.follow(scanner)
        segment = segment_of(self.unit, self._clock.speed) if self.unit.site.history.record else None
        if segment != (self._recorder and self._recorder.segment):
            self._close_block()
            self._recorder = ScanRecorder(segment, self._clock.slack) if segment else None
        if self._recorder:
            self._recorder.attach(scanner)
        else:
            self._backlog.clear()
            self._read_fault = None
            self._alarm(None)

    def _close_block(self) -> None:
        if self._recorder and (closed := self._recorder.close_block()):
            self._backlog.extend(closed)
            while len(self._backlog) > 1 and _size(self._backlog) > BACKLOG_BYTES:
                self._backlog.popleft()
            self._block_ready.set()

    async def _write_backlog(self) -> None:
        """Store the closed blocks. After a failure, the next block that closes brings the next attempt."""
        while self._backlog or self._writing:
            self._block_ready.clear()
            if not self._writing:
                self._oldest = self._backlog[0]
                bounds = self.unit.site.history
                self._writing = in_background(partial(self._archive.store, self._oldest, bounds))
            while not (await asyncio.wait([self._writing], timeout=DISK_TIMEOUT))[0]:
                self._alarm(f"history is not being stored: {self.path}: the disk does not answer")
            failure, self._writing = self._writing.exception(), None
            if failure and not isinstance(failure, HistoryError):
                self._log.error("history failed", exc_info=failure)
            if failure:
                self._alarm(f"history is not being stored: {failure}")
                break
            if self._backlog and self._backlog[0] is self._oldest:
                self._backlog.popleft()
            if aside := self._archive.set_aside:
                self._alarm(f"the history file was damaged, so a new one was begun; the old file is {aside}")
            elif self._recorder:
                self._alarm(None)
        else:
            self._block_ready.clear()
        self._settled.set()

    def _alarm(self, write_fault: str | None) -> None:
        self._write_fault = write_fault
        self._alarms.set("history", self.unit.site.name, write_fault or self._read_fault)


def _size(blocks: Iterable[Scans]) -> int:
    return sum(scans.values.nbytes for scans in blocks)
