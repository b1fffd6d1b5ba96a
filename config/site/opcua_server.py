"""The [opcua_server] of a site file."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Literal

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
    keyword,
    text_at,
)

ServerSecurity = Literal["none", "sign-and-encrypt"]

_LISTEN = "127.0.0.1:4850"  # 4840 is left to a server that is one of the devices


def _interval(seconds: float) -> float:
    if not 0.05 <= seconds <= 10:
        raise ValueError('must be from "50ms" to "10s"')
    return seconds


class OpcuaUser(Table):
    """A login. Its password comes from the environment or a file, never from the site file."""

    password_env: Name | None = None
    password_file: RelativePath | None = None
    write: Flag = False

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from either(raw, "password_env", "password_file")
        if "password_env" not in raw and "password_file" not in raw:
            yield Problem(("password_env",), "is missing; name a variable, or give password_file")


class OpcuaServer(Table):
    """Where a SCADA finds the unit's loops. docs/scada.md explains each key."""

    listen: SocketAddress = _LISTEN
    interval: Annotated[Duration, AfterValidator(_interval)] = 0.5
    security: Annotated[ServerSecurity, keyword(ServerSecurity)] | None = None
    allow_unencrypted: Flag = False
    certificate: RelativePath | None = None
    private_key: RelativePath | None = None
    trust_dir: RelativePath | None = None
    anonymous: Flag | None = None
    users: dict[Name, OpcuaUser] = Field(default_factory=dict)

    @property
    def encrypted(self) -> bool:
        """Unless the file says otherwise, everywhere but on loopback."""
        return _encrypted(self.security, self.listen)

    @property
    def admits_anonymous(self) -> bool:
        """To read, never to write. Unless the file says otherwise, only while it names no user."""
        return not self.users if self.anonymous is None else self.anonymous

    @property
    def writable(self) -> bool:
        return any(user.write for user in self.users.values())

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if ("certificate" in raw) != ("private_key" in raw):
            yield Problem(("certificate",), "and private_key go together", raw.get("certificate"))
        if raw.get("anonymous") is False and not raw.get("users"):
            yield Problem(("anonymous",), "would let no one in; add an [opcua_server.users.NAME]", False)
        listen = text_at(raw, "listen") or _LISTEN
        with suppress(ValueError):  # the address reports itself
            if _encrypted(text_at(raw, "security"), listen):
                return
            if not is_loopback(host_and_port(listen)[0]) and not raw.get("allow_unencrypted"):
                advice = "would send values and passwords over the network in clear; remove it, or add "
                yield Problem(("security",), advice + "allow_unencrypted = true", raw["security"])
            for key in sorted({"certificate", "trust_dir"} & raw.keys()):
                yield Problem((key,), 'has no effect without security = "sign-and-encrypt"', raw[key])


def _encrypted(security: str | None, listen: str) -> bool:
    return security.strip().casefold() != "none" if security else not is_loopback(host_and_port(listen)[0])
