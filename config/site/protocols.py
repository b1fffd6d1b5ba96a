"""The settings class of each device protocol, and loading a site file's [devices] alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import Field, PlainValidator, SerializeAsAny, ValidationInfo

from loopwright.config.errors import InputError, suggest
from loopwright.config.files import PathLike
from loopwright.config.schema import Name, Raw, Table, keyword_at, load_document
from loopwright.config.site.devices import DeviceSettings
from loopwright.config.site.modbus import ModbusSerialSettings, ModbusTcpSettings
from loopwright.config.site.opcua import OpcUaSettings

SETTINGS: dict[str, type[DeviceSettings]] = {
    "modbus-tcp": ModbusTcpSettings,
    "modbus-rtu-over-tcp": ModbusTcpSettings,
    "modbus-rtu": ModbusSerialSettings,
    "modbus-ascii-over-tcp": ModbusTcpSettings,
    "modbus-ascii": ModbusSerialSettings,
    "opcua": OpcUaSettings,
}


def settings_type(raw: Raw) -> type[DeviceSettings] | None:
    return SETTINGS.get(keyword_at(raw, "protocol"))


def _by_protocol(raw: object, info: ValidationInfo) -> DeviceSettings:
    if not isinstance(raw, Mapping):
        return DeviceSettings.model_validate(raw)
    kind = settings_type(raw)
    if kind is None:  # with no valid protocol, the other keys cannot be checked
        return DeviceSettings.model_validate({key: raw[key] for key in raw if key == "protocol"})
    return kind.model_validate(raw, context=info.context)


AnyDevice = Annotated[DeviceSettings, PlainValidator(_by_protocol), SerializeAsAny()]


class _Devices(Table):
    devices: dict[Name, AnyDevice] = Field(description="a [devices.NAME] table for each device")


def load_devices(path: PathLike) -> dict[str, DeviceSettings]:
    """Read only the devices of a site file, so that they can be browsed before the file has its tags."""
    raw = {key: value for key, value in load_document(path).items() if key == "devices"}
    return _Devices.parse(raw, str(path), folder=Path(path).absolute().parent).devices


def find_server(target: str, device: str | None = None) -> OpcUaSettings:
    """Return the settings for an endpoint URL, with no security, or for an OPC UA device of a site file."""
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
