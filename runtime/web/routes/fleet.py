"""Routes for standby: who owns each unit, handover, and draining an instance."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError, Refusal
from loopwright.config.errors import suggest
from loopwright.config.schema import Flag, Name
from loopwright.runtime.standby.fleet import Elections
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.requests import SignedRequest, json_body, runtime_of, visible


class _HandoverRequest(SignedRequest):
    to: Name | None = None


class _DrainRequest(SignedRequest):
    instance: Name = Field(description="the instance's name")
    drain: Flag = True


class FleetRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime], elections: Elections) -> None:
        self._runtimes, self._elections = runtimes, elections
        self.routes = [
            Route("/api/fleet", self.fleet),
            Route("/api/fleet/drain", self.drain, methods=["POST"]),
            Route("/api/units/{unit:path}/handover", self.hand_over, methods=["POST"]),
        ]

    async def fleet(self, request: Request) -> Response:
        """List instances and owners, merged if the units use several etcd clusters or prefixes."""
        instances: dict[str, dict[str, Any]] = {}
        units: dict[str, Any] = {}
        for presence in {election.presence: None for election in self._visible(request).values()}:
            view = presence.describe()
            units |= view["units"]
            for name, instance in view["instances"].items():
                owns = {*instance["owns"], *instances.get(name, instance)["owns"]}
                instances[name] = instance | {"owns": sorted(owns)}
        return JSONResponse({"instance": presence.name, "instances": instances, "units": units})

    async def drain(self, request: Request) -> Response:
        asked = _DrainRequest.parse(await json_body(request), "request")
        elections = self._visible(request).values()
        names = {name for election in elections for name in election.presence.names}
        if asked.instance not in names:
            raise InputError(f'there is no instance "{asked.instance}"; {suggest(asked.instance, names)}')
        for election in elections:
            if asked.instance in election.presence.names:
                await election.drain(asked.instance, asked.drain, asked.sender(request))
        return await self.fleet(request)

    async def hand_over(self, request: Request) -> Response:
        runtime = runtime_of(request, self._runtimes)
        asked = _HandoverRequest.parse(await json_body(request), "request")
        if (election := self._elections.get(runtime)) is None:
            raise Refusal(f'"{runtime.name}" has no standby to hand over to: it runs without [standby]')
        return JSONResponse({"owner": await election.hand_over(asked.to, asked.sender(request))})

    def _visible(self, request: Request) -> Elections:
        runtimes = visible(request, self._runtimes).values()
        if elections := {each: self._elections[each] for each in runtimes if each in self._elections}:
            return elections
        raise Refusal("no unit here runs with a [standby]")
