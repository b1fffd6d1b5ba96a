"""The one interface to a field device. Values are raw, in arrays that follow the order of its tags.

What every protocol does about a connection that fails.

Which class speaks which protocol. Each is imported when first used, because the libraries are heavy.
"""

import asyncio
import logging
import os
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pkgutil import resolve_name
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from loopwright.config import DeviceSettings, Tag

Values = NDArray[np.float64]


class Quality(IntEnum):
    GOOD = 0
    UNCERTAIN = 1
    BAD = 2


class DeviceError(Exception):
    """The device as a whole failed, whatever the protocol. The connection is spent: connect again."""


class LoginRefused(DeviceError):
    """The device is there, and turns down the user or the password. Trying often may lock the account."""


@dataclass(frozen=True)
class Readings:
    """One batch. A bad value is NaN; `faults` says why a value is not good, by the tag's position."""

    values: Values
    quality: NDArray[np.int8]
    time: float  # by our monotonic clock, when the request went out
    faults: Mapping[int, str] = field(default_factory=dict)
    overridden: frozenset[int] = frozenset()  # good values that someone has forced at the device
    reconnected: bool = False  # reopened since the last read, so the device may have restarted


@dataclass(frozen=True)
class TagInfo:
    """What a device knows of a tag. `type` is bool, int8 to uint64, float32, float64 or unknown."""

    type: str
    writable: bool
    write_hint: str = ""  # what would make it writable


class Device(Protocol):
    """One call at a time. Each ends within its timeouts, is never retried, and raises only DeviceError."""

    async def connect(self) -> tuple[TagInfo, ...]:
        """Open a fresh connection. A tag that the device lacks spoils only itself."""

    async def read(self) -> Readings:
        """Read every tag."""

    async def write(self, values: Values) -> Mapping[int, str]:
        """Write the values that are not NaN. Returns why each refused one was refused, by position."""

    async def softplant_speed(self) -> float | None:
        """The soft plant's `--speed`, or None if the device is anything else."""

    async def close(self) -> None:
        """Let go of the connection, in any state. Never raises."""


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


# How often a tag that the device lacks is asked for again, in seconds.
RECHECK_INTERVAL = 2.0
# The OPC UA statuses that mean "later". They are named here so that asyncua need not be imported for them.
BUSY_STATUSES = ("BadServerTooBusy", "BadTcpServerTooBusy", "BadResourceUnavailable")


def connect_timeout(settings: DeviceSettings) -> float:
    """How long to wait for a first sign of life: briefly, so that a device that returns is soon found."""
    return max(1.0, settings.timeout or 0.0)


def error_text(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


def close_with_reset(transport: asyncio.WriteTransport) -> None:
    """Close with a reset. A plain close leaves the kernel to deliver an old write when the link returns."""
    if endpoint := transport.get_extra_info("socket"):
        with suppress(OSError):
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def silence_log(library: str) -> None:
    """Silence a library's log, which repeats what we raise, and at debug level shows passwords."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
