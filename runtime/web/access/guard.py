"""What every request passes before its route: whose page it is from, its token, its turn and its role."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from loopwright.runtime.web.access.callers import LOOPS, Caller, role_needed
from loopwright.runtime.web.access.keyring import Grant, Keyring
from loopwright.runtime.web.access.origins import Origins
from loopwright.runtime.web.connections import connection_of, while_connected
from loopwright.runtime.web.errors import error_response
from loopwright.runtime.web.rate_limits import (
    COMMAND_BURST,
    COMMAND_RATE,
    PUBLIC_SHARE,
    TOKEN_SHARE,
    Bucket,
    Lane,
)

_EVERY_ANSWER = {"X-Frame-Options": "DENY", "X-Content-Type-Options": "nosniff"}
_API_ANSWER = {**_EVERY_ANSWER, "Cache-Control": "no-store"}
_LONGEST_REFRESH = 1.0  # seconds


class Guard:
    """Lanes go by token and not by address, so a wrong token never slows a right one on the same machine."""

    def __init__(self, app: ASGIApp, keyrings: Mapping[str, Keyring], origins: Origins) -> None:
        self._app, self._keyrings, self._origins = app, keyrings, origins
        self._public_lanes: dict[str, Lane] = defaultdict(lambda: Lane(PUBLIC_SHARE))
        self._page_lane = Lane(TOKEN_SHARE)  # the page's files come by the dozen
        self._token_lanes: dict[tuple[str, str], Lane] = defaultdict(lambda: Lane(TOKEN_SHARE))
        self._commands: dict[str, Bucket] = defaultdict(lambda: Bucket(COMMAND_RATE, COMMAND_BURST))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        under_api = scope["path"].startswith("/api")
        try:
            async with while_connected(scope):
                app, lane = await self._admit(scope, under_api)
        except TimeoutError:
            return
        await lane.charged(app(scope, receive, _adding(_API_ANSWER if under_api else _EVERY_ANSWER, send)))

    async def _admit(self, scope: Scope, under_api: bool) -> tuple[ASGIApp, Lane]:
        """The routes or else the refusal, once it is their turn in the lane that pays for them."""
        app = self._app
        try:
            lane = await self._admit_caller(scope) if under_api else self._admit_anyone(scope)
        except HTTPException as error:
            app, lane = error_response(error), self._public_lanes["refused"]
        await lane.turn()
        return app, lane

    def _admit_anyone(self, scope: Scope) -> Lane:
        path = scope["path"]
        if path != "/healthz":  # it tells nothing, and balancers ask under names of their own
            self._origins.require_our_host(Headers(scope=scope))
        return self._public_lanes[path] if path in ("/healthz", "/metrics") else self._page_lane

    async def _admit_caller(self, scope: Scope) -> Lane:
        headers, method, path = Headers(scope=scope), scope["method"], scope["path"]
        self._origins.require_our_host(headers)
        self._origins.require_our_page(headers)
        scope["auth"] = caller = Caller(await self._grants(headers), role_needed(method, path))
        name = caller.grant.name
        if connection := connection_of(scope):
            connection.vouch(name)
        caller.require_role()
        if method not in ("GET", "HEAD"):
            self._admit_command(caller, path)
        return self._token_lanes[name, caller.needs]

    def _admit_command(self, caller: Caller, path: str) -> None:
        caller.hasty = not self._commands[caller.grant.name].take(1)
        if not path.startswith(LOOPS):  # that route decides, since going to manual is always taken
            caller.require_calm()
        if not path.startswith((LOOPS, "/api/units/", "/api/page/")):  # it names no unit, so it may touch any
            for unit in self._keyrings:
                caller.enter(unit)

    async def _grants(self, headers: Headers) -> dict[str, Grant]:
        scheme, _, token = headers.get("authorization", "").encode("latin-1").partition(b" ")
        token = token.strip()
        if scheme.lower() == b"bearer" and token:
            await self._refresh(everywhere=False)
            if grants := self._match(token):
                return grants
            await self._public_lanes["unknown"].turn()
            await self._refresh(everywhere=True)  # it may have been added a moment ago
            if grants := self._match(token):
                return grants
        reason = "the token is wrong or revoked; send" if token else "send"
        raise HTTPException(
            401, f"{reason} the header Authorization: Bearer TOKEN", {"WWW-Authenticate": "Bearer"}
        )

    async def _refresh(self, *, everywhere: bool) -> None:
        """On a hung disk each unit's keyring takes its time, and going to manual must not wait for all."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_REFRESH):
                for keyring in self._keyrings.values():
                    if everywhere or keyring.stale:
                        await keyring.refresh()

    def _match(self, token: bytes) -> dict[str, Grant]:
        return {unit: grant for unit, keyring in self._keyrings.items() if (grant := keyring.match(token))}


def _adding(defaults: Mapping[str, str], send: Send) -> Send:
    async def send_with_defaults(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in defaults.items():
                headers.setdefault(name, value)
        await send(message)

    return send_with_defaults
