"""One open socket or serial port: framing, timeouts, and matching each reply to its request."""

import asyncio
import errno
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Self, cast

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport.serialtransport import SerialTransport

from loopwright.adapters.device import DeviceError, close_with_reset, error_text, silence_log
from loopwright.adapters.modbus.pdu import Request
from loopwright.config import ModbusSerialSettings, ModbusTcpSettings

Settings = ModbusTcpSettings | ModbusSerialSettings

LONGEST_GATEWAY_TIMEOUT = 2.0  # seconds that a gateway is assumed to wait for a unit, at most

_FRAMERS = {"tcp": FramerSocket, "rtu": FramerRTU, "ascii": FramerAscii}
_LONGEST_FRAME = 260
_RTU_OVERHEAD = 3  # the unit's address and the CRC
_REPLIES_TO_FORGET_ECHO = 3  # one missing echo may only have been garbled
_TURNAROUND_NOISE = 2  # stray bytes that may come before an echo; a reply's data starts at the fourth

silence_log("pymodbus")


class CannotConnect(DeviceError):
    """The socket or the port did not open."""


class ConnectionClosed(DeviceError):
    """The other end closed the connection, or it broke."""


class NoAnswer(DeviceError):
    """A request timed out."""


@dataclass
class ReplyHistory:
    """How one unit has been answering. Times are in seconds."""

    misses: int = 0  # failures since the unit last answered a probe; if any, the next reply may be a late one
    asked_at: float = math.inf
    latency: float = 0.0


@dataclass
class LineHistory:
    """What is remembered from one connection to the next, because a late reply can arrive on the next."""

    units: defaultdict[int, ReplyHistory] = field(default_factory=lambda: defaultdict(ReplyHistory))
    numbered: bool = False  # the last reply carried its request's transaction id
    replies_without_echo: int = _REPLIES_TO_FORGET_ECHO  # since the last echo

    @property
    def echoes(self) -> bool:
        return self.replies_without_echo < _REPLIES_TO_FORGET_ECHO


@dataclass(slots=True)
class _Exchange:
    unit: int
    request: Request
    probe: bool
    reply: asyncio.Future[bytes]
    timeout: float
    deadline: float
    shared: bool
    echo: bytes  # the frame that was sent, while it may still come back
    heard: bytes = b""


class Transport(asyncio.Protocol):
    """Carries one transaction at a time. It lasts until its reply or its deadline, even if cancelled."""

    def __init__(self, settings: Settings, history: LineHistory) -> None:
        self._loop = asyncio.get_running_loop()
        self._history = history
        self._framing = settings.framing
        self._framer = _FRAMERS[settings.framing](DecodePDU(is_server=False))
        self._characters_per_byte = 2 if settings.framing == "ascii" else 1
        self._serial = isinstance(settings, ModbusSerialSettings)
        character_time = 11 / settings.baud if isinstance(settings, ModbusSerialSettings) else 0.0
        self._byte_time = self._characters_per_byte * character_time
        # Modbus over Serial Line 1.02, 2.5.1.1: frames are 3.5 characters apart, and at least 1.75 ms.
        self._frame_gap = max(3.5 * character_time, 0.00175) if self._serial else 0.0
        self._transport: asyncio.Transport | None = None
        self._why_closed = "not connected"
        self._exchange: _Exchange | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._transaction = 0
        self._overdue_since: float | None = None  # the first request that timed out since the last reply
        self._received = b""
        self._heard_at = self._loop.time()
        self._last_pause = 0.0
        self.idle = asyncio.Event()
        self.idle.set()
        self.closed = asyncio.Event()

    @classmethod
    async def open(cls, settings: Settings, history: LineHistory, timeout: float) -> Self:
        protocol = cls(settings, history)
        try:
            if isinstance(settings, ModbusSerialSettings):
                protocol._transport = _open_port(settings, protocol)
            else:
                async with asyncio.timeout(timeout):
                    await protocol._loop.create_connection(lambda: protocol, settings.host, settings.port)
        except Exception as error:  # termios and the IDNA codec have errors of their own
            locked = getattr(error, "errno", None) == errno.EWOULDBLOCK
            keys = "port" if protocol._serial else "host and port, and that the device's Modbus server is on"
            reason = "another program has the port open" if locked else f"{error_text(error)}; check {keys}"
            raise CannotConnect(f"cannot connect: {reason}") from None
        return protocol

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    @property
    def gateway_delay(self) -> float:
        """How much longer a Modbus TCP gateway may be occupied with a request that timed out here."""
        if self._overdue_since is None or not self._history.numbered:
            return 0.0
        return max(0.0, self._overdue_since + LONGEST_GATEWAY_TIMEOUT - self._loop.time())

    async def exchange(
        self, settings: Settings, request: Request, timeout: float, *, probe: bool, shared: bool = False
    ) -> bytes:
        """Send a request, and return the reply's PDU.

        A `probe` is a read whose value is not used. `shared` says that other devices use this connection.
        """
        if silence := max(self._frame_gap, settings.pause, self._last_pause):
            await self._wait_for_silence(silence, timeout)
        if self._transport is None:
            raise ConnectionClosed(self._why_closed)
        self._transaction = self._framer.next_transaction_id(self._transaction)
        frame = self._framer.encode(request.pdu, settings.unit, self._transaction)
        traffic = len(request.pdu) + (request.reply_size or _LONGEST_FRAME) + 2 * _RTU_OVERHEAD
        now = self._history.units[settings.unit].asked_at = self._loop.time()
        deadline = now + timeout + traffic * self._byte_time
        if self._timer is None or self._timer.when() > deadline:
            self._set_timer(deadline)
        # Whether the line echoes is learnt only from requests that cannot be mistaken for their replies.
        learn = probe or (self._framing != "tcp" and not request.resembles_reply)
        echo = frame if learn or self._history.echoes else b""
        reply = self._loop.create_future()
        exchange = _Exchange(settings.unit, request, probe, reply, timeout, deadline, shared, echo)
        self._exchange, self._received, self._last_pause = exchange, b"", settings.pause
        self.idle.clear()
        self._transport.write(frame)
        try:
            return await exchange.reply
        except asyncio.CancelledError:
            if request.writes and not self._serial and self._exchange is exchange:
                self.close()  # or the kernel may still deliver it
            raise

    def close(self, reason: str = "not connected") -> None:
        transport, self._transport = self._transport, None
        if transport is None:
            return
        self._why_closed = reason
        if not self._serial and (self._exchange or self._overdue_since is not None):
            close_with_reset(transport)
        else:
            transport.close()
        if self._timer:
            self._timer.cancel()
        self.closed.set()
        self._finish(ConnectionClosed(reason))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if not self._serial:
            self._transport = cast(asyncio.Transport, transport)

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(f"connection lost: {error_text(error)}" if error else "the device closed the connection")

    def data_received(self, data: bytes) -> None:
        self._heard_at = self._loop.time()
        self._received += data
        if self._exchange and self._exchange.echo:
            self._drop_echo(self._exchange, data)
        while self._received:
            used, unit, transaction, pdu = self._framer.decode(self._received)
            if not used:
                self._received = self._received[-_LONGEST_FRAME * self._characters_per_byte :]
                return
            self._received = self._received[used:]
            if pdu:
                self._frame_received(unit, transaction, pdu)

    def _drop_echo(self, exchange: _Exchange, data: bytes) -> None:
        """A two-wire RS-485 adapter may hand back each request, in any number of pieces."""
        exchange.heard += data
        size, expected = len(exchange.echo), self._history.echoes
        start = exchange.heard.find(exchange.echo, 0, None if expected else _TURNAROUND_NOISE + size)
        if start >= 0:
            self._received, exchange.echo = exchange.heard[start + size :], b""
            self._history.replies_without_echo = 0
        elif expected and exchange.request.resembles_reply and not exchange.probe:
            self._received = b""  # nothing before the echo is the reply

    def _frame_received(self, unit: int, transaction: int, pdu: bytes) -> None:
        self._overdue_since = None
        if history := self._history.units.get(unit):
            history.latency = self._heard_at - history.asked_at
        exchange = self._exchange
        if (
            exchange
            and exchange.unit in (unit, 0)
            and exchange.request.pdu[0] == pdu[0] & 0x7F
            and transaction in (self._transaction, 0)  # some devices always answer with 0
        ):
            self._history.numbered = transaction != 0
            if exchange.echo:
                self._history.replies_without_echo += 1
            self._finish(pdu)

    def _set_timer(self, when: float) -> None:
        """One timer serves many exchanges, because a timer for each slows a large scan."""
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, self._check_deadline, when)

    def _check_deadline(self, due: float) -> None:
        self._timer = None
        if self._exchange and self._exchange.deadline > due:  # not the clock: after a stall, read first
            self._set_timer(self._exchange.deadline)
        elif self._exchange:
            self._expire(self._exchange)

    def _expire(self, exchange: _Exchange) -> None:
        asked_at = self._history.units[exchange.unit].asked_at
        self._overdue_since = self._overdue_since or asked_at
        broken = asked_at - self._overdue_since > LONGEST_GATEWAY_TIMEOUT  # a firewall may have dropped it
        self._finish(NoAnswer(f"no answer within {exchange.timeout:.3g} s"))
        # Closing keeps the kernel from delivering a write late, and a late reply from being misread.
        misreadable = self._framing == "tcp" and not self._history.numbered
        if not self._serial and (exchange.request.writes or misreadable or broken or not exchange.shared):
            self.close()

    def _finish(self, outcome: bytes | DeviceError) -> None:
        exchange, self._exchange = self._exchange, None
        if exchange is None:
            return
        self.idle.set()
        cancelled = exchange.reply.done()
        if isinstance(outcome, DeviceError):
            if cancelled or isinstance(outcome, NoAnswer):
                self._history.units[exchange.unit].misses += 1
            if not cancelled:
                exchange.reply.set_exception(outcome)
        elif not cancelled:
            exchange.reply.set_result(outcome)

    async def _wait_for_silence(self, silence: float, timeout: float) -> None:
        give_up_at = self._loop.time() + silence + timeout + _LONGEST_FRAME * self._byte_time
        while (remaining := self._heard_at + silence - self._loop.time()) > 0:
            if self._heard_at > give_up_at:
                raise DeviceError("the serial line is never idle; check for noise, or for a second master")
            await asyncio.sleep(remaining)


def _open_port(settings: ModbusSerialSettings, protocol: Transport) -> asyncio.Transport:
    framing = settings.baud, settings.data_bits, settings.parity[0].upper(), settings.stop_bits
    port = SerialTransport(asyncio.get_running_loop(), protocol, str(settings.port), *framing, 0)
    port.setup()
    return port
