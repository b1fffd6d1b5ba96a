"""What every protocol does about a connection that fails."""

import asyncio
import logging
import os
import socket
import struct
from contextlib import suppress

from loopwright.config import DeviceSettings

# How often a tag that the device lacks is asked for again, in seconds.
RECHECK_INTERVAL = 2.0
# The OPC UA statuses that mean "later". They are named here so that asyncua need not be imported for them.
BUSY_STATUSES = ("BadServerTooBusy", "BadTcpServerTooBusy", "BadResourceUnavailable")


def patience(settings: DeviceSettings) -> float:
    """How long to wait for a first sign of life: briefly, so that a device that returns is soon found."""
    return max(1.0, settings.timeout or 0.0)


def explain(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


def abandon(transport: asyncio.WriteTransport) -> None:
    """Close with a reset. A plain close leaves the kernel to deliver an old write when the link returns."""
    if endpoint := transport.get_extra_info("socket"):
        with suppress(OSError):
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def mute(library: str) -> None:
    """Silence a library's log, which repeats what we raise, and at debug level shows passwords."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
