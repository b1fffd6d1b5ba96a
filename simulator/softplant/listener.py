"""What the soft plant needs of a server, whatever its protocol."""

import errno
import os
from typing import Protocol

from loopwright.config import Refusal


class Listener(Protocol):
    """One port, with the `devices` behind it. It is closed and opened again when they restart."""

    address: str
    devices: list[str]

    def is_down(self) -> bool:
        """Whether a restart has taken the port away."""

    async def open(self) -> None:
        """Raises OSError if the port cannot be had."""

    async def close(self) -> None:
        """Drop every client too."""


def cannot_listen(listener: Listener, error: OSError) -> Refusal:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    advice = {
        errno.EADDRINUSE: "; stop what has that port, or give the device another in the site file",
        errno.EADDRNOTAVAIL: "; the site file must give an address of this machine",
    }.get(error.errno or 0, "")
    return Refusal(f'cannot serve the device "{listener.devices[0]}" at {listener.address}: {reason}{advice}')
