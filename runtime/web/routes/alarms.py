"""Routes that list a unit's alarms and acknowledge them."""

import time
from collections.abc import Iterable, Mapping

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config.errors import Problem
from loopwright.config.schema import Flag, Name, Number, Raw
from loopwright.runtime.alarms import Alarm
from loopwright.runtime.state.store import AuditEntry
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.requests import SignedRequest, json_body, runtime_of

_MAX_AUDIT_ENTRIES = 50  # for one request; a flood of alarms is audited as a count


class _Acknowledgement(SignedRequest):
    all: Flag = False
    kind: Name | None = None
    subject: Name | None = None
    since: Number | None = None  # of the newest alarm that the caller has seen

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        named = [key for key in ("kind", "subject") if key in raw]
        if len(named) != (0 if raw.get("all") else 2):
            yield Problem((), 'give either "kind" and "subject", or "all": true')

    def choose(self, listed: list[Alarm]) -> list[Alarm]:
        named = [
            each for each in listed if self.all or (each.kind, each.subject) == (self.kind, self.subject)
        ]
        seen = [each for each in named if self.since is None or each.since <= self.since]
        if not (self.all or named):
            raise HTTPException(404, f'no alarm "{self.kind}" of "{self.subject}" is listed')
        if not (self.all or seen):
            raise HTTPException(409, "the alarm has been raised again since you saw it; review it first")
        return seen


class AlarmRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self.routes = [
            Route("/api/units/{unit:path}/alarms", self.alarms),
            Route("/api/units/{unit:path}/alarms/acknowledge", self.acknowledge, methods=["POST"]),
        ]

    async def alarms(self, request: Request) -> Response:
        return JSONResponse({"alarms": list(map(vars, runtime_of(request, self._runtimes).alarms.listed))})

    async def acknowledge(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = _Acknowledgement.parse(await json_body(request), "request")
        board, who = runtime.alarms, asked.sender(request)
        chosen = asked.choose(board.listed)
        done = [alarm for each in chosen if (alarm := board.acknowledge(each.kind, each.subject, who))]
        notes = [(alarm.subject, f"{alarm.kind}: {alarm.message}") for alarm in done[:_MAX_AUDIT_ENTRIES]]
        if len(done) > _MAX_AUDIT_ENTRIES:
            notes.append((runtime.name, f"{len(done) - _MAX_AUDIT_ENTRIES} more alarms"))
        runtime.state_writer.note(
            *(AuditEntry(time.time(), who, subject, "acknowledged", None, text) for subject, text in notes)
        )
        durable = not done or await runtime.commands.checkpoint()
        return JSONResponse({"acknowledged": list(map(vars, done)), "durable": durable})
