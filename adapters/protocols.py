"""Which class speaks which protocol. Each is imported when first used, because the libraries are heavy."""

from collections.abc import Sequence
from pkgutil import resolve_name

from loopwright.adapters.device import Device
from loopwright.config import DeviceSettings, Tag

PROTOCOLS = {
    "modbus-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-rtu": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-rtu-over-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-ascii": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-ascii-over-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "opcua": "loopwright.adapters.opcua.device:OpcUaDevice",
}


def open_device(settings: DeviceSettings, tags: Sequence[Tag], timeout: float) -> Device:
    """A device, not yet connected. `timeout` is for one request, in seconds.

    Raises InputError for a missing secret or an unreadable certificate.

    >>> from loopwright.config import ModbusTcpSettings
    >>> plc = ModbusTcpSettings(protocol="modbus-tcp", host="127.0.0.1")
    >>> device = open_device(plc, [Tag(device="plc", register=30001, type="float32")], timeout=0.5)
    """
    device: Device = resolve_name(PROTOCOLS[settings.protocol])(settings, tags, timeout)
    return device
