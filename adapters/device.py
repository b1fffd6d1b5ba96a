"""The one interface to a field device. Values are raw, in arrays that follow the order of its tags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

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
