"""Routes for the service's health, the caller's roles, the units' status and the audit trail."""

from collections.abc import Mapping

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.runtime.status import unit_status
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.access import caller_of
from loopwright.runtime.web.requests import runtime_of, visible, whole_number

_MAX_AUDIT_ENTRIES = 10_000


class UnitRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self.routes = [
            Route("/healthz", self.health),
            Route("/api/me", self.me),
            Route("/api/units", self.units),
            Route("/api/units/{unit:path}/audit", self.audit),
        ]

    async def health(self, _: Request) -> Response:
        healthy = all(runtime.scanner.healthy for runtime in self._runtimes.values())
        return JSONResponse({"healthy": healthy}, 200 if healthy else 503)

    async def me(self, request: Request) -> Response:
        caller = caller_of(request)
        roles = {unit: grant.role for unit, grant in caller.grants.items()}
        return JSONResponse({**caller.grant._asdict(), "units": roles})

    async def units(self, request: Request) -> Response:
        runtimes = visible(request, self._runtimes)
        return JSONResponse({unit: unit_status(runtime) for unit, runtime in runtimes.items()})

    async def audit(self, request: Request) -> Response:
        state_writer = runtime_of(request, self._runtimes).state_writer
        count = whole_number(request, "count", 100, range(1, _MAX_AUDIT_ENTRIES + 1))
        return JSONResponse({"entries": [entry._asdict() for entry in await state_writer.audit(count)]})
