"""The soft plant's Modbus servers, for TCP and serial ports, built on pymodbus's framers and requests.

pymodbus's own server cannot lose a reply or say why a port is refused, and has one identity for a process.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import serial
from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusServerContext
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse
from pymodbus.pdu.register_message import MaskWriteRegisterRequest

from loopwright.adapters.codecs import SOFTPLANT_PRODUCT, SOFTPLANT_VENDOR
from loopwright.config import ModbusSerialSettings
from loopwright.config.scenario import Event
from loopwright.simulator.softplant.modbus.registers import Registers
from loopwright.simulator.softplant.model import SoftPlant

_FRAMERS = {"tcp": FramerSocket, "rtu": FramerRTU, "ascii": FramerAscii}
_WRITE_FUNCTIONS = {5, 6, 15, 16, 22, 23}
_DATA_FUNCTIONS = {1, 2, 3, 4, *_WRITE_FUNCTIONS}
_SILENCE = 0.05  # seconds after which part of an RTU frame is given up
_LONGEST_BACKLOG = 4096
_TICK = 0.01  # real seconds between looks for connections to close


@dataclass
class ClientConnection:
    """Times are real. While a request is being answered, the connection is not idle."""

    disconnects: int  # the count of `disconnect` events when it opened
    opened_at: float = field(default_factory=time.monotonic)
    idle_since: float = field(default_factory=time.monotonic)


class ModbusResponder:
    """Answers requests for the units behind one port. `catch_up` brings the plant to the present."""

    def __init__(
        self, plant: SoftPlant, units: Mapping[int, Registers], catch_up: Callable[[], None], framing: str
    ) -> None:
        self.devices = [device for unit in units.values() for device in unit.devices]
        self._plant, self._units, self._catch_up, self._framing = plant, units, catch_up, framing
        self._decoder = DecodePDU(is_server=True)
        self._framer = _FRAMERS[framing](self._decoder)

    def are_down(self) -> bool:
        """Whether all units are down. While one is up, so is the gateway in front of them."""
        return all(map(self._plant.faults.is_down, self.devices))

    def port_fault(self, kind: str) -> Event | None:
        """A fault of the port or the line, given for any of the devices behind it."""
        return self._plant.faults.first(kind, self.devices)

    def disconnects(self) -> int:
        return sum(self._plant.faults.disconnects[device] for device in self.devices)

    def must_close(self, connection: ClientConnection) -> bool:
        idle = self.port_fault("idle-timeout")
        timed_out = idle is not None and time.monotonic() - connection.idle_since > (idle.delay or 0.0)
        return timed_out or connection.disconnects != self.disconnects()

    async def serve_client(
        self,
        receive: Callable[[], Awaitable[bytes]],
        send: Callable[[bytes], Awaitable[None]],
        connection: ClientConnection | None = None,
    ) -> None:
        """Answer one client, a request at a time, until it goes. A serial line has no `connection`."""
        backlog = b""
        while True:
            try:
                async with asyncio.timeout(_SILENCE if backlog and self._framing == "rtu" else None):
                    data = await receive()
            except TimeoutError:
                backlog = b""
                continue
            self._catch_up()
            if not data or (connection and connection.disconnects != self.disconnects()):
                return
            if self.port_fault("echo"):
                await send(data)
            if connection:
                start = self.port_fault("slow-start")
                if start and time.monotonic() - connection.opened_at < (start.delay or 0.0):
                    continue
                connection.idle_since = math.inf
            backlog = (backlog + data)[-_LONGEST_BACKLOG:]
            while backlog:
                used, unit, transaction, frame = self._framer.decode(backlog)
                if not used:
                    break
                backlog = backlog[used:]
                if frame and (reply := await self._reply(unit, frame)):
                    reply.dev_id, reply.transaction_id = unit, transaction
                    await send(self._framer.buildFrame(reply))
                    if connection and self.port_fault("one-request"):
                        return
            if connection:
                connection.idle_since = time.monotonic()

    async def _reply(self, number: int, frame: bytes) -> ModbusPDU | None:
        self._catch_up()
        unit, faults, function = self._units.get(number), self._plant.faults, frame[0]
        if unit is None or any(map(faults.is_down, unit.devices)):
            is_gateway = self._framing == "tcp"
            return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE) if is_gateway else None
        if function in _WRITE_FUNCTIONS and faults.first("ignore-writes", unit.devices):
            return None
        reply = self._refusal(unit, function) or await self._execute(unit, number, frame)
        for device in unit.devices:
            delay = faults.reply_delay(device)
            if delay is None:
                return None
            if delay:
                await asyncio.sleep(delay)
        return reply

    def _refusal(self, unit: Registers, function: int) -> ModbusPDU | None:
        """Identification is never refused, because `--speed` depends on it."""
        faults = self._plant.faults
        for device in unit.devices if function in _DATA_FUNCTIONS else ():
            if faults.affects("gateway-error", device):
                return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
            if (only := faults.get("functions", device)) and function not in (only.codes or ()):
                return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
            if faults.affects("busy", device):
                return ExceptionResponse(function, ExcCodes.DEVICE_BUSY)
        return None

    async def _execute(self, unit: Registers, number: int, frame: bytes) -> ModbusPDU:
        try:
            request = self._decoder.decode(frame)
        except ModbusException:
            known = frame[0] in _DATA_FUNCTIONS
            return ExceptionResponse(frame[0], ExcCodes.ILLEGAL_VALUE if known else ExcCodes.ILLEGAL_FUNCTION)
        if isinstance(request, ReadDeviceInformationRequest):
            return self._identity(request)
        if request.function_code not in _DATA_FUNCTIONS:
            return ExceptionResponse(frame[0], ExcCodes.ILLEGAL_FUNCTION)
        if isinstance(request, MaskWriteRegisterRequest):  # pymodbus would write the other bits' tags too
            function, mask = request.function_code, ~request.and_mask & 0xFFFF
            error = await unit.async_setValues(number, function, request.address, [request.or_mask], mask)
            return ExceptionResponse(function, error) if error else request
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
    def __init__(self, responder: ModbusResponder, host: str, port: int) -> None:
        self.address, self.devices = f"{host}:{port}", responder.devices
        self.is_down = responder.are_down
        self._responder, self._host, self._port = responder, host, port
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], ClientConnection] = {}  # the oldest first
        self._watcher: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._server = await asyncio.start_server(self._accept, self._host, self._port)
        self._watcher = asyncio.create_task(self._close_faulted_connections())

    async def close(self) -> None:
        if self._server:
            self._server.close()
        tasks = [*self._clients, *filter(None, [self._watcher])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _close_faulted_connections(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            oldest_only = self._responder.port_fault("one-connection")
            for n, (client, connection) in enumerate(self._clients.items()):
                if self._responder.must_close(connection) or (n and oldest_only):
                    client.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._clients and self._responder.port_fault("one-connection"):
            writer.close()
            return
        connection = ClientConnection(self._responder.disconnects())

        async def send(data: bytes) -> None:
            writer.write(data)
            await writer.drain()

        async def serve() -> None:
            with suppress(OSError):
                await self._responder.serve_client(lambda: reader.read(1024), send, connection)

        client = asyncio.create_task(serve())
        self._clients[client] = connection
        client.add_done_callback(self._clients.pop)
        client.add_done_callback(lambda _: writer.close())


class SerialListener:
    """Serves a serial line. `port` is the soft plant's end; the site file names the service's end."""

    def __init__(self, responder: ModbusResponder, port: Path, settings: ModbusSerialSettings) -> None:
        self.address, self.devices = str(port), responder.devices
        self.is_down = responder.are_down
        self._responder, self._settings = responder, settings
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        settings = self._settings
        try:
            line = serial.Serial(
                self.address,
                settings.baud,
                bytesize=settings.data_bits,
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
            await self._responder.serve_client(receive, send)
