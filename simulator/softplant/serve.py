"""Runs the soft plant in real time: its clock, its servers, and its shutdown on a signal."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from loopwright.simulator.softplant import ports, remote
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.ports import Listener, cannot_listen

_TICK = 0.02  # real seconds. Only restarts wait for it: every request brings the plant up to its own instant.


async def serve(
    plant: SoftPlant,
    ready: Callable[[Sequence[Listener]], None],
    *,
    serial: Mapping[str, Path],
    strict: bool = False,
    allow_remote: bool = False,
) -> None:
    """Serve until SIGTERM or SIGINT. A plant that records is driven by a Rig, and ends with it too."""
    stopping = asyncio.Event()
    origin: float | None = None

    def catch_up() -> None:
        if origin is not None:
            plant.advance((time.monotonic() - origin) * plant.speed)

    for library in ("asyncua", "pymodbus"):  # they log a traceback for every client that misbehaves
        logging.getLogger(library).setLevel(logging.CRITICAL)
    with _on_signals(stopping.set):
        listeners = ports.listeners(plant, catch_up, serial=serial, strict=strict, allow_remote=allow_remote)
        try:
            for listener in listeners:
                try:
                    await listener.open()
                except OSError as error:
                    raise cannot_listen(listener, error) from None
            gc.freeze()  # an OPC UA address space would lengthen every collection
            origin = time.monotonic()
            if plant.recorder:
                remote.send_to_rig({"answer": origin})
                remote.serve_rig(plant, catch_up, stopping.set)
            else:
                ready(listeners)
            closed: set[Listener] = set()
            while not stopping.is_set():
                await asyncio.sleep(_TICK)
                catch_up()
                await _follow_restarts(listeners, closed)
        finally:
            for listener in listeners:
                await listener.close()


async def _follow_restarts(listeners: Sequence[Listener], closed: set[Listener]) -> None:
    for listener in listeners:
        down = listener.is_down()
        if down and listener not in closed:
            await listener.close()
            closed.add(listener)
        elif listener in closed and not down:
            with suppress(OSError):  # someone may have the port for a moment; the next tick tries again
                await listener.open()
                closed.remove(listener)


@contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    numbers = (signal.SIGTERM, signal.SIGINT)
    before = [signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
