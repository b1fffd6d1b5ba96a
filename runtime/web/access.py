"""Access control: every request is checked for its origin, its token, its role and its rate.

`AccessControl` is the middleware that applies the checks. docs/explanation/security.md explains them.
"""

import asyncio
import hmac
import ipaddress
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from loopwright.config import InputError
from loopwright.config.errors import ResourceError, value_text
from loopwright.config.site.api import Api, host_of
from loopwright.config.site.site import SiteAccess
from loopwright.config.site.tokens import ADMIN, ROLES, Role, digest, load_tokens
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.threads import in_background
from loopwright.runtime.token_files import token_file
from loopwright.runtime.web.listener import connection_of, error_response, while_connected
from loopwright.runtime.web.rate_limits import RequestQueue, TokenBucket, now

COMMAND_RATE, COMMAND_BURST = 100.0, 2000.0  # commands for each token: per second, and in one burst
TOKEN_SHARE, PUBLIC_SHARE = 0.25, 0.05  # fractions of the event loop's time, for each request queue

_RECHECK_AFTER = 1.0  # seconds after which the token file is checked for changes
_READ_TIMEOUT = 0.2  # seconds that a request waits for that check
_LOOPS = "/api/loops/"
_HEADERS = {"X-Frame-Options": "DENY", "X-Content-Type-Options": "nosniff"}
_API_HEADERS = {**_HEADERS, "Cache-Control": "no-store"}
_REFRESH_TIMEOUT = 1.0  # seconds that a request waits for the token files of all units


class Grant(NamedTuple):
    """A token's name, and its role in one unit."""

    name: str
    role: Role

    def allows(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


class TokenStore:
    """One unit's valid tokens. It follows the token file, and keeps the last good one if that fails."""

    def __init__(self, site: SiteAccess, admin: str, alarms: AlarmBoard) -> None:
        self._unit, self._path, self._alarms = site.name, token_file(site), alarms
        self._admin = digest(admin.encode()), Grant(ADMIN, "engineer")
        self._version: object = None
        self._grants: list[tuple[str, Grant]] = []
        self._fault: InputError | None = None
        self._read()
        if self._fault:
            raise self._fault
        self._read_at = -inf
        self._reading: asyncio.Future[None] | None = None

    def match(self, token: bytes) -> Grant | None:
        """Look a token up, in constant time. An admin token that is also named gets its named role."""
        offered = digest(token)
        found = [grant for known, grant in self._grants if hmac.compare_digest(offered, known)]
        return found[-1] if found else None

    @property
    def stale(self) -> bool:
        return self._reading is not None or now() - self._read_at > _RECHECK_AFTER

    async def refresh(self) -> None:
        """Read the file again if it has changed. A hung disk delays only the first requests, briefly."""
        if self._reading is None:
            self._reading, self._read_at = in_background(self._read), now()
            self._reading.add_done_callback(self._after_read)
        if (left := self._read_at + _READ_TIMEOUT - now()) > 0:
            await asyncio.wait([self._reading], timeout=left)

    def _after_read(self, _: asyncio.Future[None]) -> None:
        self._reading = None
        message = f"the token file cannot be used, so the earlier tokens stay valid: {self._fault}"
        self._alarms.set("tokens", self._unit, message if self._fault else None)

    def _read(self) -> None:
        version: object = object()  # differs from every earlier version
        with suppress(OSError):
            status = self._path.stat()
            version = status.st_ino, status.st_size, status.st_ctime_ns
        if version == self._version:
            return
        self._version = version
        try:
            named = [each for each in load_tokens(self._path) if each.is_valid_for(self._unit)]
        except InputError as error:
            self._fault = error
            if isinstance(error, ResourceError):
                self._version = None  # the same file may be readable at the next check
        else:
            self._grants = [self._admin, *((each.sha256, Grant(each.name, each.role)) for each in named)]
            self._fault = None


class OriginPolicy:
    """Rejects requests from other sites' pages, which a browser will send to any address."""

    def __init__(self, settings: Iterable[Api]) -> None:
        self._names: set[str] = set()
        self._proxies: set[str] = set()
        for api in settings:
            self._names.update(api.names)
            self._proxies.update(api.hosts, [api.advertise.partition("://")[2]] if api.advertise else [])

    def require_known_host(self, headers: Headers) -> None:
        """Prevent DNS rebinding, in which a page points its own host name at this service's address."""
        authority = headers.get("host", "localhost")  # no browser leaves it out
        host = host_of(authority)
        if host is None or not (host in self._names or _is_numeric(host)):
            advice = "if it is a name of this service, add it to hosts under [api]"
            raise HTTPException(403, f"the host name {value_text(authority)} is not allowed; {advice}")

    def require_same_origin(self, headers: Headers) -> None:
        """Prevent cross-site requests. Only browsers send these headers. Another port is another site."""
        origin = headers.get("origin")
        if origin is None:
            ours = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        else:
            scheme, _, authority = origin.lower().partition("://")
            known = authority == headers.get("host", "").lower() or authority in self._proxies
            ours = known and scheme in ("http", "https")
        if not ours:
            advice = "if that is a proxy for this service, add it to hosts under [api]"
            source = value_text(origin) if origin else "another site"
            raise HTTPException(403, f"a page from {source} may not use this service; {advice}")


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def role_needed(method: str, path: str) -> Role:
    """Return the least role for a request. It goes by rule, so that no new route is left open."""
    reads = method in ("GET", "HEAD")
    if path.startswith(_LOOPS):
        return "viewer" if reads else "operator"
    if reads:
        return "engineer" if path.endswith("/steptest") else "viewer"  # reading its rows consumes them
    return "operator" if path.endswith(("/alarms/acknowledge", "/steptest/abort")) else "engineer"


@dataclass
class Caller:
    """A request's sender: its token's grants by unit, and whether it has exceeded its command rate."""

    grants: Mapping[str, Grant]
    needs: Role
    over_rate: bool = False
    unit: str | None = None  # the one that the request is about, once its route has found it

    @property
    def grant(self) -> Grant:
        """The grant for the request's unit, or else the one with the highest role."""
        if self.unit is not None:
            return self.grants[self.unit]
        return max(self.grants.values(), key=lambda grant: ROLES.index(grant.role))

    def require_access(self, unit: str) -> None:
        """Raise 403 unless the caller may make this request of that unit."""
        if unit not in self.grants:
            raise HTTPException(403, f'the token "{self.grant.name}" is not valid for the unit "{unit}"')
        self.unit = unit
        self.require_role()

    def require_role(self) -> None:
        if not self.grant.allows(self.needs):
            name, role = self.grant
            raise HTTPException(403, f'this needs the role {self.needs}, and the token "{name}" has {role}')

    def require_within_rate(self) -> None:
        if self.over_rate:
            reason = (
                f'the token "{self.grant.name}" sends commands too fast; wait a second and try again. '
                "A change to manual, or a manual output, is still accepted"
            )
            raise HTTPException(429, reason, {"Retry-After": "1"})


def caller_of(request: Request) -> Caller:
    """Return the sender of a request under /api."""
    caller: Caller = request.scope["auth"]
    return caller


class AccessControl:
    """ASGI middleware. Requests queue by token, not by address, so a bad token never slows a good one."""

    def __init__(self, app: ASGIApp, token_stores: Mapping[str, TokenStore], origins: OriginPolicy) -> None:
        self._app, self._tokens, self._origins = app, token_stores, origins
        self._public_queues: dict[str, RequestQueue] = defaultdict(lambda: RequestQueue(PUBLIC_SHARE))
        self._page_queue = RequestQueue(TOKEN_SHARE)  # the page's files come by the dozen
        self._token_queues = defaultdict[tuple[str, str], RequestQueue](lambda: RequestQueue(TOKEN_SHARE))
        self._commands: dict[str, TokenBucket] = defaultdict(lambda: TokenBucket(COMMAND_RATE, COMMAND_BURST))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        under_api = scope["path"].startswith("/api")
        try:
            async with while_connected(scope):
                app, queue = await self._admit(scope, under_api)
        except TimeoutError:
            return
        await queue.charged(app(scope, receive, _with_headers(_API_HEADERS if under_api else _HEADERS, send)))

    async def _admit(self, scope: Scope, under_api: bool) -> tuple[ASGIApp, RequestQueue]:
        """Wait for the request's turn. Return the app or the error reply, and the queue to charge."""
        app = self._app
        try:
            queue = await self._admit_caller(scope) if under_api else self._admit_anyone(scope)
        except HTTPException as error:
            app, queue = error_response(error), self._public_queues["refused"]
        await queue.turn()
        return app, queue

    def _admit_anyone(self, scope: Scope) -> RequestQueue:
        path = scope["path"]
        if path != "/healthz":  # it reveals nothing, and load balancers use host names of their own
            self._origins.require_known_host(Headers(scope=scope))
        return self._public_queues[path] if path in ("/healthz", "/metrics") else self._page_queue

    async def _admit_caller(self, scope: Scope) -> RequestQueue:
        headers, method, path = Headers(scope=scope), scope["method"], scope["path"]
        self._origins.require_known_host(headers)
        self._origins.require_same_origin(headers)
        scope["auth"] = caller = Caller(await self._grants(headers), role_needed(method, path))
        name = caller.grant.name
        if connection := connection_of(scope):
            connection.authenticate(name)
        caller.require_role()
        if method not in ("GET", "HEAD"):
            self._admit_command(caller, path)
        return self._token_queues[name, caller.needs]

    def _admit_command(self, caller: Caller, path: str) -> None:
        caller.over_rate = not self._commands[caller.grant.name].take(1)
        if not path.startswith(_LOOPS):  # that route decides, since manual mode is always accepted
            caller.require_within_rate()
        if not path.startswith((_LOOPS, "/api/units/", "/api/page/")):  # it may affect every unit
            for unit in self._tokens:
                caller.require_access(unit)

    async def _grants(self, headers: Headers) -> dict[str, Grant]:
        scheme, _, token = headers.get("authorization", "").encode("latin-1").partition(b" ")
        token = token.strip()
        if scheme.lower() == b"bearer" and token:
            await self._refresh(everywhere=False)
            if grants := self._match(token):
                return grants
            await self._public_queues["unknown"].turn()
            await self._refresh(everywhere=True)  # it may have been added a moment ago
            if grants := self._match(token):
                return grants
        reason = "the token is wrong or revoked; send" if token else "send"
        raise HTTPException(
            401, f"{reason} the header Authorization: Bearer TOKEN", {"WWW-Authenticate": "Bearer"}
        )

    async def _refresh(self, *, everywhere: bool) -> None:
        """Refresh the tokens within one timeout: on a hung disk, manual must not wait for every unit."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_REFRESH_TIMEOUT):
                for store in self._tokens.values():
                    if everywhere or store.stale:
                        await store.refresh()

    def _match(self, token: bytes) -> dict[str, Grant]:
        return {unit: grant for unit, store in self._tokens.items() if (grant := store.match(token))}


def _with_headers(defaults: Mapping[str, str], send: Send) -> Send:
    async def send_with_defaults(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in defaults.items():
                headers.setdefault(name, value)
        await send(message)

    return send_with_defaults
