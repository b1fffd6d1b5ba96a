"""Tests of a Modbus device's connection for `check --connect`: echo, slow start, socket limits. Read-only."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

from loopwright.adapters.device import DeviceError, connect_timeout
from loopwright.adapters.modbus.device import ModbusDevice
from loopwright.adapters.modbus.pdu import BUSY, GATEWAY_ERRORS, Refused
from loopwright.adapters.modbus.shared_connection import LineDevice, endpoint
from loopwright.adapters.modbus.transport import CannotConnect, ConnectionClosed, LineHistory, Transport
from loopwright.config import ModbusTcpSettings, format_duration

TRANSIENT_FAULTS = {str(Refused(code)) for code in (*BUSY, *GATEWAY_ERRORS)}

_PAUSES = (0.25, 1.0, 3.0)  # after connecting, in seconds
_LONGEST_IDLE = 3.0
_SOCKET_RELEASE = 0.05  # for a device with one socket to notice that it is free


def exception_warnings(device: ModbusDevice) -> list[str]:
    advice = {
        BUSY: "If this is frequent, set the device's pause key, or lengthen the scan period",
        GATEWAY_ERRORS: "Check the gateway's serial line and its response timeout",
    }
    return [
        f'answered "{Refused(code)}" to {count} of the requests; '
        f"each time, the tags in that request are bad for one scan. {advice[codes]}"
        for codes in advice
        for code in codes
        if (count := device.exceptions[code])
    ]


async def connection_warnings(devices: Mapping[str, ModbusDevice], period: float) -> dict[str, list[str]]:
    """Test each port once, through the first of its devices. All must be closed."""
    ports: dict[str, dict[str, LineDevice]] = {}
    for name, device in devices.items():
        ports.setdefault(endpoint(device.member.settings), {})[name] = device.member
    found = await asyncio.gather(*(_PortTest(list(each.values())).run(period) for each in ports.values()))
    return {next(iter(members)): warnings for members, warnings in zip(ports.values(), found, strict=True)}


class _PortTest:
    """Tests one port. A fault must occur twice to be reported, so that one lost reply is not taken for it."""

    def __init__(self, members: list[LineDevice]) -> None:
        self._all = [member.settings for member in members]
        self._settings, self._request = members[0].settings, members[0].probe
        self._pause = max(each.pause_after_connect for each in self._all)
        self._timeout = connect_timeout(self._settings)
        self._history = LineHistory()
        self._warnings: list[str] = []

    async def run(self, period: float) -> list[str]:
        # A port that is absent, or that fails midway, is reported with its tags.
        with suppress(DeviceError):
            if not await self._test_first_answer():
                return self._warnings
            if self._history.echoes:
                self._warnings.append(
                    "the line echoes each request, as some two-wire RS-485 adapters do. "
                    "The echo is discarded, so nothing needs to be set"
                )
            if isinstance(self._settings, ModbusTcpSettings):
                await self._test_socket(period)
        return self._warnings

    async def _test_first_answer(self) -> bool:
        """Whether the device answers, if need be after a longer pause than is set."""
        failure = await self._failure_after(self._pause)
        if failure is None:
            return True
        longer = [pause for pause in _PAUSES if pause > self._pause]
        if not longer or await self._failure_after(longer[-1]):
            if isinstance(failure, ConnectionClosed):
                self._warnings.append(
                    "accepts a connection, then closes it without answering. Another client may hold its "
                    "only connection, or this machine may be missing from its list of allowed IP addresses"
                )
            return False
        for pause in (self._pause, *longer):
            if pause == longer[-1] or not await self._failure_after(pause):
                break
        if pause > self._pause:
            key = f'pause_after_connect = "{format_duration(pause)}"'
            self._warnings.append(f"does not answer straight after connecting; set {key}")
            self._pause = pause
        return True

    async def _test_socket(self, period: float) -> None:
        sockets = [each for each in self._all if isinstance(each, ModbusTcpSettings)]
        if any(each.connection_per_request for each in sockets):
            return
        if await self._answers_once() and await self._answers_once():
            advice = "set connection_per_request = true"
            self._warnings.append(f"answers only one request on each connection; {advice}")
            return
        if await self._refuses_second_connection() and await self._refuses_second_connection():
            separate = len(sockets) > 1 and not all(each.share_connection for each in sockets)
            self._warnings.append(
                "has only one connection free, so no other client can connect while the service runs"
                + ("; remove share_connection = false from the devices at this address" if separate else "")
            )
        idle = min(period, _LONGEST_IDLE)
        if await self._closes_within(idle) and await self._closes_within(idle):
            self._warnings.append(
                f"closes an idle connection within {format_duration(idle)}. "
                "The service reconnects at each scan, so nothing needs to be set"
            )

    async def _failure_after(self, pause: float) -> DeviceError | None:
        async with self._connection(pause) as transport:
            return await self._failure(transport)

    async def _answers_once(self) -> bool:
        async with self._connection(self._pause) as transport:
            return not await self._failure(transport) and bool(await self._failure(transport))

    async def _refuses_second_connection(self) -> bool:
        """Some devices refuse the new connection, some leave it waiting, and some drop the old one."""
        async with self._connection(self._pause) as first:
            if await self._failure(first):
                return False
            try:
                async with self._connection(self._pause, release=0.0) as second:
                    if await self._failure(second):
                        return True
                    # After a pause, the first may have been closed for being idle.
                    return not self._pause and bool(await self._failure(first))
            except CannotConnect:
                return True

    async def _closes_within(self, idle: float) -> bool:
        async with self._connection(self._pause) as transport:
            if await self._failure(transport):
                return False
            with suppress(TimeoutError):
                await asyncio.wait_for(transport.closed.wait(), idle)
            return not transport.is_open

    async def _failure(self, transport: Transport) -> DeviceError | None:
        """Return the error of one request, if any. An exception response counts as an answer."""
        try:
            await transport.exchange(self._settings, self._request, self._timeout, probe=True)
        except DeviceError as error:
            return error
        return None

    @asynccontextmanager
    async def _connection(self, pause: float, release: float = _SOCKET_RELEASE) -> AsyncIterator[Transport]:
        await asyncio.sleep(release)
        transport = await Transport.open(self._settings, self._history, self._timeout)
        try:
            await asyncio.sleep(pause)
            yield transport
        finally:
            transport.close()
