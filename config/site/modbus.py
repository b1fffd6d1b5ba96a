"""A Modbus device in a site file."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    Raw,
    RelativePath,
    Whole,
    keyword,
    text_at,
)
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
    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    pause: Duration = 0.0  # silence between requests
    max_registers: Annotated[Whole, Field(ge=4, le=125)] = 125  # in one request
    max_gap: Annotated[Whole, Field(ge=0, le=123)] = 32  # unused registers that a read may bridge
    pause_after_connect: Duration = 0.0
    write_functions: tuple[Annotated[Whole, AfterValidator(_write_function)], ...] = _WRITE_FUNCTIONS

    @property
    def framing(self) -> Literal["tcp", "rtu", "ascii"]:
        return "rtu" if "rtu" in self.protocol else "ascii" if "ascii" in self.protocol else "tcp"

    def why_unwritable(self, place: ModbusLocation) -> str | None:
        """None if this device can write there."""
        if not place.writable:
            return "is read-only"
        if place.table == "coil":
            what, functions = "a coil", [5, 15]
        elif place.bit is not None:
            what, functions = "a bit of a register", [6, 16, 22]
        elif place.width == 1:
            what, functions = "a register", [6, 16]
        else:  # with a request for each register, the device would act on half a value
            what, functions = f"a {place.type} in one piece", [16]
        if set(functions).isdisjoint(self.write_functions):
            return f"needs function {' or '.join(map(str, functions))} in write_functions, to write {what}"
        return None

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        protocol = (text_at(raw, "protocol") or "").casefold()
        for framing in ("RTU", "ASCII"):
            if raw.get("unit") == 0 and framing.casefold() in protocol:
                yield Problem(
                    ("unit",), f"is {framing}'s broadcast, which all units obey and none answers", 0
                )
        if raw.get("data_bits") == 7 and "rtu" in protocol:
            yield Problem(("data_bits",), 'must be 8 for RTU; 7 is for protocol = "modbus-ascii"', 7)


class ModbusTcpSettings(ModbusSettings):
    """Modbus TCP, or RTU or ASCII frames over TCP."""

    host: Name = Field(description="the device's address or host name")
    port: Port = 502
    share_connection: Flag = True  # with the other devices at this host and port
    connection_per_request: Flag = False

    @property
    def address(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port} unit {self.unit}"


class ModbusSerialSettings(ModbusSettings):
    """Modbus RTU or ASCII on a serial line."""

    port: RelativePath = Field(description='the serial port, such as "/dev/ttyUSB0"')
    baud: Annotated[Whole, Field(ge=50, le=4_000_000)] = 19200
    parity: Annotated[Parity, keyword(Parity)] = "none"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    data_bits: Annotated[Whole, Field(ge=7, le=8)] = 8

    @property
    def line_format(self) -> str:
        character = f"{self.data_bits}{self.parity[0].upper()}{self.stop_bits}"
        return f"{self.baud} baud, {character}{' ASCII' if self.framing == 'ascii' else ''}"

    @property
    def address(self) -> str:
        return f"{self.port} unit {self.unit}"
