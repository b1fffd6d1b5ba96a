"""systemd's notification protocol: one datagram a message, to the socket that it names."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def feed_watchdog(scans_complete: Callable[[], bool]) -> None:
    """Report ready after the first scans, and alive only for as long as they keep completing."""
    while not scans_complete():
        await asyncio.sleep(0.05)
    notify("READY=1")
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdecimal() and int(microseconds):
        if scans_complete():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 1e6 / 4)
