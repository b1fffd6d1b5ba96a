"""What the routes share: finding the unit, reading a request, and knowing who sent it."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field
from starlette.exceptions import HTTPException
from starlette.requests import Request

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.config.schema import Name, Table
from loopwright.runtime.station import Station


class Signed(Table):
    by: Annotated[Name, Field(max_length=100)] | None = None

    def sender(self, request: Request) -> str:
        """The name is the caller's own word; the address is ours."""
        address = request.client.host if request.client else "an unknown address"
        return f"{self.by or 'api'} at {address}"


def station_of(request: Request, stations: Mapping[str, Station]) -> Station:
    name = request.path_params["unit"]
    if name not in stations:
        raise HTTPException(404, f'there is no unit "{name}"; {suggest(name, stations)}')
    return stations[name]


def whole_number(request: Request, key: str, default: int, allowed: range) -> int:
    text = request.query_params.get(key, str(default))
    if not (text.isdecimal() and len(text) < 12 and int(text) in allowed):
        raise InputError(f"{key} must be a whole number from {allowed[0]} to {allowed[-1]}")
    return int(text)


async def json_body(request: Request, limit: int) -> dict[str, Any]:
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
