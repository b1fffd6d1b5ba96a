"""etcd's leases, transactions and watches in memory, so that hours of faults take no waiting."""

import asyncio
from itertools import count

from loopwright.runtime.standby.etcd import EtcdError, EtcdFull, KeyValue
from support.fake_unit import now


class FakeCluster:
    """An endpoint in `cut` does not answer. The writes of one in `delaying` time out, and wait in `late`."""

    def __init__(self):
        self.keys, self.log, self.leases = {}, [], {}
        self.cut, self.delaying, self.late = set(), set(), []
        self.down, self.starts, self.watch_every = False, 0, 0.02
        self.ids, self.full, self.connections = count(1), False, 0

    def connect(self, endpoint, credentials, timeout, token):
        self.connections += 1
        return FakeConnection(self, endpoint, timeout)

    async def restart(self, after, *, wiped=False):
        """Like etcd, it gives each lease that it had its whole time again."""
        self.down, self.starts = True, self.starts + 1
        await asyncio.sleep(after)
        if wiped:
            self.keys, self.log, self.leases, self.late = {}, [], {}, []
        self.leases = {lease: (seconds, now() + seconds) for lease, (seconds, _) in self.leases.items()}
        self.down = False

    def commit(self, expected, puts):
        self.expire()
        if self.full:
            raise EtcdFull("database space exceeded")
        if any(self.keys.get(key, KeyValue(b"", 0, 0)).revision != each for key, each in expected.items()):
            return None
        if any(put.lease and put.lease not in self.leases for put in puts):
            raise EtcdError("requested lease not found")
        revision = len(self.log) + 1
        return self.change({key: value and KeyValue(value, revision, lease) for key, value, lease in puts})

    def change(self, changed):
        self.log.append(changed)
        self.keys = {key: entry for key, entry in (self.keys | changed).items() if entry}
        return len(self.log)

    def expire(self):
        for lease in [lease for lease, (_, end) in self.leases.items() if end <= now()]:
            del self.leases[lease]
            if gone := {key: None for key, entry in self.keys.items() if entry.lease == lease}:
                self.change(gone)

    def deliver_late(self):
        """The revision of each write that was held back; None for one that is refused now."""
        late, self.late = self.late, []
        return [self.commit(*each) for each in late]


class FakeConnection:
    token = None

    def __init__(self, cluster, endpoint, timeout):
        self.cluster, self.endpoint, self.timeout = cluster, endpoint, timeout
        self.start = cluster.starts

    def require_same_run(self):
        if self.cluster.down or self.cluster.starts != self.start:
            raise EtcdError(f"{self.endpoint}: Socket closed")

    async def reach(self, timeout=None):
        await asyncio.sleep(0.002)
        self.require_same_run()
        if self.endpoint in self.cluster.cut:
            await asyncio.sleep(timeout or self.timeout)
            raise EtcdError(f"{self.endpoint}: Deadline Exceeded")
        self.cluster.expire()

    async def log_in(self):
        pass

    async def close(self):
        pass

    async def grant(self, seconds):
        await self.reach()
        self.cluster.leases[lease := next(self.cluster.ids)] = seconds, now() + seconds
        return lease

    async def renew(self, lease, timeout):
        await self.reach(timeout)
        if lease not in self.cluster.leases:
            return 0
        seconds, _ = self.cluster.leases[lease]
        self.cluster.leases[lease] = seconds, now() + seconds
        return seconds

    async def revoke(self, lease):
        await self.reach()
        self.cluster.leases[lease] = 0, now()
        self.cluster.expire()

    async def snapshot(self, prefix):
        await self.reach()
        return dict(self.cluster.keys), len(self.cluster.log)

    async def changes(self, prefix, after):
        while True:
            await asyncio.sleep(self.cluster.watch_every)
            self.require_same_run()
            while after < len(self.cluster.log) and self.endpoint not in self.cluster.cut:
                after += 1
                yield self.cluster.log[after - 1], after

    async def commit(self, expected, puts):
        await self.reach()
        if self.endpoint in self.cluster.delaying:
            self.cluster.late.append((expected, puts))
            await asyncio.sleep(self.timeout)
            raise EtcdError(f"{self.endpoint}: Deadline Exceeded")
        return self.cluster.commit(expected, puts)
