"""Routes for trends, CSV export and loop health."""

import math
import time
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import BaseRoute, Route

from loopwright.config import InputError
from loopwright.runtime.history import HistoryError
from loopwright.runtime.history.export import export
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.trend import as_json, trend
from loopwright.runtime.threads import in_background
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.requests import runtime_of, whole_number

_LATEST = 1e11  # Unix time: above any real date, but below a time given in milliseconds
_HOUR = 3600.0


class HistoryRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self.routes: list[BaseRoute] = [
            Route("/api/units/{unit:path}/trend", self.trend),
            Route("/api/units/{unit:path}/history.csv", self.export),
            Route("/api/units/{unit:path}/health", self.health),
        ]

    async def trend(self, request: Request) -> Response:
        historian = runtime_of(request, self._runtimes).historian
        if (loop := request.query_params.get("loop")) is None:
            raise InputError("loop is missing; give the name of a loop")
        start, end = _span(request, _HOUR)
        points = whole_number(request, "points", 600, range(2, 5001))
        unstored, running = historian.unstored(), list(historian.unit.loops)

        def answer(path: Path | None) -> str:
            return as_json(trend(path, loop, start, end, points, unstored, running))

        try:
            text = await historian.read(lambda: answer(historian.path))
        except HistoryError:  # serve what is in memory; an alarm reports the failure of the file
            text = await in_background(lambda: answer(None))
        return Response(text, media_type="application/json")

    async def export(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        historian, loops = runtime.historian, request.query_params.getlist("loop")
        (start, end), every = _span(request, None), _number(request, "every") or 0.0
        unstored = historian.unstored()
        reader = await historian.read(
            lambda: HistoryReader(historian.path, start, end, lambda each: each.level_for(every), unstored)
        )
        reader.require(loops, list(historian.unit.loops))
        pieces = export(reader, loops)

        async def stream() -> AsyncIterator[str]:
            # If the caller leaves, the file closes with the last reference to the reader.
            while piece := await historian.read(lambda: next(pieces, "")):
                yield piece
            await historian.read(reader.close)

        saved_as = f"attachment; filename*=UTF-8''{quote(runtime.name, safe='')}.csv"
        return StreamingResponse(stream(), media_type="text/csv", headers={"Content-Disposition": saved_as})

    async def health(self, request: Request) -> Response:
        historian = runtime_of(request, self._runtimes).historian
        historian.unstored()  # refuses if there is no history
        return JSONResponse(await historian.health_monitor.assess_health(*_span(request, _HOUR)))


def _span(request: Request, default_span: float | None) -> tuple[float, float]:
    """Return the start and end in Unix time. Without start or last: `default_span` seconds, or all."""
    start, end, last = (_number(request, key) for key in ("start", "end", "last"))
    if start is not None and last is not None:
        raise InputError("give start or last, not both")
    if end is None:
        end = time.time() if default_span or last is not None else _LATEST
    if start is None:
        start = end - (last if last is not None else default_span or end)
    if end - start < 1e-3:
        raise InputError('the time span is empty: "start" must be before "end", and "last" must be above 0')
    return start, end


def _number(request: Request, key: str) -> float | None:
    if not (text := request.query_params.get(key)):
        return None
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= _LATEST:
        raise InputError(f"{key} must be a number of seconds, from 0 to {_LATEST:.0e}")
    return number
