"""One open socket or serial port, which carries one request at a time."""

import asyncio
import errno
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Self, cast

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport.serialtransport import SerialTransport

from loopwright.adapters.device import DeviceError
from loopwright.adapters.failures import abandon, explain, mute, patience
from loopwright.adapters.modbus.messages import Request
from loopwright.config import ModbusSerialSettings, ModbusTcpSettings

Settings = ModbusTcpSettings | ModbusSerialSettings

_LONGEST_FRAME = 260
_RTU_OVERHEAD = 3  # the unit's address and the CRC

mute("pymodbus")


@dataclass
class Conduct:
    """How a unit has been answering. It outlives connections, as a late reply can."""

    misses: int = 0  # failures since it was last in step; above zero, a reply may be an old one
    asked_at: float = math.inf
    latency: float = 0.0


@dataclass
class _Exchange:
    unit: int
    function: int
    reply: asyncio.Future[bytes]
    deadline: asyncio.TimerHandle


class Wire(asyncio.Protocol):
    """An exchange holds the wire until its reply or its deadline, even if the caller is cancelled."""

    def __init__(self, settings: Settings, units: defaultdict[int, Conduct]) -> None:
        self._loop = asyncio.get_running_loop()
        self._units = units
        self._rtu = settings.protocol != "modbus-tcp"
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(is_server=False))
        self._byte_time = 11 / settings.baud if isinstance(settings, ModbusSerialSettings) else 0.0
        # Modbus over Serial Line 1.02, 2.5.1.1: frames are 3.5 characters apart, and at least 1.75 ms.
        self._frame_gap = max(3.5 * self._byte_time, 0.00175) if self._byte_time else 0.0
        self._transport: asyncio.Transport | None = None
        self._why_closed = "not connected"
        self._turn = asyncio.Lock()
        self._exchange: _Exchange | None = None
        self._transaction = 0
        self._received = b""
        self._heard_at = self._loop.time()
        self._last_pause = 0.0

    @classmethod
    async def open(cls, settings: Settings, units: defaultdict[int, Conduct]) -> Self:
        wire = cls(settings, units)
        try:
            if isinstance(settings, ModbusSerialSettings):
                wire._transport = _open_port(settings, wire)
            else:
                async with asyncio.timeout(patience(settings)):
                    await wire._loop.create_connection(lambda: wire, settings.host, settings.port)
        except Exception as error:  # termios and the IDNA codec have errors of their own
            locked = getattr(error, "errno", None) == errno.EWOULDBLOCK
            reason = "another program holds the port" if locked else explain(error)
            raise DeviceError(f"cannot connect: {reason}") from None
        return wire

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    async def exchange(
        self, unit: int, request: Request, timeout: float, pause: float, *, greeting: bool = False
    ) -> bytes:
        """The reply's PDU. A unit that is out of step gets only greetings, whose answers are dropped."""
        await self._turn.acquire()
        try:
            if silence := max(self._frame_gap, pause, self._last_pause):
                await self._wait_for_silence(silence, timeout)
            if self._transport is None:
                raise DeviceError(self._why_closed)
            if self._units[unit].misses and not greeting:
                raise DeviceError("an earlier request went unanswered")
        except BaseException:
            self._turn.release()
            raise
        traffic = len(request.pdu) + (request.reply_size or _LONGEST_FRAME) + 2 * _RTU_OVERHEAD
        deadline = self._loop.call_later(timeout + traffic * self._byte_time, self._expire, timeout)
        self._exchange = exchange = _Exchange(unit, request.pdu[0], self._loop.create_future(), deadline)
        self._transaction = self._framer.next_transaction_id(self._transaction)
        self._received = b""
        self._last_pause = pause
        self._units[unit].asked_at = self._loop.time()
        self._transport.write(self._framer.encode(request.pdu, unit, self._transaction))
        return await exchange.reply

    def close(self, reason: str = "not connected") -> None:
        transport, self._transport = self._transport, None
        if transport is None:
            return
        self._why_closed = reason
        if self._byte_time or not (self._exchange or any(unit.misses for unit in self._units.values())):
            transport.close()
        else:
            abandon(transport)
        self._finish(DeviceError(reason))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if not self._byte_time:
            self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(f"connection lost: {explain(error)}" if error else "the device closed the connection")

    def data_received(self, data: bytes) -> None:
        self._heard_at = self._loop.time()
        self._received += data
        while self._received:
            used, unit, transaction, pdu = self._framer.decode(self._received)
            if not used:
                self._received = self._received[-_LONGEST_FRAME:]
                return
            self._received = self._received[used:]
            if pdu:
                self._frame_received(unit, transaction, pdu)

    def _frame_received(self, unit: int, transaction: int, pdu: bytes) -> None:
        if conduct := self._units.get(unit):
            conduct.latency = self._heard_at - conduct.asked_at
        exchange = self._exchange
        if (
            exchange
            and exchange.unit in (unit, 0)
            and exchange.function == pdu[0] & 0x7F
            and transaction in (self._transaction, 0)  # some devices always answer with 0
        ):
            self._finish(pdu)

    def _expire(self, timeout: float) -> None:
        reason = f"no answer within {timeout:.3g} s"
        if self._rtu:  # other units may need the wire
            self._finish(DeviceError(reason))
        else:
            self.close(reason)

    def _finish(self, outcome: bytes | DeviceError) -> None:
        exchange, self._exchange = self._exchange, None
        if exchange is None:
            return
        exchange.deadline.cancel()
        self._turn.release()
        if isinstance(outcome, DeviceError):
            self._units[exchange.unit].misses += 1
            if not exchange.reply.done():
                exchange.reply.set_exception(outcome)
        elif not exchange.reply.done():
            exchange.reply.set_result(outcome)

    async def _wait_for_silence(self, silence: float, timeout: float) -> None:
        give_up_at = self._loop.time() + silence + timeout + _LONGEST_FRAME * self._byte_time
        while (remaining := self._heard_at + silence - self._loop.time()) > 0:
            if self._heard_at > give_up_at:
                raise DeviceError("the line is never silent; is there a second master on it?")
            await asyncio.sleep(remaining)


def _open_port(settings: ModbusSerialSettings, wire: Wire) -> asyncio.Transport:
    parity = settings.parity[0].upper()
    port = SerialTransport(
        asyncio.get_running_loop(), wire, str(settings.port), settings.baud, 8, parity, settings.stop_bits, 0
    )
    port.setup()
    return port
