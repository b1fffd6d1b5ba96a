"""Routes that read, preview, apply and undo a tuning, and reload the files."""

import asyncio
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError, Refusal, Tuning
from loopwright.config.files import parse_toml
from loopwright.config.limits import MAX_FILE_BYTES
from loopwright.config.schema import Name
from loopwright.runtime.state.store import AuditEntry, StorageError
from loopwright.runtime.threads import in_background
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.requests import SignedRequest, json_body, runtime_of


class _Change(SignedRequest):
    replaces: Name | None = None  # the revision that the caller saw in force


class _Proposal(_Change):
    tuning: Tuning = Field(description="the tuning, laid out as in its file")


class _Undo(NamedTuple):
    entry: AuditEntry
    tuning: Tuning


class TuningRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self._changing = {unit: asyncio.Lock() for unit in runtimes}
        self.routes = [
            Route("/api/units/{unit:path}/tuning", self.tuning),
            Route("/api/units/{unit:path}/tuning", self.retune, methods=["POST"]),
            Route("/api/units/{unit:path}/tuning/preview", self.preview, methods=["POST"]),
            Route("/api/units/{unit:path}/tuning/undo", self.undo, methods=["POST"]),
            Route("/api/units/{unit:path}/reload", self.reload, methods=["POST"]),
        ]

    async def tuning(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        running, undo = runtime.scanner.unit.tuning, None
        with suppress(StorageError):  # the tuning can be shown without the disk
            if last := await _last_change(runtime, running):
                undo = {"time": last.entry.time, "who": last.entry.who}
        return JSONResponse({"tuning": running.to_dict(), "revision": _revision(running), "undo": undo})

    async def preview(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = await _proposal(request, runtime)
        preview, unit = runtime.options.design_services.preview, runtime.scanner.unit
        if preview is None:
            raise Refusal("tuning previews are not available in this service")
        return JSONResponse({**await preview(unit, asked.tuning), "revision": _revision(unit.tuning)})

    async def retune(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = await _proposal(request, runtime)
        async with self._changing[runtime.name]:
            await _require_same_revision(runtime, asked)
            return await _apply(runtime, asked.tuning, asked.sender(request))

    async def undo(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = _Change.parse(await json_body(request), "request")
        async with self._changing[runtime.name]:
            await _require_same_revision(runtime, asked)
            last = await _last_change(runtime, runtime.scanner.unit.tuning)
            if last is None:
                raise Refusal("there is no retune to undo: the tuning in force did not come from a retune")
            return await _apply(runtime, last.tuning, asked.sender(request))

    async def reload(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = SignedRequest.parse(await json_body(request), "request")
        async with self._changing[runtime.name]:
            await runtime.reload(asked.sender(request))
        return JSONResponse({"warnings": runtime.config.warnings})


def _revision(tuning: Tuning) -> str:
    return hashlib.sha256(tuning.model_dump_json().encode()).hexdigest()[:16]


async def _proposal(request: Request, runtime: UnitRuntime) -> _Proposal:
    """Parse a proposed tuning. That delays scans even from a thread, so its size is limited by unit."""
    limit = min(2**18 + 2**10 * len(runtime.scanner.unit.loops) ** 2, MAX_FILE_BYTES)
    body = await json_body(request, limit)
    return await in_background(lambda: _Proposal.parse(body, "request"))


async def _require_same_revision(runtime: UnitRuntime, asked: _Change) -> None:
    runtime.authority.check()
    running = runtime.scanner.unit.tuning
    if asked.replaces not in (None, _revision(running)):
        last = await _last_change(runtime, running)
        by = f" by {last.entry.who}" if last else ""
        raise Refusal(f"the tuning has been changed{by} since you read it; review it and try again")


async def _apply(runtime: UnitRuntime, tuning: Tuning, who: str) -> Response:
    """Retune. The same tuning again is no change, so that a repeated request does not use up the undo."""
    changed = tuning != runtime.scanner.unit.tuning
    if changed:
        await runtime.retune(tuning, who)
    outcome = {"changed": changed, "revision": _revision(runtime.scanner.unit.tuning)}
    return JSONResponse({"durable": True, "warning": runtime.config.unverified, **outcome})


async def _last_change(runtime: UnitRuntime, running: Tuning) -> _Undo | None:
    """Return the retune that an undo reverses, or None if the files have changed the tuning or loops."""
    entry = await runtime.state_writer.last("tuning")
    if entry is None:
        return None
    try:
        old, new = await in_background(lambda: (_parse(entry.old), _parse(entry.new)))
    except InputError:
        return None
    return _Undo(entry, old) if new == running and old.pairing == running.pairing else None


@lru_cache(maxsize=16)
def _parse(text: str) -> Tuning:
    return Tuning.parse(parse_toml(text, "audit trail"), "audit trail")
