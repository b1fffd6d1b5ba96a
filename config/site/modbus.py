"""The settings of a Modbus device in a site file."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.schema import Duration, Flag, Name, Raw, RelativePath, Whole, keyword, keyword_at
from loopwright.config.site.devices import DeviceSettings
from loopwright.config.site.tags import ModbusLocation

Parity = Literal["none", "even", "odd"]
Port = Annotated[Whole, Field(ge=1, le=65535)]

_WRITE_FUNCTIONS = (5, 6, 15, 16, 22)


def _write_function(code: int) -> int:
    if code not in _WRITE_FUNCTIONS:
        raise ValueError("must be 5 or 15 (coils), 6 or 16 (registers), or 22 (bits of a register)")
    return code


class ModbusSettings(DeviceSettings):
    """The settings that every Modbus device has, over TCP or on a serial line."""

    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    """The unit id (slave address). RTU and ASCII refuse 0, which is their broadcast address."""
    pause: Duration = 0.0
    """The silence to keep before and after each request. A serial port always keeps at least 3.5 character
    times.
    """
    max_registers: Annotated[Whole, Field(ge=4, le=125)] = 125
    """The most registers in one request, although a write never carries more than 123. For coils and
    discrete inputs, 16 bits count as one register.
    """
    max_gap: Annotated[Whole, Field(ge=0, le=123)] = 32
    """The most unused registers that one read may span between two tags, where 16 coils or discrete inputs
    count as one register. With 0, only the tags' own addresses are read. Use 0 if the device goes silent on
    an unmapped address, or has registers that clear when read.
    """
    pause_after_connect: Duration = 0.0
    """The wait between opening the socket or serial port and sending the first request. Devices that share
    a connection all get the longest wait among them.
    """
    write_functions: tuple[Annotated[Whole, AfterValidator(_write_function)], ...] = _WRITE_FUNCTIONS
    """The function codes that may be sent to write, out of 5 and 15 (coils), 6 and 16 (registers) and 22
    (bits of a register). Set this key if the device does not answer an unsupported code with exception 1
    (illegal function), and list only the codes that it supports. A site is refused if a written tag
    needs a function that is not listed.
    """

    @property
    def framing(self) -> Literal["tcp", "rtu", "ascii"]:
        """The frame format that ``protocol`` implies, which is ``"tcp"``, ``"rtu"`` or ``"ascii"``."""
        return "rtu" if "rtu" in self.protocol else "ascii" if "ascii" in self.protocol else "tcp"

    def why_unwritable(self, place: ModbusLocation) -> str | None:
        """Check whether a value can be written with this device's ``write_functions``.

        Parameters
        ----------
        place
            The value's table, address and type.

        Returns
        -------
        str or None
            The reason why it cannot be written, or None if it can.
        """
        if not place.writable:
            return "is read-only"
        if place.table == "coil":
            what, functions = "a coil", [5, 15]
        elif place.bit is not None:
            what, functions = "a bit of a register", [6, 16, 22]
        elif place.width == 1:
            what, functions = "a register", [6, 16]
        else:  # with a request for each register, the device would act on half a value
            what, functions = f"a {place.type} in one request", [16]
        if set(functions).isdisjoint(self.write_functions):
            return f"needs function {' or '.join(map(str, functions))} in write_functions, to write {what}"
        return None

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        protocol = keyword_at(raw, "protocol")
        for framing in ("RTU", "ASCII"):
            if raw.get("unit") == 0 and framing.casefold() in protocol:
                yield Problem(
                    ("unit",), f"is the broadcast address in {framing}; give the device's own id", 0
                )
        if raw.get("data_bits") == 7 and "rtu" in protocol:
            yield Problem(("data_bits",), 'must be 8 for RTU; 7 is for protocol = "modbus-ascii"', 7)


class ModbusTcpSettings(ModbusSettings):
    """A device with the protocol ``modbus-tcp``, ``modbus-rtu-over-tcp`` or ``modbus-ascii-over-tcp``."""

    host: Name = Field(description="the device's address or host name")
    """The IP address or host name of the device, gateway or serial server."""
    port: Port = 502
    """The TCP port."""
    share_connection: Flag = True
    """Take turns on one connection with the other devices that have the same protocol, host and port,
    across all site files of the service. Set it to ``false`` if the server answers several connections in
    parallel.
    """
    connection_per_request: Flag = False
    """Close the connection after each reply, for a device that answers only once on each connection.
    ``pause_after_connect`` then comes before every request, so the scan period must leave room for it. A
    shared connection does this if any of its devices asks for it.
    """

    @property
    def address(self) -> str:
        """The host, the port and the unit id, as messages show them."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port} unit {self.unit}"


class ModbusSerialSettings(ModbusSettings):
    """A device on a serial line, with the protocol ``modbus-rtu`` or ``modbus-ascii``.

    Devices with the same ``port`` share the line, and take turns.
    """

    port: RelativePath = Field(description='the serial port, such as "/dev/ttyUSB0"')
    """The serial port, such as ``"/dev/ttyUSB0"``. Loopwright locks it, which keeps out other programs that
    also lock their ports.
    """
    baud: Annotated[Whole, Field(ge=50, le=4_000_000)] = 19200
    """The line speed, in bits a second."""
    parity: Annotated[Parity, keyword(Parity)] = "none"
    """The parity bit. Check the device, because the Modbus specification's default is ``"even"``."""
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    """The number of stop bits."""
    data_bits: Annotated[Whole, Field(ge=7, le=8)] = 8
    """The number of data bits. RTU needs 8. For ASCII, the Modbus specification's default is 7."""

    @property
    def line_format(self) -> str:
        """The serial settings as messages show them, such as ``"9600 baud, 8E1"``."""
        character = f"{self.data_bits}{self.parity[0].upper()}{self.stop_bits}"
        return f"{self.baud} baud, {character}{' ASCII' if self.framing == 'ascii' else ''}"

    @property
    def address(self) -> str:
        """The serial port and the unit id, as messages show them."""
        return f"{self.port} unit {self.unit}"
