"""Field devices behind one batched interface. docs/devices.md describes them."""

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
