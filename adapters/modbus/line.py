"""The one owner of a serial line or a gateway, through which every device on it takes its turn."""

import asyncio
import os
import time
from collections import defaultdict
from weakref import WeakValueDictionary

from loopwright.adapters.device import DeviceError
from loopwright.adapters.failures import patience
from loopwright.adapters.modbus.messages import Request
from loopwright.adapters.modbus.wire import Conduct, Settings, Wire
from loopwright.config import ModbusSerialSettings

# While others are at work, a dead unit gets a brief call, and then the line rests from such calls.
_BRIEF_CALL = 0.15
_REST_PER_CALL = 5
_LONGEST_REST = 1.5
_FULL_CALL_EVERY = 30  # in case the unit is slow rather than dead

_LONGEST_SETTLING = 0.5

_lines: WeakValueDictionary[object, "Line"] = WeakValueDictionary()


class Line:
    def __init__(self) -> None:
        self._wire: Wire | None = None
        self._format = ""
        self._members: set[object] = set()
        self._units: defaultdict[int, Conduct] = defaultdict(Conduct)
        self._door = asyncio.Lock()
        self._rest_until = 0.0

    @staticmethod
    def to(settings: Settings) -> "Line":
        """The line that a device is on. A Modbus TCP device has a socket to itself."""
        if settings.protocol == "modbus-tcp":
            return Line()
        if isinstance(settings, ModbusSerialSettings):
            place = os.path.realpath(settings.port)
        else:
            place = f"{settings.host.casefold()}:{settings.port}"
        return _lines.setdefault((asyncio.get_running_loop(), place), Line())

    async def join(self, member: object, settings: Settings, greeting: Request, timeout: float) -> Wire:
        """The open wire, once the member's unit has answered and is in step."""
        try:
            async with self._door:
                wire = await self._open(settings)
                await self._greet(wire, settings, greeting, timeout)
                self._members.add(member)
                return wire
        finally:
            self._close_if_idle()

    def leave(self, member: object) -> None:
        self._members.discard(member)
        self._close_if_idle()

    def distrust(self, unit: int) -> None:
        self._units[unit].misses = max(1, self._units[unit].misses)

    def _close_if_idle(self) -> None:
        if self._wire and not self._members and not self._door.locked():
            self._wire.close()

    async def _open(self, settings: Settings) -> Wire:
        wanted = ""
        if isinstance(settings, ModbusSerialSettings):
            wanted = f"{settings.baud} baud, 8{settings.parity[0].upper()}{settings.stop_bits}"
        if self._wire is None or not self._wire.is_open:
            self._members.clear()
            self._wire, self._format = await Wire.open(settings, self._units), wanted
        if wanted != self._format:
            raise DeviceError(f"another device uses this line at {self._format}, not {wanted}")
        return self._wire

    async def _greet(self, wire: Wire, settings: Settings, greeting: Request, timeout: float) -> None:
        unit = self._units[settings.unit]
        wait = patience(settings)
        if self._members:
            wait = min(wait, timeout)
            if unit.misses:
                await asyncio.sleep(self._rest_until - time.monotonic())
            if unit.misses % _FULL_CALL_EVERY:
                wait = min(wait, max(_BRIEF_CALL, 2 * unit.latency))
        try:
            await wire.exchange(settings.unit, greeting, wait, settings.pause, greeting=True)
        except DeviceError:
            self._rest_until = time.monotonic() + min(_REST_PER_CALL * wait, _LONGEST_REST)
            raise
        if unit.misses:
            # RTU replies carry no number, so that answer may have been an old one. Let the rest drain away.
            await asyncio.sleep(min(timeout, _LONGEST_SETTLING))
            unit.misses = 0
