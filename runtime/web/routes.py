"""Watching and operating the loops."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import Field
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError, Tuning
from loopwright.config.errors import suggest
from loopwright.config.limits import MAX_FILE_BYTES
from loopwright.config.loops import TargetMode
from loopwright.config.schema import Number, keyword
from loopwright.runtime.control import Command
from loopwright.runtime.station import Station
from loopwright.runtime.status import loop_status, unit_status
from loopwright.runtime.threads import in_background
from loopwright.runtime.web.exchange import Signed, json_body, station_of, whole_number
from loopwright.runtime.web.metrics import Metrics

_LONGEST_COMMAND = 4096  # bytes
_MOST_AUDIT_ENTRIES = 10_000


class _LoopRequest(Signed):
    setpoint: Number | None = None
    mode: Annotated[TargetMode, keyword(TargetMode)] | None = None
    output: Number | None = None


class _RetuneRequest(Signed):
    tuning: Tuning = Field(description="the tuning, laid out as in its file")


class UnitRoutes:
    def __init__(self, stations: Mapping[str, Station]) -> None:
        self._stations = stations
        self._metrics = Metrics(list(stations.values()))
        self.routes = [
            Route("/healthz", self.health),
            Route("/metrics", self.metrics),
            Route("/api/loops", self.loops),
            Route("/api/loops/{loop:path}", self.loop, methods=["GET", "POST"]),
            Route("/api/units", self.units),
            Route("/api/units/{unit:path}/audit", self.audit),
            Route("/api/units/{unit:path}/reload", self.reload, methods=["POST"]),
            Route("/api/units/{unit:path}/tuning", self.tuning, methods=["GET", "POST"]),
        ]

    async def health(self, _: Request) -> Response:
        healthy = all(station.scanner.healthy for station in self._stations.values())
        return JSONResponse({"healthy": healthy}, 200 if healthy else 503)

    async def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self._metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def loops(self, _: Request) -> Response:
        by_unit = {unit: loop_status(station.scanner) for unit, station in self._stations.items()}
        return JSONResponse({key: by_unit[unit][loop] for key, (unit, loop) in self._loop_keys().items()})

    async def loop(self, request: Request) -> Response:
        station, loop = self._find_loop(request.path_params["loop"])
        if request.method != "POST":
            return JSONResponse(loop_status(station.scanner)[loop])
        asked = _LoopRequest.parse(await json_body(request, _LONGEST_COMMAND), "request")
        command = Command(asked.setpoint, asked.mode, asked.output)
        if command == Command():
            raise InputError("request: give at least one of setpoint, mode and output")
        durable = await station.desk.command(loop, command, asked.sender(request))
        return JSONResponse({**loop_status(station.scanner).get(loop, {}), "durable": durable})

    async def units(self, _: Request) -> Response:
        return JSONResponse({unit: unit_status(station) for unit, station in self._stations.items()})

    async def audit(self, request: Request) -> Response:
        journal = station_of(request, self._stations).journal
        count = whole_number(request, "count", 100, range(1, _MOST_AUDIT_ENTRIES + 1))
        async with journal.lock:
            return JSONResponse({"entries": [entry._asdict() for entry in await journal.audit(count)]})

    async def tuning(self, request: Request) -> Response:
        station = station_of(request, self._stations)
        if request.method != "POST":
            return JSONResponse({"tuning": station.scanner.unit.tuning.to_dict()})
        body = await json_body(request, MAX_FILE_BYTES)
        asked = await in_background(lambda: _RetuneRequest.parse(body, "request"))
        await station.retune(asked.tuning, asked.sender(request))
        return JSONResponse({"durable": True, "warning": station.filed.unverified})

    async def reload(self, request: Request) -> Response:
        station = station_of(request, self._stations)
        asked = Signed.parse(await json_body(request, _LONGEST_COMMAND), "request")
        await station.reload(asked.sender(request))
        return JSONResponse({"warnings": station.filed.warnings})

    def _loop_keys(self) -> dict[str, tuple[str, str]]:
        """A loop goes by its name, or by unit/name where several units have that name."""
        loops = [
            (unit, loop) for unit, station in self._stations.items() for loop in station.scanner.unit.loops
        ]
        count = Counter(loop for _, loop in loops)
        return {loop if count[loop] == 1 else f"{unit}/{loop}": (unit, loop) for unit, loop in loops}

    def _find_loop(self, key: str) -> tuple[Station, str]:
        keys = self._loop_keys()
        keys = {f"{unit}/{loop}": (unit, loop) for unit, loop in keys.values()} | keys
        if key not in keys:
            raise HTTPException(404, f'there is no loop "{key}"; {suggest(key, self._loop_keys())}')
        unit, loop = keys[key]
        return self._stations[unit], loop
