"""Routes that start a step test, collect its record, and abort it."""

from collections.abc import Mapping

from pydantic import Field
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config.schema import Flag
from loopwright.config.steptest import StepPlan
from loopwright.runtime.control.arrays import finite_or_none
from loopwright.runtime.scan.steptest import StepTest
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.requests import SignedRequest, json_body, runtime_of, whole_number

_MAX_PLAN_BYTES = 2**20  # bytes


class _PlanRequest(SignedRequest):
    plan: StepPlan = Field(description="the plan")
    start: Flag = False


class StepTestRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._runtimes = runtimes
        self.routes = [
            Route("/api/units/{unit:path}/steptest", self.plan, methods=["POST"]),
            Route("/api/units/{unit:path}/steptest", self.progress),
            Route("/api/units/{unit:path}/steptest/abort", self.abort, methods=["POST"]),
        ]

    async def plan(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = _PlanRequest.parse(await json_body(request, _MAX_PLAN_BYTES), "request")
        test = runtime.scanner.plan_steptest(asked.plan)
        if asked.start:
            runtime.commands.start_steptest(test, asked.sender(request))
        controller = runtime.scanner.controller
        in_auto = [name for name, intent in controller.intents().items() if intent.auto]
        bands = {name: finite_or_none(band) for name, band in test.bands.items()}
        plan = {"origins": test.origins, "bands": bands, "duration": test.duration, "columns": test.columns}
        return JSONResponse({**plan, "in_auto": in_auto})

    async def progress(self, request: Request) -> Response:
        test = self._test(request)
        rows = test.collect(whole_number(request, "after", test.first_row, range(10**10)))
        outcome = {"aborted": test.aborted, "unrestored": test.unrestored}
        return JSONResponse({"stage": test.stage, "elapsed": test.elapsed, **outcome, "rows": rows})

    async def abort(self, request: Request) -> Response:
        asked = SignedRequest.parse(await json_body(request, _MAX_PLAN_BYTES), "request")
        test = self._test(request)
        test.abort(f"stopped by {asked.sender(request)}")
        return JSONResponse({"stage": test.stage})

    def _test(self, request: Request) -> StepTest:
        if test := runtime_of(request, self._runtimes).scanner.steptest:
            return test
        raise HTTPException(404, "no step test has been started")
