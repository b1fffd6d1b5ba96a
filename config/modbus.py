"""A Modbus device in a site file."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import Field

from loopwright.config.devices import DeviceSettings
from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Name,
    Raw,
    RelativePath,
    Whole,
    keyword,
    text_at,
)

Parity = Literal["none", "even", "odd"]
Port = Annotated[Whole, Field(ge=1, le=65535)]


class ModbusSettings(DeviceSettings):
    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    pause: Duration = 0.0  # silence between requests
    max_registers: Annotated[Whole, Field(ge=4, le=125)] = 125  # in one request
    max_gap: Annotated[Whole, Field(ge=0, le=123)] = 32  # unused registers that a read may bridge

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if raw.get("unit") == 0 and "rtu" in (text_at(raw, "protocol") or "").casefold():
            yield Problem(("unit",), "is RTU's broadcast, which all units obey and none answers", 0)


class ModbusTcpSettings(ModbusSettings):
    """Modbus TCP, or RTU frames over TCP."""

    host: Name = Field(description="the device's address or host name")
    port: Port = 502

    @property
    def address(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port} unit {self.unit}"


class ModbusSerialSettings(ModbusSettings):
    """Modbus RTU on a serial line."""

    port: RelativePath = Field(description='the serial port, such as "/dev/ttyUSB0"')
    baud: Annotated[Whole, Field(ge=50, le=4_000_000)] = 19200
    parity: Annotated[Parity, keyword(Parity)] = "none"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1

    @property
    def address(self) -> str:
        return f"{self.port} unit {self.unit}"
