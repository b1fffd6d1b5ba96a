"""The service: its units, their HTTP listeners, and the signals that steer them."""

import asyncio
import gc
import signal
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from socket import socket

import structlog

from loopwright.config import InputError, Refusal, Unit
from loopwright.config.site.unit import require_apart
from loopwright.runtime import opcua_server, systemd
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.standby.fleet import Fleet
from loopwright.runtime.state.resume import Vet
from loopwright.runtime.unit import Station
from loopwright.runtime.web import Listener, open_listeners

log = structlog.get_logger()


async def serve(units: Sequence[Unit], options: RunOptions, vet: Vet) -> None:
    """Run the units until SIGTERM or SIGINT; SIGHUP reloads their files. `vet` judges every tuning first."""
    require_apart(units)
    loop, stop, reload = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number, event in {signal.SIGTERM: stop, signal.SIGINT: stop, signal.SIGHUP: reload}.items():
        loop.add_signal_handler(number, event.set)

    fleet = Fleet(options, vet)
    with ExitStack() as cleanup:
        stations = []
        for unit in units:
            stations.append(station := await fleet.open(unit))
            cleanup.callback(station.close)
        for station in stations:
            station.neighbours = [other for other in stations if other is not station]
        listeners = open_listeners(stations, cleanup)
        for station in stations:
            _announce(station)
        if stop.is_set():
            return
        # What start-up made lives for ever; leaving it out of collections keeps their pauses short.
        gc.collect()
        gc.freeze()
        try:
            await _run(stations, fleet, listeners, stop, reload)
        except* InputError as refusals:
            raise _first(refusals) from None


async def _run(
    stations: Sequence[Station],
    fleet: Fleet,
    listeners: dict[Listener, socket],
    stop: asyncio.Event,
    reload: asyncio.Event,
) -> None:
    async with fleet.joined(), asyncio.TaskGroup() as tasks:
        for station in stations:
            tasks.create_task(station.run())
        for listener, bound in listeners.items():
            tasks.create_task(_serve_once_scanning(listener, bound, stations))
        sidelines = [
            tasks.create_task(systemd.feed_watchdog(lambda: all(each.scanner.healthy for each in stations))),
            tasks.create_task(opcua_server.publish(stations)),
            tasks.create_task(_reload_when_asked(stations, reload)),
        ]
        await stop.wait()
        log.info("stopping")
        systemd.notify("STOPPING=1")
        for task in sidelines:
            task.cancel()
        await asyncio.gather(*(station.end_steptest() for station in stations))
        await fleet.leave()
        for station in stations:
            station.stop()
        for listener in listeners:
            listener.should_exit = True


async def _serve_once_scanning(listener: Listener, bound: socket, stations: Sequence[Station]) -> None:
    """Early callers wait in the socket's queue, so that no answer describes a unit that has read nothing."""
    while not (listener.should_exit or all(station.pace.scans for station in stations)):
        await asyncio.sleep(0.02)
    await listener.serve([bound])


def _announce(station: Station) -> None:
    site, scanner = station.filed.site, station.scanner
    log.info(
        "starting", unit=site.name, loops=len(scanner.unit.loops), api=site.api.listen, shadow=scanner.shadow
    )
    for warning in station.filed.warnings:
        log.warning(warning, unit=site.name)


async def _reload_when_asked(stations: Sequence[Station], asked: asyncio.Event) -> None:
    while await asked.wait():
        asked.clear()
        for station in stations:
            try:
                with suppress(InputError, Refusal):  # the station has raised an alarm that says why
                    await station.reload("SIGHUP")
            except Exception:  # whatever a file provokes, the running loops must not pay for it
                log.exception("reload failed", unit=station.name)


def _first(group: BaseException) -> BaseException:
    return _first(group.exceptions[0]) if isinstance(group, BaseExceptionGroup) else group
