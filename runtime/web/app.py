"""The routes gathered behind the guard, with refusals turned into statuses."""

from collections.abc import Sequence

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response

from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.access import AccessControl, OriginPolicy, TokenStore
from loopwright.runtime.web.listener import STATUSES, error_response
from loopwright.runtime.web.page import PageRoutes
from loopwright.runtime.web.requests import routes_by_visibility
from loopwright.runtime.web.routes.alarms import AlarmRoutes
from loopwright.runtime.web.routes.fleet import FleetRoutes
from loopwright.runtime.web.routes.history import HistoryRoutes
from loopwright.runtime.web.routes.loops import LoopRoutes
from loopwright.runtime.web.routes.metrics import MetricsRoutes
from loopwright.runtime.web.routes.steptest import StepTestRoutes
from loopwright.runtime.web.routes.tuning import TuningRoutes
from loopwright.runtime.web.routes.units import UnitRoutes

_ROUTES = (
    LoopRoutes,
    UnitRoutes,
    AlarmRoutes,
    TuningRoutes,
    StepTestRoutes,
    HistoryRoutes,
    FleetRoutes,
    MetricsRoutes,
)


def make_app(runtimes: Sequence[UnitRuntime], tokens: Sequence[str]) -> Starlette:
    """The routes of the units that share one address. `tokens` has each one's admin token, or one for all."""
    by_name = {runtime.name: runtime for runtime in runtimes}
    admins = list(tokens) * len(runtimes) if len(tokens) == 1 else tokens
    token_stores = {
        runtime.name: TokenStore(runtime.filed.site, admin, runtime.alarms)
        for runtime, admin in zip(runtimes, admins, strict=True)
    }
    origins = OriginPolicy(runtime.filed.site.api for runtime in runtimes)
    routes = [route for group in _ROUTES for route in group(by_name).routes]
    return Starlette(
        routes=[*routes, *routes_by_visibility(lambda view: PageRoutes(view).routes, by_name)],
        middleware=[Middleware(AccessControl, token_stores=token_stores, origins=origins)],
        exception_handlers=dict.fromkeys([*STATUSES, HTTPException], _answer),
    )


async def _answer(_: Request, error: Exception) -> Response:
    return error_response(error)
