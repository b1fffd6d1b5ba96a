"""One device's connection. A background task reads, writes and reconnects, so a scan never waits long."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from loopwright.adapters import Device, DeviceError, LoginRefused, Readings, TagInfo
from loopwright.config import InputError
from loopwright.runtime.control.arrays import Values

_RETRY_AFTER = 0.5  # seconds
_LONGEST_LOGIN_PAUSE = 900.0
_NOT_SENT = "the write could not be sent in time"

Receipt = asyncio.Future[Mapping[int, str] | None]  # what the device refused, or None if it never answered


@dataclass(frozen=True)
class _Batch:
    values: Values
    queued_at: float
    expires: float
    lease_end: float
    receipts: tuple[Receipt, ...]

    def report(self, refused: Mapping[int, str] | None) -> None:
        for receipt in self.receipts:
            if not receipt.done():
                receipt.set_result(refused)


class DeviceConnection:
    """Makes one read or write at a time. A newer write replaces one that has not been sent."""

    def __init__(
        self,
        name: str,
        device: Device,
        speed: float,
        confirmed_at: Values,
        on_change: Callable[["DeviceConnection"], None],
    ) -> None:
        """`confirmed_at` is updated in place: by tag, when its last confirmed write was queued."""
        self.name = name
        self.fault: str | None = "not connected yet"
        self.info: tuple[TagInfo, ...] = ()
        self.readings: Readings | None = None
        self.refused: dict[int, str] = {}  # why a tag's last write did not arrive
        self.connections = 0
        self.openings = 0  # connections, and sockets that the device's adapter has reopened by itself
        self.tried = asyncio.Event()
        self.last_write: Receipt = asyncio.Future()  # once it is done, so is every earlier one
        self.last_write.set_result(None)
        self._device = device
        self._speed = speed
        self._confirmed_at, self._on_change = confirmed_at, on_change
        self._next_attempt = -inf
        self._read_wanted = False
        self._batch: _Batch | None = None
        self._wrote = False
        self._work = asyncio.Event()
        self.in_progress: asyncio.Future[None] | None = None  # done when there is nothing left to do

    def start_read(self) -> asyncio.Future[None] | None:
        """Return a future to wait on; None if the device is down, or still busy from an earlier scan."""
        self._read_wanted = True
        return self._wake()

    def start_write(self, values: Values, expires: float, lease_end: float) -> asyncio.Future[None] | None:
        """Queue a write, and return as `start_read` does. It is dropped if not sent by `expires`.

        A write takes several requests, and at `lease_end` it is broken off wherever it is. Both times are on
        the event loop's clock.
        """
        self.last_write = asyncio.get_running_loop().create_future()
        expires = min(expires, lease_end)
        batch, older = _Batch(values, _now(), expires, lease_end, (self.last_write,)), self._batch
        if self.fault:
            batch.report(None)
            return None
        if older and older.expires <= _now():
            self._give_up(older, _NOT_SENT)
        elif older:
            unsent = np.isnan(values) & ~np.isnan(older.values)
            expires = older.expires if unsent.any() else expires
            values, receipts = np.where(unsent, older.values, values), older.receipts + batch.receipts
            batch = replace(batch, values=values, expires=expires, receipts=receipts)
        self._batch = batch
        return self._wake()

    def take_write_success(self) -> bool:
        """Whether a write has arrived whole since this was last asked."""
        wrote, self._wrote = self._wrote, False
        return wrote

    def forget_writes(self) -> None:
        """Forget past writes and their failures, because another instance now owns the outputs."""
        self._wrote = False
        self._set_refused({})

    async def maintain(self) -> None:
        """Connect, serve and reconnect until cancelled."""
        pause = _RETRY_AFTER
        while True:
            try:
                await self._connect()
                self.refused = {}
                self._report(None)
                await self._serve()
            except DeviceError as error:
                if isinstance(error, LoginRefused):  # quick retries would get the account locked
                    pause = min(4 * pause, _LONGEST_LOGIN_PAUSE)
                    self._next_attempt = _now() + pause
                else:
                    pause = _RETRY_AFTER
                self.readings, self._wrote = None, False
                self._report(str(error) or "the connection failed")
            finally:
                self.fault = self.fault or "closed"
                if self._batch:
                    self._batch.report(None)
                self._batch = None
                self._become_idle()
                await self._device.close()

    async def _connect(self) -> None:
        await asyncio.sleep(self._next_attempt - _now())
        self._next_attempt = _now() + _RETRY_AFTER
        self.info = await self._device.connect()
        if self._speed != 1:
            self._require_softplant(await self._device.softplant_speed())
        # A peer can accept connections and never answer, so only a reply shows that the device is there.
        self.readings = await self._device.read()
        self.connections += 1
        self.openings += 1

    async def _serve(self) -> None:
        """Writes and reads take turns, so that on a slow device neither starves the other."""
        while True:
            if not (self._batch or self._read_wanted):
                self._become_idle()
                await self._work.wait()
            if batch := self._batch:
                self._batch = None
                try:
                    await self._write(batch)
                finally:
                    batch.report(None)
            if self._read_wanted:
                self._read_wanted = False
                self.readings = await self._device.read()
                self.openings += self.readings.reconnected

    async def _write(self, batch: _Batch) -> None:
        if batch.expires <= _now():
            return self._give_up(batch, _NOT_SENT)
        try:
            async with asyncio.timeout_at(batch.lease_end if batch.lease_end < inf else None):
                refused = await self._device.write(batch.values)
        except TimeoutError:
            raise DeviceError("this instance's lease expired during a write") from None
        except DeviceError as error:
            self._give_up(batch, str(error) or "no answer")
            return await self._reconnect()
        self._note_outcome(batch, refused)
        return batch.report(refused)

    async def _reconnect(self) -> None:
        """Reconnect after a failed write. Reads may still work, so the device is down only if this fails."""
        await self._device.close()
        await self._connect()
        if stale := self._batch:  # computed before the device could be seen to have restarted
            self._batch = None
            self._give_up(stale, _NOT_SENT)

    def _give_up(self, batch: _Batch, why: str) -> None:
        tags = np.flatnonzero(~np.isnan(batch.values)).tolist()
        self._note_outcome(batch, {tag: self.refused.get(tag, why) for tag in tags})
        batch.report(None)

    def _note_outcome(self, batch: _Batch, refused: Mapping[int, str]) -> None:
        self._wrote, arrived = not refused, ~np.isnan(batch.values)
        if refused or self.refused:
            arrived[list(refused)] = False
            still_refused = {tag: why for tag, why in self.refused.items() if not arrived[tag]}
            self._set_refused(still_refused | dict(refused))
        self._confirmed_at[arrived] = batch.queued_at

    def _set_refused(self, refused: dict[int, str]) -> None:
        changed, self.refused = refused.keys() != self.refused.keys(), refused
        if changed:
            self._on_change(self)

    def _wake(self) -> asyncio.Future[None] | None:
        if self.fault or self.in_progress:
            return None
        self.in_progress = asyncio.get_running_loop().create_future()
        self._work.set()
        return self.in_progress

    def _become_idle(self) -> None:
        self._work.clear()
        if self.in_progress:
            self.in_progress.set_result(None)
        self.in_progress = None

    def _report(self, fault: str | None) -> None:
        changed, self.fault = fault != self.fault, fault
        self.tried.set()
        if changed:
            self._on_change(self)

    def _require_softplant(self, speed: float | None) -> None:
        if speed is None:
            raise InputError(f'--speed is only for the soft plant, and the device "{self.name}" is not one')
        if speed != self._speed:
            raise InputError(f'the soft plant "{self.name}" runs at --speed {speed:g}, not {self._speed:g}')


def _now() -> float:
    return asyncio.get_running_loop().time()
