"""Keeps this instance's etcd lease alive, and a copy of the keys up to date, through any etcd member."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import cycle

import structlog

from loopwright.config.site.standby import Standby
from loopwright.runtime.standby.credentials import EtcdCredentials
from loopwright.runtime.standby.etcd import Etcd, EtcdError, EtcdFull, KeyValue, LoginError, Put

# In fractions of the lease time.
_RENEW_EVERY = 1 / 6
_RENEW_TIMEOUT = 1 / 3  # or the next member is tried
_VALID_FOR = 0.9  # the rest is a margin for clock drift, and for a write to reach its device

_NEXT_MEMBER_AFTER, _NEXT_LOGIN_AFTER = 0.1, 1.0  # seconds

log = structlog.get_logger()


class EtcdSession:
    """The lease and the watch. `keys` omit the prefix, and change by whole transactions, in etcd's order."""

    def __init__(self, settings: Standby) -> None:
        self.seconds = math.ceil(settings.lease)
        self.lease = 0  # its id; 0 while there is none
        self.valid_until = -math.inf  # by the event loop's clock
        self.keys: dict[str, KeyValue] = {}
        self.revision = 0
        self.fault: str | None = "not connected yet"
        self._watching_since = 0  # the revision at which the current watch began
        self._settings, self._credentials = settings, EtcdCredentials(settings)
        self._prefix = f"{settings.prefix}/"
        self._etcd: Etcd | None = None
        self._token: str | None = None
        self._failed: asyncio.Queue[EtcdError] = asyncio.Queue()
        self._changed = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._etcd is not None

    @property
    def live(self) -> bool:
        """Whether the lease is valid and `keys` are being kept up to date."""
        return self.connected and now() < self.valid_until

    def revision_of(self, key: str) -> int:
        return self.keys[key].revision if key in self.keys else 0

    def saw_change(self, key: str) -> bool:
        """Whether the key's last change arrived through the current watch.

        A key that was already there may be of any age, even if it has a lease: etcd gives every lease its
        whole time again when it restarts.
        """
        return self.revision_of(key) > self._watching_since

    async def wait_for_change(self, timeout: float) -> None:
        """Wait for a change of the keys or of the connection."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._changed.wait()

    async def until(self, condition: Callable[[], object], timeout: float) -> bool:
        deadline = now() + timeout
        while not condition() and now() < deadline:
            await self.wait_for_change(deadline - now())
        return bool(condition())

    async def commit(self, expected: Mapping[str, int], puts: Sequence[Put]) -> bool:
        """As `Etcd.commit`; on success `keys` show the result. Raises EtcdError if the outcome is unknown."""
        if (etcd := self._etcd) is None:
            raise EtcdError(self.fault or "not connected")
        expected = {self._prefix + key: revision for key, revision in expected.items()}
        try:
            revision = await etcd.commit(expected, [put._replace(key=self._prefix + put.key) for put in puts])
        except EtcdError as error:
            if etcd is self._etcd and not isinstance(error, EtcdFull):
                self._failed.put_nowait(error)
            raise
        if revision is not None:
            await self.until(lambda: self.revision >= revision, self.seconds)
        return revision is not None

    async def run(self) -> None:
        """Stay connected, going on to the next etcd member after each failure, until cancelled."""
        lost_at = -math.inf
        for endpoint in cycle(self._settings.etcd):
            pause = _NEXT_MEMBER_AFTER
            etcd = Etcd(endpoint, self._credentials, self.seconds, self._token)
            try:
                if self._token is None:
                    await self._credentials.reread_password()
                await self._use_member(etcd)
            except EtcdError as error:
                self._report(str(error))
                if isinstance(error, LoginError):
                    pause = pause if self._token else _NEXT_LOGIN_AFTER  # a token may just have expired
                    self._token = None
                elif self._etcd:
                    lost_at = now()
                elif now() > lost_at + self.seconds:
                    self._token = None  # an etcd that was wiped or restored never replies to an old token
            finally:
                self._etcd = None
                await etcd.close()
            await asyncio.sleep(pause)

    async def revoke_lease(self) -> None:
        """Give up the lease, so that no standby has to wait for it to expire."""
        lease, self.valid_until = self.lease, -math.inf
        if self._etcd and lease:
            with suppress(EtcdError):
                await self._etcd.revoke(lease)

    async def _use_member(self, etcd: Etcd) -> None:
        """Renew the lease and watch the keys through one member, until that fails with EtcdError."""
        await etcd.log_in()
        while not await self._renew(etcd):
            pass
        self._failed = asyncio.Queue()
        # A task group would lose a cancellation of this task that coincided with a failure.
        work = self._keep_lease(etcd), self._watch(etcd), self._await_failure()
        tasks = [asyncio.create_task(each) for each in work]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _await_failure(self) -> None:
        raise await self._failed.get()

    async def _keep_lease(self, etcd: Etcd) -> None:
        while True:
            await asyncio.sleep(_RENEW_EVERY * self.seconds)
            if not await self._renew(etcd):  # the keys may be stale too, so reconnect and read them again
                raise EtcdError("the lease has expired")

    async def _renew(self, etcd: Etcd) -> bool:
        """Renew the lease. It counts from the request, as this process may have paused before the reply."""
        self.lease = self.lease or await etcd.grant(self.seconds)
        asked = now()
        if (seconds := await etcd.renew(self.lease, _RENEW_TIMEOUT * self.seconds)) > 0:
            self.valid_until = asked + _VALID_FOR * seconds
        else:
            self.lease, self.valid_until = 0, -math.inf
        return seconds > 0

    async def _watch(self, etcd: Etcd) -> None:
        found, revision = await etcd.snapshot(self._prefix)
        self.keys, self._etcd, self._token, self._watching_since = {}, etcd, etcd.token, revision
        self._apply(found, revision)
        self._report(None)
        async for changed, later in etcd.changes(self._prefix, revision):
            self._apply(changed, later)

    def _apply(self, changed: Mapping[str, KeyValue | None], revision: int) -> None:
        for key, entry in changed.items():
            if entry:
                self.keys[key.removeprefix(self._prefix)] = entry
            else:
                self.keys.pop(key.removeprefix(self._prefix), None)
        self.revision = revision
        self._wake()

    def _report(self, fault: str | None) -> None:
        if fault is None:
            log.info("etcd connected", member=self._etcd and self._etcd.endpoint)
        elif self.fault is None:
            log.warning("etcd lost", because=fault)
        self.fault = fault
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


def now() -> float:
    return asyncio.get_running_loop().time()
