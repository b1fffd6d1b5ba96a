"""Shares one connection between the devices on a serial line, a gateway or a PLC, one request at a time.

This is where a closed connection is reopened, and where a unit that does not answer is probed with a
back-off.
"""

import asyncio
import os
import time
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

from loopwright.adapters.device import DeviceError, connect_timeout
from loopwright.adapters.modbus.pdu import NotSent, Refused, Request
from loopwright.adapters.modbus.transport import (
    LONGEST_GATEWAY_TIMEOUT,
    CannotConnect,
    ConnectionClosed,
    LineHistory,
    Settings,
    Transport,
)
from loopwright.config import ModbusSerialSettings, ModbusTcpSettings

# While other units are in use, a dead one is probed with a short timeout, and with a back-off in between.
_SHORT_TIMEOUT = 0.15
_BACKOFF_FACTOR = 5  # times the time for which the last probe held the line
_LONGEST_BACKOFF = 2.0
_FULL_TIMEOUT_EVERY = 30  # probes, in case the unit is slow rather than dead

_LONGEST_DRAIN = 0.5  # for late replies
_RETRY_PAUSE = 0.05  # a device with one socket may need a moment to free it

_lines: WeakValueDictionary[object, "Line"] = WeakValueDictionary()
_register_locks: WeakValueDictionary[object, asyncio.Lock] = WeakValueDictionary()


def endpoint(settings: Settings) -> str:
    """Return a key that is equal for devices that can share a connection."""
    if isinstance(settings, ModbusSerialSettings):
        return os.path.realpath(settings.port)
    host = settings.host.casefold()
    return f"{settings.protocol} {'127.0.0.1' if host == 'localhost' else host}:{settings.port}"


def read_modify_write_lock(settings: Settings) -> asyncio.Lock:
    """Keeps two devices of this process from undoing each other's bits in one unit."""
    key = asyncio.get_running_loop(), endpoint(settings), settings.unit
    return _register_locks.setdefault(key, asyncio.Lock())


@dataclass(frozen=True, eq=False)
class LineDevice:
    """A device on a line. `probe` is a small read, which shows whether its unit answers."""

    settings: Settings
    probe: Request

    @cached_property
    def connection_per_request(self) -> bool:
        return isinstance(self.settings, ModbusTcpSettings) and self.settings.connection_per_request


class Line:
    def __init__(self) -> None:
        self.connections = 0  # opened so far
        self._history = LineHistory()
        self._transport: Transport | None = None
        self._members: set[LineDevice] = set()
        self._one_request_members: set[LineDevice] = set()  # those that ask for a connection for each request
        self._request_lock = asyncio.Lock()
        self._joining = asyncio.Lock()
        self._backing_off = asyncio.Lock()
        self._backoff_until = 0.0
        self._quiet_until = 0.0

    @staticmethod
    def to(settings: Settings) -> "Line":
        if isinstance(settings, ModbusTcpSettings) and not settings.share_connection:
            return Line()
        return _lines.setdefault((asyncio.get_running_loop(), endpoint(settings)), Line())

    async def join(self, member: LineDevice, timeout: float) -> None:
        """Add a device. Returns once its unit has answered, and no late reply from it is to be expected."""
        dead = self._members and self._history.units[member.settings.unit].misses > 1
        try:
            async with self._backing_off if dead else nullcontext():
                if dead:
                    await asyncio.sleep(self._backoff_until - time.monotonic())
                async with self._joining:
                    self._require_same_format(member.settings)
                    await self._probe(member, timeout)
                    self._members.add(member)
                    if member.connection_per_request:
                        self._one_request_members.add(member)
        finally:
            self._close_if_unused()

    def leave(self, member: LineDevice) -> None:
        self._members.discard(member)
        self._one_request_members.discard(member)
        self._close_if_unused()

    async def ask(self, member: LineDevice, request: Request, timeout: float) -> bytes:
        """Send a request, and return its reply's data. Raises Refused or DeviceError."""
        reply = None
        await self._request_lock.acquire()
        try:
            reply = await self._exchange(member, request, timeout)
            return request.payload(reply)
        except DeviceError:
            unit = self._history.units[member.settings.unit]
            unit.misses = max(1, unit.misses)  # its reply may yet come
            if reply is not None and self._transport and member.settings.framing == "tcp":
                self._transport.close()
            raise
        finally:
            self._request_lock.release()

    async def _exchange(
        self, member: LineDevice, request: Request, timeout: float, probe: bool = False
    ) -> bytes:
        """Send a request, reopening a closed connection. If it closes during the request, send once more."""
        settings, unit = member.settings, self._history.units[member.settings.unit]
        if self._transport and not self._transport.idle.is_set():
            await self._transport.idle.wait()
        if unit.misses and not probe and settings.framing != "tcp":
            raise DeviceError("an earlier request to this unit id got no answer")
        if self._quiet_until:
            await self._wait_out_pause()
        deadline, usual_latency = time.monotonic() + timeout, unit.latency
        was_open = self._transport is not None and self._transport.is_open
        try:
            return await self._attempt(member, request, timeout, deadline, probe)
        except (CannotConnect, ConnectionClosed):
            if time.monotonic() > deadline:
                raise
        if not was_open:
            await asyncio.sleep(_RETRY_PAUSE)
        try:
            return await self._attempt(member, request, timeout, deadline, probe)
        finally:
            if settings.framing != "tcp":  # a serial server may pass on the replies to both
                drain = _RETRY_PAUSE + 2 * max(usual_latency, unit.latency)
                self._quiet_until = max(self._quiet_until, time.monotonic() + min(drain, timeout))

    async def _attempt(
        self, member: LineDevice, request: Request, timeout: float, deadline: float, probe: bool
    ) -> bytes:
        settings, transport = member.settings, self._transport
        shared, delayed = len(self._members) > (member in self._members), False
        per_request = bool(self._one_request_members) or member.connection_per_request
        if transport is None or not transport.is_open:
            pause = max(each.settings.pause_after_connect for each in (member, *self._members))
            wait = connect_timeout(settings) if probe else timeout
            transport = self._transport = await Transport.open(settings, self._history, wait)
            self.connections += 1
            if per_request:  # every request has this pause, so it does not make a write late
                deadline += pause
            self._quiet_until, delayed = time.monotonic() + pause, True
            await self._wait_out_pause()
        elif request.writes and transport.gateway_delay:
            # A write cannot be withdrawn from the gateway's queue, so a read goes first and waits there.
            wait, delayed = timeout + transport.gateway_delay, True
            await transport.exchange(settings, member.probe, wait, probe=True, shared=shared)
        if request.writes and delayed and time.monotonic() > deadline:
            raise NotSent(
                f"the write was not sent: the connection was not ready within {timeout:.3g} s; "
                "if this recurs, set a longer timeout"
            )
        wait = timeout if probe else timeout + transport.gateway_delay
        try:
            return await transport.exchange(settings, request, wait, probe=probe, shared=shared)
        finally:
            if per_request:
                transport.close()

    async def _probe(self, member: LineDevice, timeout: float) -> None:
        settings, unit = member.settings, self._history.units[member.settings.unit]
        async with self._request_lock:
            misses, started = unit.misses, time.monotonic()
            try:
                wait = self._probe_timeout(settings, timeout)
                reply = await self._exchange(member, member.probe, wait, probe=True)
                if (refusal := member.probe.refusal(reply)) and refusal.from_gateway:
                    raise refusal
            except CannotConnect:
                raise
            except (DeviceError, Refused):
                unit.misses, now = misses + 1, time.monotonic()
                if self._members:
                    self._backoff_until = now + min(_BACKOFF_FACTOR * (now - started), _LONGEST_BACKOFF)
                raise
        if unit.misses and settings.framing != "tcp":
            # Serial replies have no transaction id, so that one may have been late. Wait for any others.
            await asyncio.sleep(min(timeout, _LONGEST_DRAIN))
        unit.misses = 0

    def _probe_timeout(self, settings: Settings, timeout: float) -> float:
        if not self._members:
            return connect_timeout(settings)
        unit, full = self._history.units[settings.unit], min(connect_timeout(settings), timeout)
        # A gateway that reports a dead unit late is occupied until then, so giving up sooner gains nothing.
        usual = min(2 * unit.latency, LONGEST_GATEWAY_TIMEOUT if settings.framing == "tcp" else full)
        return max(usual, min(full, _SHORT_TIMEOUT) if unit.misses % _FULL_TIMEOUT_EVERY else full)

    async def _wait_out_pause(self) -> None:
        if (remaining := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(remaining)
        self._quiet_until = 0.0

    def _require_same_format(self, settings: Settings) -> None:
        for other in (each.settings for each in self._members):
            if isinstance(settings, ModbusSerialSettings) and isinstance(other, ModbusSerialSettings):
                theirs, ours = other.line_format, settings.line_format
                if theirs != ours:
                    raise DeviceError(
                        f"another device uses this serial port at {theirs}, not {ours}; "
                        "give both the same baud, data_bits, parity and stop_bits"
                    )

    def _close_if_unused(self) -> None:
        if self._transport and not self._members and not self._joining.locked():
            self._transport.close()
