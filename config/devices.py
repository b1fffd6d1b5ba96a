"""The [devices] of a site file: how to reach each one."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PlainValidator, SerializeAsAny, ValidationInfo

from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    PositiveDuration,
    Raw,
    RelativePath,
    Table,
    Whole,
    either,
    keyword,
    text_at,
)

Protocol = Literal["modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp", "opcua"]
Parity = Literal["none", "even", "odd"]
Security = Literal["none", "sign", "sign-and-encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]

Port = Annotated[Whole, Field(ge=1, le=65535)]


class DeviceSettings(Table):
    """What every device has. `timeout` is for one request; by default it follows the period."""

    protocol: Annotated[Protocol, keyword(Protocol)] = Field(
        description='"modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp" or "opcua"'
    )
    timeout: PositiveDuration | None = None


class ModbusSettings(DeviceSettings):
    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    pause: Duration = 0.0  # silence between requests


class ModbusTcpSettings(ModbusSettings):
    """Modbus TCP, or RTU frames over TCP."""

    host: Name = Field(description="the device's address or host name")
    port: Port = 502


class ModbusSerialSettings(ModbusSettings):
    """Modbus RTU on a serial line."""

    port: RelativePath = Field(description='the serial port, such as "/dev/ttyUSB0"')
    baud: Annotated[Whole, Field(ge=50, le=4_000_000)] = 19200
    parity: Annotated[Parity, keyword(Parity)] = "none"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1


def _endpoint(text: str) -> str:
    address = urlsplit(text)
    if address.scheme != "opc.tcp" or not address.hostname or address.port == 0 or address.username:
        raise ValueError('must be like "opc.tcp://127.0.0.1:4840"')
    return text


class OpcUaSettings(DeviceSettings):
    """An OPC UA server. A password comes from the environment or a file, never from the site file."""

    endpoint: Annotated[Name, AfterValidator(_endpoint)] = Field(description='one like "opc.tcp://host:4840"')
    security: Annotated[Security, keyword(Security)] = Field(
        description='"sign-and-encrypt", "sign" or "none"'
    )
    policy: Annotated[Policy, keyword(Policy)] = "Basic256Sha256"
    certificate: RelativePath | None = None
    private_key: RelativePath | None = None
    server_certificate: RelativePath | None = None
    trust_dir: RelativePath | None = None
    user: Name | None = None
    password_env: Name | None = None
    password_file: RelativePath | None = None
    allow_clear_password: Flag = False

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from either(raw, "password_env", "password_file")
        if ("user" in raw) != ("password_env" in raw or "password_file" in raw):
            yield Problem(("user",), "and one of password_env and password_file go together", raw.get("user"))
        if (text_at(raw, "security") or "").casefold().startswith("sign"):
            for key in ("certificate", "private_key"):
                if key not in raw:
                    yield Problem((key,), "is missing; a secure connection needs it")
            if "server_certificate" not in raw and "trust_dir" not in raw:
                yield Problem(("server_certificate",), "is missing; pin the server's, or give a trust_dir")


SETTINGS: dict[str, type[DeviceSettings]] = {
    "modbus-tcp": ModbusTcpSettings,
    "modbus-rtu-over-tcp": ModbusTcpSettings,
    "modbus-rtu": ModbusSerialSettings,
    "opcua": OpcUaSettings,
}


def settings_type(raw: Raw) -> type[DeviceSettings] | None:
    return SETTINGS.get((text_at(raw, "protocol") or "").strip().casefold())


def _by_protocol(raw: object, info: ValidationInfo) -> DeviceSettings:
    if not isinstance(raw, Mapping):
        return DeviceSettings.model_validate(raw)
    kind = settings_type(raw)
    if kind is None:  # with no protocol the other keys cannot be judged
        return DeviceSettings.model_validate({key: raw[key] for key in raw if key == "protocol"})
    return kind.model_validate(raw, context=info.context)


AnyDevice = Annotated[DeviceSettings, PlainValidator(_by_protocol), SerializeAsAny()]
