"""Helpers for the routes: parsing a request, finding its unit, and naming its sender for the audit trail."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any

from pydantic import Field
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.config.schema import Name, Table
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.access import caller_of

_MAX_COMMAND_BYTES = 4096  # bytes
_BODY_TIMEOUT = 30.0  # seconds; a command that is delayed for longer may be out of date


class SignedRequest(Table):
    """A request body with an optional `by`, in which a shared token's user can give a name."""

    by: Annotated[Name, Field(max_length=100)] | None = None

    def sender(self, request: Request) -> str:
        """Return the audit trail's `who`. `by` is not verified, so it comes last and in quotes."""
        address = request.client.host if request.client else "an unknown address"
        word = "".join(filter(str.isprintable, self.by or ""))
        signature = f", signed {json.dumps(word, ensure_ascii=False)}" if word else ""
        return f"{caller_of(request).grant.name} at {address}{signature}"


def visible(request: Request, runtimes: Mapping[str, UnitRuntime]) -> dict[str, UnitRuntime]:
    """Return the units for which the caller's token is valid."""
    return {unit: runtime for unit, runtime in runtimes.items() if unit in caller_of(request).grants}


def runtime_of(request: Request, runtimes: Mapping[str, UnitRuntime]) -> UnitRuntime:
    """Return the unit that the path names, if the caller may make this request of it."""
    return unit_named(request.path_params["unit"], request, runtimes)


def unit_named(name: str, request: Request, runtimes: Mapping[str, UnitRuntime]) -> UnitRuntime:
    if name not in runtimes:
        raise HTTPException(404, f'there is no unit "{name}"; {suggest(name, visible(request, runtimes))}')
    caller_of(request).require_access(name)
    return runtimes[name]


def whole_number(request: Request, key: str, default: int, allowed: range) -> int:
    text = request.query_params.get(key, str(default))
    if not (text.isdecimal() and len(text) < 12 and int(text) in allowed):
        raise InputError(f"{key} must be a whole number from {allowed[0]} to {allowed[-1]}")
    return int(text)


async def json_body(request: Request, limit: int = _MAX_COMMAND_BYTES) -> dict[str, Any]:
    body = await _body(request, limit)
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    if not isinstance(parsed, dict):
        raise HTTPException(400, "the body must be a JSON object")
    if empty := [key for key, value in parsed.items() if value is None]:
        raise InputError(f"request: {empty[0]} is null; give a value or leave the key out")
    return parsed


async def _body(request: Request, limit: int) -> bytearray:
    body, announced = bytearray(), request.headers.get("content-length", "")
    too_long = HTTPException(413, f"the body is longer than the limit of {limit} bytes")
    if announced.isdecimal() and int(announced) > limit:
        raise too_long
    try:
        async with asyncio.timeout(_BODY_TIMEOUT):
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    raise too_long
    except TimeoutError:
        raise HTTPException(408, f"the body did not arrive within {_BODY_TIMEOUT:g} s") from None
    return body


MakeRoutes = Callable[[Mapping[str, UnitRuntime]], Sequence[BaseRoute]]


def routes_by_visibility(make: MakeRoutes, runtimes: Mapping[str, UnitRuntime]) -> list[BaseRoute]:
    """Return routes that cover several units at once, and show each caller only its `visible` ones.

    `make` is called once for each distinct set of visible units.
    """

    @cache
    def routes_of(*units: str) -> Sequence[BaseRoute]:
        return make({unit: runtimes[unit] for unit in units})

    def endpoint(n: int) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            route = routes_of(*visible(request, runtimes))[n]
            assert isinstance(route, Route)
            response: Response = await route.endpoint(request)
            return response

        return answer

    return [
        Route(route.path, endpoint(n), methods=route.methods)
        if isinstance(route, Route) and route.path.startswith("/api/")
        else route
        for n, route in enumerate(routes_of(*runtimes))
    ]
