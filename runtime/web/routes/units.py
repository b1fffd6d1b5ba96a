"""The service and its units: health, status and the audit trail."""

from collections.abc import Mapping

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.runtime.status import unit_status
from loopwright.runtime.unit import Station
from loopwright.runtime.web.access.callers import caller_of
from loopwright.runtime.web.requests import station_of, visible, whole_number

_MOST_AUDIT_ENTRIES = 10_000


class UnitRoutes:
    def __init__(self, stations: Mapping[str, Station]) -> None:
        self._stations = stations
        self.routes = [
            Route("/healthz", self.health),
            Route("/api/me", self.me),
            Route("/api/units", self.units),
            Route("/api/units/{unit:path}/audit", self.audit),
        ]

    async def health(self, _: Request) -> Response:
        healthy = all(station.scanner.healthy for station in self._stations.values())
        return JSONResponse({"healthy": healthy}, 200 if healthy else 503)

    async def me(self, request: Request) -> Response:
        caller = caller_of(request)
        roles = {unit: grant.role for unit, grant in caller.grants.items()}
        return JSONResponse({**caller.grant._asdict(), "units": roles})

    async def units(self, request: Request) -> Response:
        stations = visible(request, self._stations)
        return JSONResponse({unit: unit_status(station) for unit, station in stations.items()})

    async def audit(self, request: Request) -> Response:
        journal = station_of(request, self._stations).journal
        count = whole_number(request, "count", 100, range(1, _MOST_AUDIT_ENTRIES + 1))
        return JSONResponse({"entries": [entry._asdict() for entry in await journal.audit(count)]})
