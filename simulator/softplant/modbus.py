"""Modbus servers, on pymodbus's framers and requests.

Its own server cannot lose a reply or say why a port is refused, and shares one identity across a process.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import cast

import serial
from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusServerContext
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse

from loopwright.adapters.codecs import SOFTPLANT_PRODUCT, SOFTPLANT_VENDOR
from loopwright.config import ModbusSerialSettings
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.registers import Registers

_DATA_FUNCTIONS = {1, 2, 3, 4, 5, 6, 15, 16, 22, 23}
_SILENCE = 0.05  # seconds after which part of an RTU frame is given up
_LONGEST_BACKLOG = 4096


class Slaves:
    """The units behind one port. `catch_up` brings the plant to the present."""

    def __init__(
        self, plant: SoftPlant, units: Mapping[int, Registers], catch_up: Callable[[], None], *, rtu: bool
    ) -> None:
        self.devices = [device for unit in units.values() for device in unit.devices]
        self._plant, self._units, self._catch_up, self._rtu = plant, units, catch_up, rtu
        self._decoder = DecodePDU(is_server=True)
        self._framer = (FramerRTU if rtu else FramerSocket)(self._decoder)

    def are_down(self) -> bool:
        """While one unit is up, so is the gateway in front of them."""
        return all(map(self._plant.faults.is_down, self.devices))

    async def converse(
        self, receive: Callable[[], Awaitable[bytes]], send: Callable[[bytes], Awaitable[None]]
    ) -> None:
        """Answer one client, a request at a time, until it goes."""
        backlog = b""
        while True:
            try:
                async with asyncio.timeout(_SILENCE if backlog and self._rtu else None):
                    data = await receive()
            except TimeoutError:
                backlog = b""
                continue
            if not data:
                return
            backlog = (backlog + data)[-_LONGEST_BACKLOG:]
            while backlog:
                used, unit, transaction, frame = self._framer.decode(backlog)
                if not used:
                    break
                backlog = backlog[used:]
                if frame and (reply := await self._reply(unit, frame)):
                    reply.dev_id, reply.transaction_id = unit, transaction
                    await send(self._framer.buildFrame(reply))

    async def _reply(self, number: int, frame: bytes) -> ModbusPDU | None:
        self._catch_up()
        unit, faults = self._units.get(number), self._plant.faults
        if unit is None or any(map(faults.is_down, unit.devices)):
            return None if self._rtu else ExceptionResponse(frame[0], ExcCodes.GATEWAY_NO_RESPONSE)
        reply = await self._obey(unit, number, frame)
        for device in unit.devices:
            delay = faults.reply_delay(device)
            if delay is None:
                return None
            if delay:
                await asyncio.sleep(delay)
        return reply

    async def _obey(self, unit: Registers, number: int, frame: bytes) -> ModbusPDU:
        try:
            request = self._decoder.decode(frame)
        except ModbusException:
            known = frame[0] in _DATA_FUNCTIONS
            return ExceptionResponse(frame[0], ExcCodes.ILLEGAL_VALUE if known else ExcCodes.ILLEGAL_FUNCTION)
        if isinstance(request, ReadDeviceInformationRequest):
            return self._identity(request)
        if request.function_code not in _DATA_FUNCTIONS:
            return ExceptionResponse(frame[0], ExcCodes.ILLEGAL_FUNCTION)
        reply = await request.datastore_update(cast(ModbusServerContext, unit), number)
        # pymodbus answers a single write with a fresh read, but the protocol wants the request echoed.
        return request if request.function_code in (5, 6) and not reply.isError() else reply

    def _identity(self, request: ReadDeviceInformationRequest) -> ModbusPDU:
        objects = dict(enumerate((SOFTPLANT_VENDOR, SOFTPLANT_PRODUCT, repr(float(self._plant.speed)))))
        if request.read_code == 4:  # one object alone
            if request.object_id not in objects:
                return ExceptionResponse(request.function_code, ExcCodes.ILLEGAL_ADDRESS)
            objects = {request.object_id: objects[request.object_id]}
        return ReadDeviceInformationResponse(request.read_code, objects)


class TcpListener:
    def __init__(self, slaves: Slaves, host: str, port: int) -> None:
        self.address, self.devices = f"{host}:{port}", slaves.devices
        self.is_down = slaves.are_down
        self._slaves, self._host, self._port = slaves, host, port
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        self._server = await asyncio.start_server(self._accept, self._host, self._port)

    async def close(self) -> None:
        if self._server:
            self._server.close()
        for client in self._clients:
            client.cancel()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def send(data: bytes) -> None:
            writer.write(data)
            await writer.drain()

        async def serve() -> None:
            with suppress(OSError):
                await self._slaves.converse(lambda: reader.read(1024), send)

        client = asyncio.create_task(serve())
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)
        client.add_done_callback(lambda _: writer.close())


class SerialListener:
    """`port` is our end of the line; the site file names the service's end."""

    def __init__(self, slaves: Slaves, port: Path, settings: ModbusSerialSettings) -> None:
        self.address, self.devices = str(port), slaves.devices
        self.is_down = slaves.are_down
        self._slaves, self._settings = slaves, settings
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        settings = self._settings
        try:
            line = serial.Serial(
                self.address,
                settings.baud,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=0,
                write_timeout=0,
                exclusive=True,
            )
        except Exception as error:  # pyserial lets termios.error and ValueError through as well
            raise OSError(getattr(error, "errno", None), str(error)) from None
        self._task = asyncio.create_task(self._serve(line))
        self._task.add_done_callback(lambda _: line.close())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _serve(self, line: serial.Serial) -> None:
        async def receive() -> bytes:
            while not (data := line.read(256)):  # polling works on every platform, and a line is slow anyway
                await asyncio.sleep(0.001)
            return bytes(data)

        async def send(data: bytes) -> None:
            line.write(data)

        with suppress(OSError):  # the line is gone, which the client will notice
            await self._slaves.converse(receive, send)
