"""Read and write the tags of Modbus and OPC UA devices in batches, through one interface.

docs/explanation/devices.md describes how the adapters behave.
"""

from loopwright.adapters.device import (
    Device,
    DeviceError,
    LoginRefused,
    Quality,
    Readings,
    TagInfo,
    open_device,
)

__all__ = ["Device", "DeviceError", "LoginRefused", "Quality", "Readings", "TagInfo", "open_device"]
