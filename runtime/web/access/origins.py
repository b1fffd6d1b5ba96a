"""Keeps other sites' pages out. A browser lets any of them send requests to any address."""

import ipaddress
from collections.abc import Iterable

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from loopwright.config.errors import value_text
from loopwright.config.site.api import Api, host_of


class Origins:
    def __init__(self, settings: Iterable[Api]) -> None:
        self._names: set[str] = set()
        self._proxies: set[str] = set()
        for api in settings:
            self._names.update(api.names)
            self._proxies.update(api.hosts, [api.advertise.partition("://")[2]] if api.advertise else [])

    def require_our_host(self, headers: Headers) -> None:
        """Against DNS rebinding, where a page points its own name at our address. That takes a name."""
        authority = headers.get("host", "localhost")  # no browser leaves it out
        host = host_of(authority)
        if host is None or not (host in self._names or _is_numeric(host)):
            advice = "if that is one of its names, add it to hosts under [api]"
            raise HTTPException(403, f"this service does not answer to {value_text(authority)}; {advice}")

    def require_our_page(self, headers: Headers) -> None:
        """Programs send neither of these headers. Another port of the same host is another site."""
        origin = headers.get("origin")
        if origin is None:
            ours = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        else:
            scheme, _, authority = origin.lower().partition("://")
            known = authority == headers.get("host", "").lower() or authority in self._proxies
            ours = known and scheme in ("http", "https")
        if not ours:
            advice = "if that is a proxy for this service, add it to hosts under [api]"
            source = value_text(origin) if origin else "another site"
            raise HTTPException(403, f"a page from {source} may not use this service; {advice}")


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
