"""The [standby] of a site file: the etcd through which several instances elect a unit's owner."""

from collections.abc import Iterable
from math import ceil
from typing import Annotated

from pydantic import AfterValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    Raw,
    RelativePath,
    SocketAddress,
    Table,
    either,
    host_and_port,
    is_loopback,
)

_EXPIRY_NOTICED = 1.0  # seconds: etcd looks for expired leases twice a second, and the claim follows
_SHORTEST_GRANTED = 2  # seconds, with etcd's default timings; it grants only whole ones
_HANDSHAKE_SCANS = 3


def _lease(seconds: float) -> float:
    if not 1 <= seconds <= 3600:
        raise ValueError('must be from "1s" to "1h"')
    return seconds


class Standby(Table):
    """docs/standby.md describes the keys."""

    etcd: tuple[SocketAddress, ...] = Field(min_length=1, description='the members, like ["127.0.0.1:2379"]')
    lease: Annotated[Duration, AfterValidator(_lease)] = 2.0
    prefix: Name = "loopwright"
    ca: RelativePath | None = None
    certificate: RelativePath | None = None
    private_key: RelativePath | None = None
    user: Name | None = None
    password_env: Name | None = None
    password_file: RelativePath | None = None
    allow_plain: Flag = False

    def takeover(self, period: float) -> float:
        """The seconds from an owner's death until the next one controls, at the most."""
        return max(ceil(self.lease), _SHORTEST_GRANTED) + _EXPIRY_NOTICED + _HANDSHAKE_SCANS * period

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from either(raw, "password_env", "password_file")
        if ("user" in raw) != ("password_env" in raw or "password_file" in raw):
            yield Problem(("user",), "and one of password_env and password_file go together", raw.get("user"))
        if "certificate" in raw or "private_key" in raw:
            advice = "is missing; a client certificate needs ca, certificate and private_key"
            yield from (
                Problem((key,), advice) for key in ("ca", "certificate", "private_key") if key not in raw
            )
        if "ca" not in raw and not raw.get("allow_plain") and _any_remote(raw.get("etcd")):
            advice = (
                "would be reached in clear, and whoever can write to etcd can move a set point; "
                "give ca for TLS, or set allow_plain = true"
            )
            yield Problem(("etcd",), advice, raw["etcd"])


def _any_remote(members: object) -> bool:
    try:
        return isinstance(members, list | tuple) and not all(
            is_loopback(host_and_port(member)[0]) for member in members
        )
    except ValueError:
        return False  # reported by the key itself
