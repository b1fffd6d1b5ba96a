"""The [standby] table of a site file: the etcd cluster through which instances elect a unit's owner."""

from collections.abc import Iterable
from math import ceil
from typing import Annotated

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
    host_and_port,
    is_loopback,
    login_conflicts,
)

_EXPIRY_NOTICED = 1.0  # seconds: etcd looks for expired leases twice a second, then a standby claims
_SHORTEST_GRANTED = 2  # seconds, with etcd's default timings; it grants only whole seconds
_HANDSHAKE_SCANS = 3


class Standby(Table):
    """Leader election through etcd, so that several instances can run the unit while only one writes.

    Instances with the same etcd, ``prefix`` and unit ``name`` elect one owner for that unit. A change to
    these keys needs a restart. A ``--shadow`` run takes no part.
    """

    etcd: tuple[SocketAddress, ...] = Field(min_length=1, description='the members, like ["127.0.0.1:2379"]')
    """The members of the etcd cluster, as ``["host:2379", ...]``. Name all three, so that the loss of one
    does not stop the loops.
    """
    lease: Annotated[Duration, between("1s", "1h")] = 2.0
    """How long the owner may be silent before a standby takes over, from ``"1s"`` to ``"1h"``. It is
    rounded up to whole seconds, and etcd with its default timings grants at least 2 s. With 5 s, the owner
    also keeps its lease while the etcd members elect a new leader of their own.
    """
    prefix: Name = "loopwright"
    """The prefix of all the keys that Loopwright stores in etcd, which lie under ``PREFIX/``. Give each
    group of machines its own.
    """
    ca: RelativePath | None = None
    """The certificate authority that issued etcd's certificates. It turns TLS on, and is the only authority
    that is trusted.
    """
    certificate: RelativePath | None = None
    """This instance's client certificate, in PEM, if etcd asks for one. It needs ``ca`` and
    ``private_key``.
    """
    private_key: RelativePath | None = None
    """The private key of ``certificate``, in PEM."""
    user: Name | None = None
    """An etcd user who may read and write under ``PREFIX/``. It needs ``password_env`` or
    ``password_file``.
    """
    password_env: Name | None = None
    """The name of the environment variable that holds the password of ``user``. A new value needs a
    restart.
    """
    password_file: RelativePath | None = None
    """A file that holds the password of ``user``, in place of ``password_env``. It is read again at each
    login.
    """
    allow_plain: Flag = False
    """Allow a connection without TLS to a member that is not on loopback. Anyone who can write to etcd can
    move a set point.
    """

    def takeover(self, period: float) -> float:
        """Return the longest time from an owner's death until the next one controls, in seconds."""
        return max(ceil(self.lease), _SHORTEST_GRANTED) + _EXPIRY_NOTICED + _HANDSHAKE_SCANS * period

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from login_conflicts(raw)
        if "certificate" in raw or "private_key" in raw:
            for key in ("ca", "certificate", "private_key"):
                if key not in raw:
                    yield Problem((key,), "is missing; a client certificate needs it")
        if "ca" not in raw and not raw.get("allow_plain") and _any_remote(raw.get("etcd")):
            advice = (
                "would be reached unencrypted, and anyone who can write to etcd can move a set point; "
                "give ca for TLS, or set allow_plain = true"
            )
            yield Problem(("etcd",), advice, raw["etcd"])


def _any_remote(members: object) -> bool:
    try:
        return isinstance(members, list | tuple) and not all(
            is_loopback(host_and_port(member)[0]) for member in members
        )
    except ValueError:
        return False  # the key's own validator reports this
