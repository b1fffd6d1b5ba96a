"""Refusals as HTTP answers."""

import json

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from loopwright.config import InputError, Refusal
from loopwright.runtime.state.store import InDoubt
from loopwright.runtime.state.write_authority import NotOwner

STATUSES: dict[type[Exception], int] = {InputError: 422, InDoubt: 503, Refusal: 409, ClientDisconnect: 400}


def error_response(error: Exception) -> Response:
    body: dict[str, str | None]
    if isinstance(error, HTTPException):
        body, status, headers = {"error": error.detail}, error.status_code, error.headers
    else:
        status = next(status for kind, status in STATUSES.items() if isinstance(error, kind))
        body, headers = {"error": str(error)}, None
    if isinstance(error, NotOwner):
        body["owner"] = error.owner
    # json.dumps escapes what UTF-8 cannot encode, such as half a surrogate pair quoted from the request.
    return Response(json.dumps(body), status, headers, media_type="application/json")
