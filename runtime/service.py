"""The service: runs the units with their HTTP and OPC UA servers, handles signals, and reports to systemd."""

import asyncio
import gc
import os
import signal
import socket
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import structlog

from loopwright.config import InputError, Refusal, Unit
from loopwright.config.site.unit import require_no_overlap
from loopwright.runtime import opcua_server
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.standby.fleet import Fleet
from loopwright.runtime.state.resume import Preflight
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web import HttpListener, open_listeners

log = structlog.get_logger()


async def serve(units: Sequence[Unit], options: RunOptions, preflight: Preflight) -> None:
    """Run the units until SIGTERM or SIGINT; SIGHUP reloads their files."""
    require_no_overlap(units)
    loop, stop, reload = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number, event in {signal.SIGTERM: stop, signal.SIGINT: stop, signal.SIGHUP: reload}.items():
        loop.add_signal_handler(number, event.set)

    fleet = Fleet(options, preflight)
    with ExitStack() as cleanup:
        runtimes = []
        for unit in units:
            runtimes.append(runtime := await fleet.open(unit))
            cleanup.callback(runtime.close)
        for runtime in runtimes:
            runtime.neighbours = [other for other in runtimes if other is not runtime]
        listeners = open_listeners(runtimes, cleanup, fleet.elections)
        for runtime in runtimes:
            _log_start(runtime)
        if stop.is_set():
            return
        # Objects made at start-up live for ever. Freezing them keeps garbage collection pauses short.
        gc.collect()
        gc.freeze()
        try:
            await _run(runtimes, fleet, listeners, stop, reload)
        except* InputError as refusals:
            raise _first_error(refusals) from None


async def _run(
    runtimes: Sequence[UnitRuntime],
    fleet: Fleet,
    listeners: dict[HttpListener, socket.socket],
    stop: asyncio.Event,
    reload: asyncio.Event,
) -> None:
    async with fleet.joined(), asyncio.TaskGroup() as tasks:
        for runtime in runtimes:
            tasks.create_task(runtime.run())
        for listener, bound in listeners.items():
            tasks.create_task(_serve_once_scanning(listener, bound, runtimes))
        background = [
            tasks.create_task(_feed_systemd_watchdog(runtimes)),
            tasks.create_task(opcua_server.publish(runtimes)),
            tasks.create_task(_reload_when_asked(runtimes, reload)),
        ]
        await stop.wait()
        log.info("stopping")
        _notify_systemd("STOPPING=1")
        for task in background:
            task.cancel()
        await asyncio.gather(*(runtime.end_steptest() for runtime in runtimes))
        await fleet.leave()
        for runtime in runtimes:
            runtime.stop()
        for listener in listeners:
            listener.should_exit = True


async def _serve_once_scanning(
    listener: HttpListener, bound: socket.socket, runtimes: Sequence[UnitRuntime]
) -> None:
    """Serve HTTP once every unit has scanned. Earlier clients wait, so no reply lacks its readings."""
    while not (listener.should_exit or all(runtime.statistics.scans for runtime in runtimes)):
        await asyncio.sleep(0.02)
    await listener.serve([bound])


def _log_start(runtime: UnitRuntime) -> None:
    site, scanner = runtime.config.site, runtime.scanner
    log.info(
        "starting", unit=site.name, loops=len(scanner.unit.loops), api=site.api.listen, shadow=scanner.shadow
    )
    for warning in runtime.config.warnings:
        log.warning(warning, unit=site.name)


async def _reload_when_asked(runtimes: Sequence[UnitRuntime], asked: asyncio.Event) -> None:
    while await asked.wait():
        asked.clear()
        for runtime in runtimes:
            try:
                with suppress(InputError, Refusal):  # `reload` has raised an alarm that says why
                    await runtime.reload("SIGHUP")
            except Exception:  # no file, however wrong, may stop the running loops
                log.exception("reload failed", unit=runtime.name)


def _first_error(group: BaseException) -> BaseException:
    return _first_error(group.exceptions[0]) if isinstance(group, BaseExceptionGroup) else group


def _notify_systemd(message: str) -> None:
    """Send one sd_notify datagram, if systemd has named a socket for it."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def _feed_systemd_watchdog(runtimes: Sequence[UnitRuntime]) -> None:
    """Report ready after the first scans, then feed the watchdog for as long as scans complete."""
    while not all(runtime.scanner.healthy for runtime in runtimes):
        await asyncio.sleep(0.05)
    _notify_systemd("READY=1")
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdecimal() and int(microseconds):
        if all(runtime.scanner.healthy for runtime in runtimes):
            _notify_systemd("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 1e6 / 4)
