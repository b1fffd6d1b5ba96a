"""The `Device` adapter for one Modbus unit id."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from loopwright.adapters.codecs import SOFTPLANT_PRODUCT, SOFTPLANT_VENDOR
from loopwright.adapters.device import DeviceError, Readings, TagInfo, Values, connect_timeout
from loopwright.adapters.modbus.blocks import RequestLimits
from loopwright.adapters.modbus.pdu import IDENTIFY, NotSent, Refused, Request, identity
from loopwright.adapters.modbus.reader import ModbusReader
from loopwright.adapters.modbus.shared_connection import Line, LineDevice
from loopwright.adapters.modbus.transport import NoAnswer, Settings
from loopwright.adapters.modbus.writer import ModbusWriter
from loopwright.config import ModbusSerialSettings, Tag

# Exceptions 10 and 11 in a row. Each may hold the line for the gateway's own timeout.
_GATEWAY_ERRORS_TO_END_A_CALL = 2
_READS_TO_FAIL_THE_DEVICE = 3


class Unreachable(DeviceError):
    """The gateway answers with exception 10 or 11: it cannot reach the unit."""


class ModbusDevice:
    def __init__(self, settings: Settings, tags: Sequence[Tag], timeout: float) -> None:
        self._settings = settings
        self._timeout = timeout
        places = [tag.modbus for tag in tags]
        self._info = tuple(TagInfo(place.type, not settings.why_unwritable(place)) for place in places)
        most = settings.max_registers
        self.reader = ModbusReader(places, self._ask, RequestLimits(most, 16 * most, settings.max_gap))
        self._writer = ModbusWriter(places, self._ask, settings)
        self.member = LineDevice(settings, self.reader.smallest_request)
        self.exceptions: Counter[int] = Counter()  # how often each code has come
        self._line: Line | None = None
        self._connected = False
        self._connections_seen = 0
        self._functions_answered: set[int] = set()
        self._gateway_errors = 0  # since the unit itself last answered
        self._reads_unanswered = 0
        self._skip_reason: Refused | None = None  # why no further request of this call is sent

    async def connect(self) -> tuple[TagInfo, ...]:
        await self._join()
        self._writer.reset()
        await self.reader.discover()
        self._reconnected()
        return self._info

    async def read(self) -> Readings:
        self._start_call()
        self._reads_unanswered += 1
        readings = await self.reader.read()
        if self._skip_reason and self._reads_unanswered >= _READS_TO_FAIL_THE_DEVICE:
            await self.close()
            raise self._failure(self._skip_reason)
        return replace(readings, reconnected=True) if self._reconnected() else readings

    async def write(self, values: Values) -> Mapping[int, str]:
        self._start_call()
        return await self._writer.write(values)

    async def softplant_speed(self) -> float | None:
        # Some devices ignore a function code that they lack. One timeout may be a lost reply, so try twice.
        for last_try in (False, True):
            self._start_call()
            try:
                reply = await self._ask(IDENTIFY, connect_timeout(self._settings))
                vendor, product, revision = identity(reply)
                return float(revision) if (vendor, product) == (SOFTPLANT_VENDOR, SOFTPLANT_PRODUCT) else None
            except ValueError:
                break
            except Refused as refusal:
                if refusal.persistent:
                    break
                if last_try:
                    raise self._failure(refusal) from None
            except DeviceError:
                await self._join()
        return None

    async def close(self) -> None:
        self._connected = False
        if self._line:
            self._line.leave(self.member)

    async def _join(self) -> None:
        await self.close()
        self._line = Line.to(self._settings)
        try:
            await self._line.join(self.member, self._timeout)
        except Refused as refusal:
            self.exceptions[refusal.code] += 1
            raise self._failure(refusal) from None
        except DeviceError as error:
            hint = _silent_line_hint(self._settings) if isinstance(error, NoAnswer) else ""
            raise self._failure(error, hint) from None
        self._connected, self._skip_reason = True, None
        self._gateway_errors = self._reads_unanswered = 0

    def _reconnected(self) -> bool:
        """Whether the line has opened a connection since the last call."""
        assert self._line
        before, self._connections_seen = self._connections_seen, self._line.connections
        return before != self._connections_seen

    def _start_call(self) -> None:
        if not self._connected:
            raise self._failure("not connected")
        self._skip_reason = None

    async def _ask(self, request: Request, timeout: float | None = None) -> bytes:
        assert self._line
        if self._skip_reason:
            raise self._skip_reason
        function = request.pdu[0]
        try:
            payload = await self._line.ask(self.member, request, timeout or self._timeout)
        except NotSent as refusal:
            self._skip_reason = refusal  # the remaining writes would be later still
            raise
        except Refused as refusal:
            self.exceptions[refusal.code] += 1
            if not refusal.from_gateway:
                self._note_answer(function)
                raise
            self._gateway_errors += 1
            if self._gateway_errors >= _GATEWAY_ERRORS_TO_END_A_CALL:
                self._skip_reason = refusal
            raise
        except DeviceError as error:
            await self.close()
            ignored = request.writes and function not in self._functions_answered
            hint = f"if the device ignores function code {function}, remove it from write_functions"
            raise self._failure(error, hint if ignored and isinstance(error, NoAnswer) else "") from None
        self._note_answer(function)
        return payload

    def _note_answer(self, function: int) -> None:
        self._functions_answered.add(function)
        self._gateway_errors = self._reads_unanswered = 0

    def _failure(self, reason: object, hint: str = "") -> DeviceError:
        kind = DeviceError
        if isinstance(reason, Refused) and reason.from_gateway:
            kind, hint = Unreachable, "check the unit id, and the gateway's routing and serial settings"
        return kind(f"{self._settings.address}: {reason}{'; ' if hint else ''}{hint}")


def _silent_line_hint(settings: Settings) -> str:
    standard = "7 data bits and even parity" if settings.framing == "ascii" else "even parity"
    if isinstance(settings, ModbusSerialSettings):
        return (
            f"check the wiring, the unit id, baud and parity: the port is set to {settings.line_format}, "
            f"and the Modbus specification's default is {standard}"
        )
    if settings.framing != "tcp":
        return "check the unit id, and the serial server's baud rate and parity"
    return "check the unit id (the device's unit key), or set a longer timeout"
