"""A minimal gRPC client for one etcd member. It uses only aetcd's messages, as aetcd's client has no TLS.

`probe` checks that this instance can log in to each member and read its keys. It writes nothing.
"""

import asyncio
import os
import re
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from loopwright.config import InputError, Refusal
from loopwright.config.site.standby import Standby
from loopwright.runtime.standby.credentials import EtcdCredentials
from loopwright.runtime.standby.records import Instance

# gRPC reads these at import. Its log would bypass the service's, and no child process uses gRPC.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
try:
    import grpc
    from aetcd import rpc
except ImportError:
    raise InputError(
        '[standby] needs the etcd client; run `pip install ".[standby]"` in the Loopwright source folder'
    ) from None

_OPTIONS = {
    "grpc.enable_http_proxy": 0,
    "grpc.service_config_disable_resolution": 1,
    "grpc.use_local_subchannel_pool": 1,  # or a new channel inherits an old one's back-off
    "grpc.max_receive_message_length": -1,
}
# Makes a member that is cut off from the cluster fail a call, instead of leaving it waiting.
_REQUIRE_LEADER = ("hasleader", "true")
_PREAMBLE = re.compile(r".*last error: \w+: ipv[46]:\S+ ")


class EtcdError(Refusal):
    """A call to etcd has failed. If it was a write, it may have been applied, or may still be."""


class LoginError(EtcdError):
    """etcd has rejected the user, the password or the token."""


class EtcdFull(EtcdError):
    """The cluster's quota is used up, or it is overloaded. Another member would say the same."""


_ERRORS = {
    grpc.StatusCode.UNAUTHENTICATED: LoginError,
    grpc.StatusCode.PERMISSION_DENIED: LoginError,
    grpc.StatusCode.INVALID_ARGUMENT: LoginError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: EtcdFull,
}


class KeyValue(NamedTuple):
    value: bytes
    revision: int  # of its last change
    lease: int


class Put(NamedTuple):
    key: str
    value: bytes | None  # None deletes
    lease: int = 0


class Etcd:
    """A connection to one etcd member. `token` comes from `log_in`, on this member or another."""

    def __init__(
        self, endpoint: str, credentials: EtcdCredentials, timeout: float, token: str | None
    ) -> None:
        self.endpoint, self.token = endpoint, token
        self._credentials, self._timeout = credentials, timeout
        target, options = f"dns:///{endpoint}", list(_OPTIONS.items())
        if tls := credentials.tls:
            secure = grpc.ssl_channel_credentials(tls.ca, tls.private_key, tls.certificate)
            self._channel = rpc.secure_channel(target, secure, options)
        else:
            self._channel = rpc.insecure_channel(target, options)
        self._keys, self._leases = rpc.KVStub(self._channel), rpc.LeaseStub(self._channel)

    async def close(self) -> None:
        await self._channel.close()

    async def log_in(self) -> None:
        if (login := self._credentials.login) and self.token is None:
            request = rpc.AuthenticateRequest(name=login.user, password=login.password.get_secret_value())
            self.token = (await self._call(rpc.AuthStub(self._channel).Authenticate, request)).token

    async def grant(self, seconds: int) -> int:
        return int((await self._call(self._leases.LeaseGrant, rpc.LeaseGrantRequest(TTL=seconds))).ID)

    async def renew(self, lease: int, timeout: float) -> int:
        """Renew the lease. Return the seconds that it has left, or 0 if it has expired."""
        request = rpc.LeaseKeepAliveRequest(ID=lease)
        with self._failures():
            answers = self._leases.LeaseKeepAlive([request], timeout=timeout, metadata=self._metadata)
            for seconds in [answer.TTL async for answer in answers]:
                return int(seconds)
        raise EtcdError(f"{self.endpoint}: no reply to the lease renewal")

    async def revoke(self, lease: int) -> None:
        await self._call(self._leases.LeaseRevoke, rpc.LeaseRevokeRequest(ID=lease))

    async def snapshot(self, prefix: str) -> tuple[dict[str, KeyValue], int]:
        """Return every key under a prefix, and the revision at which they were read."""
        answer = await self._call(self._keys.Range, rpc.RangeRequest(**_under(prefix)))
        return {_key(found): _entry(found) for found in answer.kvs}, answer.header.revision

    async def changes(self, prefix: str, after: int) -> AsyncIterator[tuple[dict[str, KeyValue | None], int]]:
        """Watch a prefix from a revision on. Yields whole transactions, in order; None is a deleted key."""
        watch = rpc.WatchCreateRequest(**_under(prefix), start_revision=after + 1)
        with self._failures():
            answers = rpc.WatchStub(self._channel).Watch(metadata=self._metadata)
            await answers.write(rpc.WatchRequest(create_request=watch))
            async for answer in answers:
                if answer.canceled:
                    raise EtcdError(f"{self.endpoint}: {answer.cancel_reason or 'etcd compacted its log'}")
                if events := answer.events:
                    changed = {_key(e.kv): None if e.type == e.DELETE else _entry(e.kv) for e in events}
                    yield changed, events[-1].kv.mod_revision
        raise EtcdError(f"{self.endpoint}: etcd closed the watch")

    async def commit(self, expected: Mapping[str, int], puts: Sequence[Put]) -> int | None:
        """Write all or nothing, provided that keys have the `expected` revisions, 0 for an absent key.

        Return the new revision, or None if a key has another revision than expected.
        """
        conditions = [
            rpc.Compare(key=key.encode(), target=rpc.Compare.MOD, mod_revision=revision)
            for key, revision in expected.items()
        ]
        request = rpc.TxnRequest(compare=conditions, success=map(_operation, puts))
        answer = await self._call(self._keys.Txn, request)
        return answer.header.revision if answer.succeeded else None

    @property
    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return (_REQUIRE_LEADER, ("token", self.token)) if self.token else (_REQUIRE_LEADER,)

    async def _call(self, method: Any, request: Any) -> Any:
        with self._failures():
            return await method(request, timeout=self._timeout, metadata=self._metadata)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except grpc.aio.AioRpcError as error:
            raise _ERRORS.get(error.code(), EtcdError)(
                f"{self.endpoint}: {_PREAMBLE.sub('', error.details() or error.code().name)}"
            ) from None
        except (asyncio.CancelledError, asyncio.InvalidStateError, grpc.aio.UsageError):
            # gRPC reports a closed channel by cancelling the calls on it.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise EtcdError(f"{self.endpoint}: the connection is closed") from None


def _under(prefix: str) -> dict[str, bytes]:
    start = prefix.encode()
    return {"key": start, "range_end": start[:-1] + bytes([start[-1] + 1])}


def _key(found: Any) -> str:
    return str(found.key.decode(errors="replace"))


def _entry(found: Any) -> KeyValue:
    return KeyValue(found.value, found.mod_revision, found.lease)


def _operation(put: Put) -> Any:
    if put.value is None:
        return rpc.RequestOp(request_delete_range=rpc.DeleteRangeRequest(key=put.key.encode()))
    return rpc.RequestOp(request_put=rpc.PutRequest(key=put.key.encode(), value=put.value, lease=put.lease))


_PROBE_TIMEOUT = 5.0  # seconds


async def probe(settings: Standby) -> dict[str, str | None]:
    """Return, for each etcd member, why its keys cannot be read, or None if they can."""
    credentials = EtcdCredentials(settings)

    async def fault(endpoint: str) -> str | None:
        etcd = Etcd(endpoint, credentials, _PROBE_TIMEOUT, None)
        try:
            await etcd.log_in()
            await etcd.snapshot(f"{settings.prefix}/{Instance.key('')}")
        except EtcdError as error:
            return str(error).removeprefix(f"{endpoint}: ")
        finally:
            await etcd.close()
        return None

    return dict(zip(settings.etcd, await asyncio.gather(*map(fault, settings.etcd)), strict=True))
