"""Field devices behind one batched interface."""

from loopwright.adapters.device import Device, DeviceError, Quality, Readings, TagInfo

__all__ = ["Device", "DeviceError", "Quality", "Readings", "TagInfo"]
