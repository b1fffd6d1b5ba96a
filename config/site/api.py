"""The [api] table of a site file: the address, the TLS settings and the URLs of the HTTP API."""

import platform
import re
from collections.abc import Iterable
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

from loopwright.config.errors import InputError, Problem
from loopwright.config.schema import (
    Flag,
    Name,
    Raw,
    RelativePath,
    SocketAddress,
    Table,
    both_or_neither,
    host_and_port,
    is_loopback,
)

_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_AUTHORITY = re.compile(r"(?P<host>[\w.-]{1,253}|\[[0-9a-f:.]{2,45}\])(:(?P<port>\d{1,5}))?", re.ASCII)


def host_of(authority: str) -> str | None:
    """Return the host of "host" or "host:port" in lower case, or None if the text is neither."""
    parts = _AUTHORITY.fullmatch(authority.lower())
    if parts is None or not 0 < int(parts["port"] or 1) < 2**16:
        return None
    return parts["host"].strip("[]").removesuffix(".")


def service_url(text: str) -> str:
    """Normalise a service's URL, or raise a ValueError. It may not have a path.

    >>> service_url("HTTPS://Gateway:8750/")
    'https://gateway:8750'
    """
    scheme, _, authority = text.lower().removesuffix("/").partition("://")
    if scheme not in ("http", "https") or not host_of(authority):
        raise ValueError('must be a URL with no path, such as "https://gateway:8750"')
    return f"{scheme}://{authority}"


def _authority(text: str) -> str:
    if not host_of(text):
        raise ValueError('must be a host name in ASCII, such as "gateway" or "gateway.example:8443"')
    return text.lower()


class Api(Table):
    """Where the operator page and the HTTP API are served, and who may use them.

    A change to these keys, or to the certificate, needs a restart.
    """

    listen: SocketAddress = "127.0.0.1:8750"
    """The address and port to serve on. Any address but loopback needs TLS (``certificate`` and
    ``private_key``), or ``allow_plain_http``.
    """
    advertise: Annotated[Name, AfterValidator(service_url)] | None = None
    """The URL by which others reach this instance, such as ``"https://gateway:8750"``. A standby gives the
    owner's URL to callers. The default is built from ``listen``, with the machine's name in place of
    ``0.0.0.0`` or ``::``.
    """
    hosts: tuple[Annotated[Name, AfterValidator(_authority)], ...] = ()
    """Further host names by which callers reach the service, such as a DNS alias, or a proxy with its port.
    Numeric addresses, ``localhost`` and the hosts in ``listen`` and ``advertise`` are always accepted. So is
    the machine's name, unless the service listens on loopback. A request to any other name gets HTTP 403.
    """
    certificate: RelativePath | None = None
    """The service's TLS certificate, in PEM or DER. Together with ``private_key``, it turns TLS on. A PEM
    certificate may be followed by its issuers.
    """
    private_key: RelativePath | None = None
    """The private key of ``certificate``, in PEM or DER, with no passphrase."""
    ca: RelativePath | None = None
    """The certificates that ``loopwright ctl`` trusts. The default is ``certificate`` itself. With several
    instances, put all their certificates, or their issuer's, in one PEM file.
    """
    allow_plain_http: Flag = False
    """Allow HTTP without TLS on an address other than loopback, as behind a proxy that provides the TLS.
    Tokens then travel unencrypted.
    """
    tokens: RelativePath | None = None
    """The file of named tokens. The default is ``tokens.toml`` in ``state_dir``."""

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)

    @property
    def scheme(self) -> str:
        return "https" if self.certificate else "http"

    @property
    def url(self) -> str:
        """The URL by which other machines reach the service.

        >>> Api(listen="[::1]:9000").url
        'http://[::1]:9000'
        """
        host, _ = self.address
        return self.advertise or self._url(platform.node() if host in _LOOPBACK_OF_WILDCARD else host)

    @property
    def local_url(self) -> str:
        """The URL to use on the service's own machine.

        With TLS on a wildcard address it is ``advertise``, the only name that the certificate may have.
        """
        host, _ = self.address
        if host in _LOOPBACK_OF_WILDCARD and self.certificate and self.advertise:
            return self.advertise
        return self._url(_LOOPBACK_OF_WILDCARD.get(host, host))

    @property
    def names(self) -> list[str]:
        """The host names that the service answers to, besides any numeric address."""
        host, _ = self.address
        own = [] if host in _LOOPBACK_OF_WILDCARD else [host]
        own += [] if is_loopback(host) else [platform.node().lower()]
        given = [urlsplit(self.url).netloc, *self.hosts]
        return list(dict.fromkeys([*filter(None, map(host_of, given)), *own, "localhost"]))

    def url_at(self, place: str) -> str:
        """Return another instance's URL from a host, host:port or URL. Missing parts are as for this one."""
        try:
            if "://" not in place and (host := host_of(place)):
                has_port = urlsplit(f"//{place}").port is not None
                place = f"{self.scheme}://{place}" if has_port else self._url(host)
            url = urlsplit(service_url(place))
        except ValueError:
            raise InputError(f'"{place}" must be like "gateway:8750" or "https://gateway:8750"') from None
        if url.scheme == "http" and not (is_loopback(url.hostname or "") or self.allow_plain_http):
            raise InputError(
                f"{place} would get the token unencrypted; use https://, or set api.allow_plain_http = true"
            )
        return url.geturl()

    def _url(self, host: str) -> str:
        return f"{self.scheme}://{f'[{host}]' if ':' in host else host}:{self.address[1]}"

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from both_or_neither(raw, "certificate", "private_key")
        try:
            host, _ = host_and_port(raw["listen"])
        except (KeyError, ValueError):
            return
        if not (is_loopback(host) or "certificate" in raw or raw.get("allow_plain_http")):
            advice = (
                "would send tokens over the network unencrypted; give certificate and private_key for TLS "
                "(`loopwright cert https` makes them), use loopback, or set allow_plain_http = true"
            )
            yield Problem(("listen",), advice, raw["listen"])
