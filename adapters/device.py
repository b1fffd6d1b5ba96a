"""The ``Device`` interface, the registry of protocols, and the socket helpers that every protocol shares.

Values are raw (unscaled), in arrays that follow the order of the device's tags.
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
    """How far a reading can be trusted. The levels are the severities of an OPC UA StatusCode."""

    GOOD = 0
    """The value can be used."""
    UNCERTAIN = 1
    """The device gave a value, and marked it as uncertain."""
    BAD = 2
    """There is no usable value."""


class DeviceError(Exception):
    """The whole device failed, not just one tag. Call ``connect`` again before any other request."""


class LoginRefused(DeviceError):
    """The device answered, but rejected the login. Frequent retries may lock the account."""


@dataclass(frozen=True)
class Readings:
    """The result of one read of all of a device's tags, in the order of the tags."""

    values: Values
    """The raw values, before scaling. A bad value is NaN."""
    quality: NDArray[np.int8]
    """The ``Quality`` of each value."""
    time: float
    """When the request was sent, in seconds of ``time.monotonic``."""
    faults: Mapping[int, str] = field(default_factory=dict)
    """Why a value is bad, uncertain or overridden, by the tag's position."""
    overridden: frozenset[int] = frozenset()
    """The positions of good values that someone has forced at the device."""
    reconnected: bool = False
    """Whether the connection was reopened since the last read, so that the device may have restarted."""


@dataclass(frozen=True)
class TagInfo:
    """A tag's data type and access, as found when connecting."""

    type: str
    """One of bool, int8 to uint64, float32, float64 and unknown."""
    writable: bool
    """Whether the tag can be written."""
    write_hint: str = ""
    """The setting that would make the tag writable, if there is one."""


class Device(Protocol):
    """A PLC, DCS or instrument, whatever its protocol. ``open_device`` makes one.

    Make one call at a time. Each call ends within its timeouts, is never retried, and raises only
    ``DeviceError``.
    """

    async def connect(self) -> tuple[TagInfo, ...]:
        """Open a new connection. A tag that the device lacks reads as bad, and the others still work.

        Returns
        -------
        tuple of TagInfo
            The type and the access of each tag.

        Raises
        ------
        DeviceError
            If the device cannot be reached. ``LoginRefused`` if it rejects the login.
        """

    async def read(self) -> Readings:
        """Read every tag.

        Returns
        -------
        Readings
            The raw values and their qualities.

        Raises
        ------
        DeviceError
            If the whole device fails. A fault of one tag only makes that tag bad.
        """

    async def write(self, values: Values) -> Mapping[int, str]:
        """Write to some of the tags.

        Parameters
        ----------
        values
            A raw value for each tag, or NaN to leave the tag alone. Integers are rounded to nearest.

        Returns
        -------
        Mapping
            The reason for each write that was refused, by the tag's position.

        Raises
        ------
        DeviceError
            If the whole device fails. Some of the values may have been written.
        """

    async def softplant_speed(self) -> float | None:
        """Ask whether the device is the soft plant, and how fast it runs.

        Returns
        -------
        float or None
            Its ``--speed``, in simulated seconds per real second. None for any other device.
        """

    async def close(self) -> None:
        """Close the connection, whatever its state. Never raises."""


# The class for each protocol. It is imported on first use, because the libraries are slow to load.
PROTOCOLS = {
    "modbus-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-rtu": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-rtu-over-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-ascii": "loopwright.adapters.modbus.device:ModbusDevice",
    "modbus-ascii-over-tcp": "loopwright.adapters.modbus.device:ModbusDevice",
    "opcua": "loopwright.adapters.opcua.device:OpcUaDevice",
}


def open_device(settings: DeviceSettings, tags: Sequence[Tag], timeout: float) -> Device:
    """Return the adapter for a device's protocol, not yet connected.

    Parameters
    ----------
    settings
        The device's table from the site file.
    tags
        The device's tags. Every array that is read or written follows this order.
    timeout
        The time to wait for the response to one request, in seconds.

    Returns
    -------
    Device
        Call its ``connect`` next.

    Raises
    ------
    InputError
        If a password is missing, or a certificate cannot be read.

    Examples
    --------
    >>> from loopwright.config import ModbusTcpSettings
    >>> plc = ModbusTcpSettings(protocol="modbus-tcp", host="127.0.0.1")
    >>> device = open_device(plc, [Tag(device="plc", register=30001, type="float32")], timeout=0.5)
    """
    device: Device = resolve_name(PROTOCOLS[settings.protocol])(settings, tags, timeout)
    return device


# How often a tag that the device lacks is asked for again, in seconds.
RECHECK_INTERVAL = 2.0
# The OPC UA statuses that mean "try again later". They are here so that asyncua need not be imported.
BUSY_STATUSES = ("BadServerTooBusy", "BadTcpServerTooBusy", "BadResourceUnavailable")


def connect_timeout(settings: DeviceSettings) -> float:
    """Return the seconds to wait for a first response: few, so that a device that returns is soon found."""
    return max(1.0, settings.timeout or 0.0)


def error_text(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


def close_with_reset(transport: asyncio.WriteTransport) -> None:
    """Close with a TCP reset. After a plain close, the kernel may still deliver an old write."""
    if endpoint := transport.get_extra_info("socket"):
        with suppress(OSError):
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def silence_log(library: str) -> None:
    """Silence a library's log. It repeats the errors raised here, and at debug level shows passwords."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
