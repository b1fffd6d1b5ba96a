"""Who owns which unit, and changing that."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError, Refusal
from loopwright.config.errors import suggest
from loopwright.config.schema import Flag, Name
from loopwright.runtime.unit import Station
from loopwright.runtime.web.requests import Signed, json_body, station_of, visible

if TYPE_CHECKING:
    from loopwright.runtime.standby.leader_election import Seat


class _HandoverRequest(Signed):
    to: Name | None = None


class _DrainRequest(Signed):
    instance: Name = Field(description="the instance's name")
    drain: Flag = True


class FleetRoutes:
    def __init__(self, stations: Mapping[str, Station]) -> None:
        self._stations = stations
        self.routes = [
            Route("/api/fleet", self.fleet),
            Route("/api/fleet/drain", self.drain, methods=["POST"]),
            Route("/api/units/{unit:path}/handover", self.hand_over, methods=["POST"]),
        ]

    async def fleet(self, request: Request) -> Response:
        """One view, where this instance's units are spread over several etcd clusters or prefixes."""
        instances: dict[str, dict[str, Any]] = {}
        units: dict[str, Any] = {}
        for presence in {seat.presence: None for seat in self._seats(request)}:
            view = presence.describe()
            units |= view["units"]
            for name, instance in view["instances"].items():
                owns = {*instance["owns"], *instances.get(name, instance)["owns"]}
                instances[name] = instance | {"owns": sorted(owns)}
        return JSONResponse({"instance": presence.name, "instances": instances, "units": units})

    async def drain(self, request: Request) -> Response:
        asked = _DrainRequest.parse(await json_body(request), "request")
        seats = self._seats(request)
        names = {name for seat in seats for name in seat.presence.names}
        if asked.instance not in names:
            raise InputError(f'there is no instance "{asked.instance}"; {suggest(asked.instance, names)}')
        for seat in seats:
            if asked.instance in seat.presence.names:
                await seat.drain(asked.instance, asked.drain, asked.sender(request))
        return await self.fleet(request)

    async def hand_over(self, request: Request) -> Response:
        station = station_of(request, self._stations)
        asked = _HandoverRequest.parse(await json_body(request), "request")
        if station.seat is None:
            raise Refusal(f'"{station.name}" runs with no [standby]')
        return JSONResponse({"owner": await station.seat.hand_over(asked.to, asked.sender(request))})

    def _seats(self, request: Request) -> "list[Seat]":
        if seats := [station.seat for station in visible(request, self._stations).values() if station.seat]:
            return seats
        raise Refusal("no unit here runs with a [standby]")
