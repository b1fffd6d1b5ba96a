"""The HTTP routes. docs/http.md describes them."""

import hmac
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Annotated, Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import Field
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from loopwright.config import InputError, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.config.limits import MAX_FILE_BYTES
from loopwright.config.loops import TargetMode
from loopwright.config.schema import Name, Number, Table, keyword
from loopwright.runtime.control import Command
from loopwright.runtime.metrics import Metrics
from loopwright.runtime.station import Station
from loopwright.runtime.status import loop_status, unit_status
from loopwright.runtime.threads import in_background

_LONGEST_COMMAND = 4096  # bytes
_MOST_AUDIT_ENTRIES = 10_000


class _Signed(Table):
    by: Annotated[Name, Field(max_length=100)] | None = None


class _LoopRequest(_Signed):
    setpoint: Number | None = None
    mode: Annotated[TargetMode, keyword(TargetMode)] | None = None
    output: Number | None = None


class _RetuneRequest(_Signed):
    tuning: Tuning = Field(description="the tuning, laid out as in its file")


def make_app(stations: Sequence[Station], tokens: Collection[str]) -> Starlette:
    """The routes of the units that share one address."""
    api = _Api(stations)
    routes = [
        Route("/healthz", api.health),
        Route("/metrics", api.metrics),
        Route("/api/loops", api.loops),
        Route("/api/loops/{loop:path}", api.loop, methods=["GET", "POST"]),
        Route("/api/units", api.units),
        Route("/api/units/{unit:path}/audit", api.audit),
        Route("/api/units/{unit:path}/tuning", api.tuning, methods=["GET", "POST"]),
    ]
    statuses = {InputError: 422, Refusal: 409, ClientDisconnect: 400, HTTPException: 400}
    return Starlette(
        routes=routes,
        middleware=[Middleware(_RequireToken, tokens=tokens)],
        exception_handlers={kind: _answer_with(status) for kind, status in statuses.items()},
    )


class _Api:
    def __init__(self, stations: Sequence[Station]) -> None:
        self._stations = {station.name: station for station in stations}
        self._metrics = Metrics(stations)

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
        asked = _LoopRequest.parse(await _json_body(request, _LONGEST_COMMAND), "request")
        command = Command(asked.setpoint, asked.mode, asked.output)
        if command == Command():
            raise InputError("request: give at least one of setpoint, mode and output")
        durable = await station.desk.command(loop, command, _who(request, asked))
        return JSONResponse({**loop_status(station.scanner).get(loop, {}), "durable": durable})

    async def units(self, _: Request) -> Response:
        return JSONResponse({unit: unit_status(station) for unit, station in self._stations.items()})

    async def audit(self, request: Request) -> Response:
        journal, count = self._find_unit(request).journal, request.query_params.get("count", "100")
        if not (count.isdecimal() and len(count) < 9 and 1 <= int(count) <= _MOST_AUDIT_ENTRIES):
            raise InputError(f"count must be a whole number from 1 to {_MOST_AUDIT_ENTRIES}")
        async with journal.lock:
            return JSONResponse({"entries": [entry._asdict() for entry in await journal.audit(int(count))]})

    async def tuning(self, request: Request) -> Response:
        station = self._find_unit(request)
        if request.method != "POST":
            return JSONResponse({"tuning": station.scanner.unit.tuning.to_dict()})
        body = await _json_body(request, MAX_FILE_BYTES)
        asked = await in_background(lambda: _RetuneRequest.parse(body, "request"))
        await station.retune(asked.tuning, _who(request, asked))
        return JSONResponse({"durable": True, "warning": station.filed.unverified})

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

    def _find_unit(self, request: Request) -> Station:
        name = request.path_params["unit"]
        if name not in self._stations:
            raise HTTPException(404, f'there is no unit "{name}"; {suggest(name, self._stations)}')
        return self._stations[name]


class _RequireToken:
    def __init__(self, app: ASGIApp, tokens: Collection[str]) -> None:
        self._app, self._tokens = app, [token.encode() for token in tokens]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"].startswith("/api") and not self._admits(scope):
            reason = "send the header Authorization: Bearer TOKEN"
            app = JSONResponse({"error": reason}, 401, {"WWW-Authenticate": "Bearer"})
        await app(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        scheme, _, offered = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        matches = [hmac.compare_digest(offered.strip(), token) for token in self._tokens]
        return scheme.lower() == b"bearer" and any(matches)


async def _json_body(request: Request, limit: int) -> dict[str, Any]:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise HTTPException(413, f"the body is longer than the limit of {limit} bytes")
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    if not isinstance(parsed, dict):
        raise HTTPException(400, "the body must be a JSON object")
    if empty := [key for key, value in parsed.items() if value is None]:
        raise InputError(f"request: {empty[0]} is null; give a value or leave the key out")
    return parsed


def _who(request: Request, asked: _Signed) -> str:
    """The name is the caller's own word; the address is ours."""
    address = request.client.host if request.client else "an unknown address"
    return f"{asked.by or 'api'} at {address}"


def _answer_with(status: int) -> Callable[[Request, Exception], Awaitable[Response]]:
    async def answer(_: Request, error: Exception) -> Response:
        code, reason = (
            (error.status_code, error.detail) if isinstance(error, HTTPException) else (status, str(error))
        )
        # json.dumps escapes what UTF-8 cannot encode, such as half a surrogate pair quoted from the request.
        return Response(json.dumps({"error": reason}), code, media_type="application/json")

    return answer
