"""Routes that read the loops, and take an operator's command: set point, mode or output."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Annotated

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.config.schema import Number, keyword
from loopwright.config.site.loops import TargetMode
from loopwright.runtime.control import Command, Mode
from loopwright.runtime.status import Json, loop_status
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.access import caller_of
from loopwright.runtime.web.requests import SignedRequest, json_body, unit_named, visible, whole_number

_SCAN_WAIT, _SCAN_WAITS = 3, range(61)  # seconds


class _LoopRequest(SignedRequest):
    setpoint: Number | None = None
    mode: Annotated[TargetMode, keyword(TargetMode)] | None = None
    output: Number | None = None


class LoopRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self._setpoints = {unit: asyncio.Lock() for unit in runtimes}
        self.routes = [
            Route("/api/loops", self.loops),
            Route("/api/loops/{loop:path}", self.loop, methods=["GET", "POST"]),
        ]

    async def loops(self, request: Request) -> Response:
        runtimes = visible(request, self._runtimes)
        by_unit = {unit: loop_status(runtime.scanner) for unit, runtime in runtimes.items()}
        return JSONResponse({key: by_unit[unit][loop] for key, (unit, loop) in _keys(runtimes).items()})

    async def loop(self, request: Request) -> Response:
        """Return one loop. A POST first gives its command to the `CommandHandler`, which stores it."""
        runtime, loop = self._find(request)
        if request.method != "POST":
            return JSONResponse(_status(runtime, loop))
        asked = _LoopRequest.parse(await json_body(request), "request")
        command = Command(asked.setpoint, asked.mode, asked.output)
        if command == Command():
            raise InputError("request: give at least one of setpoint, mode and output")
        wait = whole_number(request, "wait", _SCAN_WAIT, _SCAN_WAITS)
        if command.mode != "manual" and command.output is None:
            caller_of(request).require_within_rate()
        # Set points queue here. In the queue for the disk, many of them would delay a change of mode.
        only_setpoint = command == Command(setpoint=command.setpoint)
        async with self._setpoints[runtime.name] if only_setpoint else nullcontext():
            durable = await runtime.commands.command(loop, command, asked.sender(request))
        return JSONResponse({**await _outcome(runtime, loop, command, wait), "durable": durable})

    def _find(self, request: Request) -> tuple[UnitRuntime, str]:
        """Find the path's loop. A plain name is tried before unit/name, and the caller's units first."""
        key, own = request.path_params["loop"], visible(request, self._runtimes)
        if (named := request.query_params.get("unit")) is not None:
            runtime = unit_named(named, request, self._runtimes)
            if key not in (loops := runtime.scanner.unit.loops):
                raise HTTPException(404, f'"{named}" has no loop "{key}"; {suggest(key, loops)}')
            return runtime, key
        for runtimes in (own, self._runtimes):
            plain = [(unit, key) for unit in runtimes]
            qualified = [(unit, key[len(unit) + 1 :]) for unit in runtimes if key.startswith(f"{unit}/")]
            for readings in (plain, qualified):
                found = [(unit, loop) for unit, loop in readings if loop in runtimes[unit].scanner.unit.loops]
                if len(found) == 1:
                    unit, loop = found[0]
                    caller_of(request).require_access(unit)
                    return runtimes[unit], loop
        raise HTTPException(404, f'there is no loop "{key}"; {suggest(key, _keys(own))}')


def _status(runtime: UnitRuntime, loop: str) -> Json:
    """Return the loop's status, which is empty if a reload has removed the loop meanwhile."""
    return loop_status(runtime.scanner, only=loop)[loop] if loop in runtime.scanner.unit.loops else {}


async def _outcome(runtime: UnitRuntime, loop: str, command: Command, wait: float) -> Json:
    """Return the loop's status after a command, without the stale results of the scan before it.

    Only a scan can tell whether a loop controls, so a change to auto waits for one. Other commands do not
    wait, or a client that sends many would get only one through in each period.
    """
    scanned = True
    if command.mode == "auto" and _mode(runtime, loop) not in (Mode.AUTO, None):
        scan = runtime.scanner.next_scan()
        await asyncio.wait([scan], timeout=wait)
        scanned = not scan.cancel()
    if not (status := _status(runtime, loop)):
        return status
    if status["mode"] == status["target_mode"] == "manual":
        status["saturated"] = False
    elif not scanned and status["mode"] in ("manual", "hold", "safe"):
        status |= {"mode": "waiting", "why": "the change to auto takes effect at the next scan"}
    if not runtime.scanner.unit.loops[loop].setpoint_rate:
        status["working_setpoint"] = status["setpoint"]
    return status


def _mode(runtime: UnitRuntime, loop: str) -> Mode | None:
    controller = runtime.scanner.controller
    n = controller.settings.position.get(loop)
    return None if n is None else Mode(controller.modes.actual[n])


def _keys(runtimes: Mapping[str, UnitRuntime]) -> dict[str, tuple[str, str]]:
    """Return (unit, loop) by key. The key is the loop's name, or unit/name if several units have it."""
    loops = [(unit, loop) for unit, runtime in runtimes.items() for loop in runtime.scanner.unit.loops]
    count = Counter(loop for _, loop in loops)
    return {loop if count[loop] == 1 else f"{unit}/{loop}": (unit, loop) for unit, loop in loops}
