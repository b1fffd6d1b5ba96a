"""Opens one HTTP listener for each address that the site files name."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from socket import getaddrinfo, socket

import structlog

from loopwright.adapters.certificates import load_certificate
from loopwright.config import InputError, Unit
from loopwright.config.site.api import Api
from loopwright.config.site.site import SiteAccess
from loopwright.config.site.tokens import load_tokens
from loopwright.runtime.standby.fleet import Elections
from loopwright.runtime.token_files import ensure_token, token_file
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.app import make_app
from loopwright.runtime.web.listener import HttpListener, bind
from loopwright.runtime.web.tls import server_context, tls_warnings


def open_listeners(
    runtimes: Sequence[UnitRuntime], cleanup: ExitStack, elections: Elections | None = None
) -> dict[HttpListener, socket]:
    """Bind the sockets, which `cleanup` closes. Units that name the same address share a listener."""
    by_address: dict[tuple[str, int], list[UnitRuntime]] = {}
    for runtime in runtimes:
        by_address.setdefault(runtime.config.site.api.address, []).append(runtime)
    listeners: dict[HttpListener, socket] = {}
    for address, sharing in by_address.items():
        tls = server_context(_common_settings(sharing))
        _require_own_port(sharing[0].config, listeners.values())
        bound = cleanup.enter_context(bind(*address))
        app = make_app(sharing, [ensure_token(runtime.config.site) for runtime in sharing], elections)
        listeners[HttpListener(app, tls)] = bound
    return listeners


def check_access(site: SiteAccess) -> list[str]:
    """Raise the InputError that the files under [api] would cause at a start, or return warnings."""
    load_tokens(token_file(site))
    server_context(site.api)
    return tls_warnings(site.api)


def _require_own_port(unit: Unit, bound: Iterable[socket]) -> None:
    """Raise InputError if another unit of this service has the port, since no restart would help."""
    host, port = unit.site.api.address
    for other in bound:
        held_host, held_port = other.getsockname()[:2]
        if held_port != port or (":" in host) != (":" in held_host):
            continue
        with suppress(OSError):  # `bind` reports a name that does not resolve
            hosts = {getaddrinfo(host, port, other.family)[0][4][0], held_host}
            if len(hosts) == 1 or hosts & {"0.0.0.0", "::"}:
                raise InputError(
                    f"{unit.path}: listen = {unit.site.api.listen} overlaps another unit's, "
                    f"{held_host}:{port}; give both the same address, or each its own port"
                )


def _common_settings(sharing: Sequence[UnitRuntime]) -> Api:
    first, *others = (runtime.config for runtime in sharing)
    api = first.site.api
    for other in others:
        if _certificate(other.site.api) != _certificate(api):
            raise InputError(
                f"{other.path}: shares {api.listen} with {first.path}, so it needs the same certificate"
            )
    for warning in tls_warnings(api):
        structlog.get_logger().warning(warning)
    return api


def _certificate(api: Api) -> object:
    return api.certificate and load_certificate(api.certificate)
