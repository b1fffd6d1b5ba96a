"""The ASGI application: all routes behind access control, with exceptions turned into HTTP statuses."""

from collections.abc import Sequence

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from loopwright.config import InputError, Refusal
from loopwright.runtime.standby.fleet import Elections
from loopwright.runtime.state.store import InDoubt
from loopwright.runtime.state.write_authority import NotOwner
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.access import AccessControl, OriginPolicy, TokenStore
from loopwright.runtime.web.listener import error_response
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

_ROUTES = (LoopRoutes, UnitRoutes, AlarmRoutes, TuningRoutes, StepTestRoutes, HistoryRoutes, MetricsRoutes)
_STATUSES: dict[type[Exception], int] = {InputError: 422, InDoubt: 503, Refusal: 409, ClientDisconnect: 400}


def make_app(
    runtimes: Sequence[UnitRuntime], tokens: Sequence[str], elections: Elections | None = None
) -> Starlette:
    """Return the application for the units that share one address.

    `tokens` has each unit's admin token, or one for all. `elections` has those of the units with a standby.
    """
    by_name = {runtime.name: runtime for runtime in runtimes}
    admins = list(tokens) * len(runtimes) if len(tokens) == 1 else tokens
    token_stores = {
        runtime.name: TokenStore(runtime.config.site, admin, runtime.alarms)
        for runtime, admin in zip(runtimes, admins, strict=True)
    }
    origins = OriginPolicy(runtime.config.site.api for runtime in runtimes)
    routes = [route for group in _ROUTES for route in group(by_name).routes]
    routes += FleetRoutes(by_name, elections or {}).routes
    return Starlette(
        routes=[*routes, *routes_by_visibility(lambda view: PageRoutes(view).routes, by_name)],
        middleware=[Middleware(AccessControl, token_stores=token_stores, origins=origins)],
        exception_handlers=dict.fromkeys([*_STATUSES, HTTPException], _handle_error),
    )


async def _handle_error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return error_response(error)
    status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
    owner = {"owner": error.owner} if isinstance(error, NotOwner) else {}
    return error_response(HTTPException(status, str(error)), **owner)
