"""The [devices] of a site file: how to reach each one."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PlainValidator, SerializeAsAny, ValidationInfo

from loopwright.config.errors import InputError, Problem, suggest
from loopwright.config.files import PathLike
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
    load_document,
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

    @property
    def address(self) -> str:
        """Where the device is, as messages name it."""
        return self.protocol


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


def _endpoint(text: str) -> str:
    if _holds_login(text):
        return text  # refused among the conflicts, which can leave the value unshown
    with suppress(ValueError):
        address = urlsplit(text)
        if address.scheme == "opc.tcp" and address.hostname and address.port != 0:
            return text
    raise ValueError('must be like "opc.tcp://127.0.0.1:4840"')


def _holds_login(endpoint: str) -> bool:
    return "@" in endpoint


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
    allow_expired_certificate: Flag = False

    @property
    def address(self) -> str:
        """The endpoint, with the standard port if it names none."""
        url = urlsplit(self.endpoint)
        return self.endpoint if url.port else url._replace(netloc=f"{url.netloc.rstrip(':')}:4840").geturl()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if _holds_login(text_at(raw, "endpoint") or ""):
            yield Problem(
                ("endpoint",), "must not hold a login; give user, and password_env or password_file"
            )
        yield from either(raw, "server_certificate", "trust_dir")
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


class _Devices(Table):
    devices: dict[Name, AnyDevice] = Field(description="a [devices.NAME] table for each device")


def load_devices(path: PathLike) -> dict[str, DeviceSettings]:
    """The devices of a site file alone, so that they can be explored before its tags are written."""
    raw = {key: value for key, value in load_document(path).items() if key == "devices"}
    return _Devices.parse(raw, str(path), folder=Path(path).absolute().parent).devices


def find_server(target: str, device: str | None = None) -> OpcUaSettings:
    """An endpoint, taken without security, or an OPC UA device of a site file."""
    if "://" in target:
        raw = {"protocol": "opcua", "endpoint": target, "security": "none"}
        return OpcUaSettings.parse(raw, "the command line")
    servers = {name: each for name, each in load_devices(target).items() if isinstance(each, OpcUaSettings)}
    if not servers:
        raise InputError(f'{target}: has no device with protocol = "opcua"')
    if device is None and len(servers) > 1:
        raise InputError(f"{target}: has several OPC UA devices; give --device, and {suggest('', servers)}")
    if device is not None and device not in servers:
        raise InputError(f'{target}: has no OPC UA device "{device}"; {suggest(device, servers)}')
    return servers[device or next(iter(servers))]
