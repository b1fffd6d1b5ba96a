"""The HTTP routes of a running service, from Python. It needs only the standard library."""

import json
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

from loopwright.config import InputError, Refusal

_BAD_INPUT = (400, 404, 413, 422)


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        return None


class ServiceClient:
    """`address` is "host:port", or (host, port). A failure raises InputError or Refusal with the reason.

    The token goes to that address alone: proxies are ignored, and redirects are not followed.
    """

    def __init__(self, address: str | tuple[str, int], token: str, timeout: float = 10.0) -> None:
        if not isinstance(address, str):
            host, port = address
            address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token must be one line of ASCII text")
        self.address = address
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._timeout = timeout
        self._opener = build_opener(ProxyHandler({}), _NoRedirects)

    def get(self, path: str) -> Any:
        """The answer's JSON, or its text if it is something else."""
        return self._ask(path, None)

    def post(self, path: str, body: object) -> Any:
        try:
            data = json.dumps(body, allow_nan=False).encode()
        except ValueError:
            raise InputError("every number sent to the service must be finite") from None
        return self._ask(path, data)

    def loops(self) -> dict[str, dict[str, Any]]:
        """Each loop's pv, setpoint, output, mode, target_mode and quality."""
        loops = self.get("/api/loops")
        if not isinstance(loops, dict):
            raise Refusal(f"what answers at {self.address} is not a Loopwright service")
        return loops

    def command(self, loop: str, **changes: float | str) -> Any:
        """Change any of a loop's `setpoint`, `mode` and `output`. Returns once that is applied."""
        return self.post(f"/api/loops/{quote(loop, safe='')}", changes)

    def _ask(self, path: str, data: bytes | None) -> Any:
        request = Request(f"http://{self.address}/{path.removeprefix('/')}", data, self._headers)
        try:
            try:
                with self._opener.open(request, timeout=self._timeout) as answer:
                    return _content(answer.read())
            except HTTPError as error:
                with error:
                    content = _content(error.read())
                reason = content.get("error") if isinstance(content, dict) else None
                kind = InputError if reason and error.code in _BAD_INPUT else Refusal
                raise kind(reason or f"{self.address} answered {error.code} {error.reason}") from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            reason = getattr(cause, "strerror", None) or cause
            raise Refusal(f"the service at {self.address} cannot be reached: {reason}") from None


def _content(data: bytes) -> Any:
    try:
        return json.loads(data)
    except ValueError:
        return data.decode(errors="replace")
