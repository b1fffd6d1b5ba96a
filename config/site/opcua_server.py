"""The [opcua_server] table of a site file: the server through which a SCADA sees the loops."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import Field

from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    Raw,
    RelativePath,
    SocketAddress,
    Table,
    between,
    both_or_neither,
    host_and_port,
    is_loopback,
    keyword,
    not_both,
    text_at,
)

ServerSecurity = Literal["none", "sign-and-encrypt"]

_LISTEN = "127.0.0.1:4850"  # not the standard 4840, which a device on this machine may be using


class OpcuaUser(Table):
    """One user of the OPC UA server. The table's name is the user name.

    The password comes from an environment variable or a file, never from the site file. It is read when the
    server starts.
    """

    password_env: Name | None = None
    """The name of the environment variable that holds the password. Give either this or ``password_file``."""
    password_file: RelativePath | None = None
    """A file that holds the password on one line."""
    write: Flag = False
    """Allow this user to change set points, modes and outputs."""

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from not_both(raw, "password_env", "password_file")
        if "password_env" not in raw and "password_file" not in raw:
            advice = "is missing; name the environment variable with the password, or give password_file"
            yield Problem(("password_env",), advice)


class OpcuaServer(Table):
    """The OPC UA server through which a SCADA reads and operates the unit's loops.

    An empty table gives anonymous, read-only access on loopback. A reload that changes this table restarts
    the server.
    """

    listen: SocketAddress = _LISTEN
    """The address and port to serve on. Units of one service that give the same address share a server, and
    their ``[opcua_server]`` tables must be equal.
    """
    interval: Annotated[Duration, between("50ms", "10s")] = 0.5
    """How often the served values are refreshed, from ``"50ms"`` to ``"10s"``."""
    security: Annotated[ServerSecurity, keyword(ServerSecurity)] | None = None
    """Whether messages are signed and encrypted. The default is ``"none"`` on loopback, and
    ``"sign-and-encrypt"`` on any other address. The policies offered are Basic256Sha256,
    Aes128Sha256RsaOaep and Aes256Sha256RsaPss.
    """
    allow_unencrypted: Flag = False
    """Allow ``security = "none"`` on an address other than loopback. Values and passwords then travel
    unencrypted.
    """
    certificate: RelativePath | None = None
    """The server's certificate, which needs ``private_key``. By default a certificate for ten years is made
    once, as ``opcua-server.der`` in ``state_dir``. It applies only with encryption.
    """
    private_key: RelativePath | None = None
    """The private key of ``certificate``. The default is ``opcua-server.key`` in ``state_dir``, which is
    made with the default certificate.
    """
    trust_dir: RelativePath | None = None
    """A folder with the certificates of the clients that may connect, read at each login. It must hold each
    client's own certificate, because that of an authority does not count. It applies only with encryption,
    and by default any client certificate is accepted.
    """
    anonymous: Flag | None = None
    """Allow clients with no login, which can only read. The default is ``true`` if there are no ``users``,
    and ``false`` otherwise.
    """
    users: dict[Name, OpcuaUser] = Field(default_factory=dict)
    """The users who may log in, by user name."""

    @property
    def encrypted(self) -> bool:
        """Whether the server encrypts. By default it does on every address but loopback."""
        return _encrypted(self.security, self.listen)

    @property
    def admits_anonymous(self) -> bool:
        """Whether clients may read with no login. By default they may only if there are no users."""
        return not self.users if self.anonymous is None else self.anonymous

    @property
    def writable(self) -> bool:
        """Whether any user may write."""
        return any(user.write for user in self.users.values())

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from both_or_neither(raw, "certificate", "private_key")
        if raw.get("anonymous") is False and not raw.get("users"):
            yield Problem(("anonymous",), "would refuse every client; add [opcua_server.users.NAME]", False)
        listen = text_at(raw, "listen") or _LISTEN
        with suppress(ValueError):  # the validator of `listen` reports a bad address
            if _encrypted(text_at(raw, "security"), listen):
                return
            if not is_loopback(host_and_port(listen)[0]) and not raw.get("allow_unencrypted"):
                advice = "would send values and passwords over the network unencrypted; remove it, or add "
                yield Problem(("security",), advice + "allow_unencrypted = true", raw["security"])
            for key in sorted({"certificate", "trust_dir"} & raw.keys()):
                yield Problem((key,), 'has no effect without security = "sign-and-encrypt"', raw[key])


def _encrypted(security: str | None, listen: str) -> bool:
    return security.strip().casefold() != "none" if security else not is_loopback(host_and_port(listen)[0])
