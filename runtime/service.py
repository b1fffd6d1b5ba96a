"""The service: its units, their HTTP listeners, and the signals that steer them."""

import asyncio
import gc
import signal
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from socket import socket

import structlog

from loopwright.config import InputError, Refusal, Unit
from loopwright.config.site.unit import require_no_overlap
from loopwright.runtime import opcua_server, systemd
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
        listeners = open_listeners(runtimes, cleanup)
        for runtime in runtimes:
            _log_start(runtime)
        if stop.is_set():
            return
        # What start-up made lives for ever; leaving it out of collections keeps their pauses short.
        gc.collect()
        gc.freeze()
        try:
            await _run(runtimes, fleet, listeners, stop, reload)
        except* InputError as refusals:
            raise _first_error(refusals) from None


async def _run(
    runtimes: Sequence[UnitRuntime],
    fleet: Fleet,
    listeners: dict[HttpListener, socket],
    stop: asyncio.Event,
    reload: asyncio.Event,
) -> None:
    async with fleet.joined(), asyncio.TaskGroup() as tasks:
        for runtime in runtimes:
            tasks.create_task(runtime.run())
        for listener, bound in listeners.items():
            tasks.create_task(_serve_once_scanning(listener, bound, runtimes))
        background = [
            tasks.create_task(systemd.feed_watchdog(lambda: all(each.scanner.healthy for each in runtimes))),
            tasks.create_task(opcua_server.publish(runtimes)),
            tasks.create_task(_reload_when_asked(runtimes, reload)),
        ]
        await stop.wait()
        log.info("stopping")
        systemd.notify("STOPPING=1")
        for task in background:
            task.cancel()
        await asyncio.gather(*(runtime.end_steptest() for runtime in runtimes))
        await fleet.leave()
        for runtime in runtimes:
            runtime.stop()
        for listener in listeners:
            listener.should_exit = True


async def _serve_once_scanning(
    listener: HttpListener, bound: socket, runtimes: Sequence[UnitRuntime]
) -> None:
    """Early callers wait in the socket's queue, so that no answer describes a unit that has read nothing."""
    while not (listener.should_exit or all(runtime.statistics.scans for runtime in runtimes)):
        await asyncio.sleep(0.02)
    await listener.serve([bound])


def _log_start(runtime: UnitRuntime) -> None:
    site, scanner = runtime.filed.site, runtime.scanner
    log.info(
        "starting", unit=site.name, loops=len(scanner.unit.loops), api=site.api.listen, shadow=scanner.shadow
    )
    for warning in runtime.filed.warnings:
        log.warning(warning, unit=site.name)


async def _reload_when_asked(runtimes: Sequence[UnitRuntime], asked: asyncio.Event) -> None:
    while await asked.wait():
        asked.clear()
        for runtime in runtimes:
            try:
                with suppress(InputError, Refusal):  # the station has raised an alarm that says why
                    await runtime.reload("SIGHUP")
            except Exception:  # whatever a file provokes, the running loops must not pay for it
                log.exception("reload failed", unit=runtime.name)


def _first_error(group: BaseException) -> BaseException:
    return _first_error(group.exceptions[0]) if isinstance(group, BaseExceptionGroup) else group
