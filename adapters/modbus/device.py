"""A Modbus unit as a Device."""

from collections.abc import Mapping, Sequence

from loopwright.adapters.codecs import SOFTPLANT_PRODUCT, SOFTPLANT_VENDOR
from loopwright.adapters.device import DeviceError, Readings, TagInfo, Values
from loopwright.adapters.failures import patience
from loopwright.adapters.modbus.blocks import Limits
from loopwright.adapters.modbus.line import Line
from loopwright.adapters.modbus.messages import IDENTIFY, Refused, Request, identity
from loopwright.adapters.modbus.reader import Reader
from loopwright.adapters.modbus.wire import Settings, Wire
from loopwright.adapters.modbus.writer import Writer
from loopwright.config import Tag


class ModbusDevice:
    def __init__(self, settings: Settings, tags: Sequence[Tag], timeout: float) -> None:
        self._settings = settings
        self._timeout = timeout
        places = [tag.modbus for tag in tags]
        self._info = tuple(TagInfo(place.type, place.writable) for place in places)
        most = settings.max_registers
        self._reader = Reader(places, self._ask, Limits(most, 16 * most, settings.max_gap))
        self._writer = Writer(places, self._ask, Limits(min(most, 123), 16 * min(most, 123)))
        self._line: Line | None = None
        self._wire: Wire | None = None

    async def connect(self) -> tuple[TagInfo, ...]:
        await self._join()
        self._writer.forget()
        await self._reader.learn()
        return self._info

    async def read(self) -> Readings:
        self._connected_wire()
        return await self._reader.read()

    async def write(self, values: Values) -> Mapping[int, str]:
        return await self._writer.write(values)

    async def softplant_speed(self) -> float | None:
        # Some devices ignore a function that they lack. One silence may be a lost reply; two are a no.
        for _ in range(2):
            try:
                vendor, product, revision = identity(await self._ask(IDENTIFY, patience(self._settings)))
                return float(revision) if (vendor, product) == (SOFTPLANT_VENDOR, SOFTPLANT_PRODUCT) else None
            except (Refused, ValueError):
                break
            except DeviceError:
                await self._join()
        return None

    async def close(self) -> None:
        self._wire = None
        if self._line:
            self._line.leave(self)

    async def _join(self) -> None:
        await self.close()
        self._line = Line.to(self._settings)
        try:
            greeting = self._reader.smallest_request
            self._wire = await self._line.join(self, self._settings, greeting, self._timeout)
        except DeviceError as error:
            raise self._failure(error) from None

    async def _ask(self, request: Request, timeout: float | None = None) -> bytes:
        wire, settings = self._connected_wire(), self._settings
        try:
            reply = await wire.exchange(settings.unit, request, timeout or self._timeout, settings.pause)
            return request.payload(reply)
        except DeviceError as error:
            if self._line:
                self._line.distrust(settings.unit)
            await self.close()
            raise self._failure(error) from None

    def _connected_wire(self) -> Wire:
        if self._wire is None:
            raise self._failure("not connected")
        return self._wire

    def _failure(self, reason: object) -> DeviceError:
        return DeviceError(f"{self._settings.address}: {reason}")
