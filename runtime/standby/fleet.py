"""Starts and stops the leader elections of the service's units.

The etcd client is an optional extra, so it is imported only when a unit has a [standby] table.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from loopwright.config import Unit
from loopwright.config.site.standby import Standby
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.state.resume import Preflight
from loopwright.runtime.unit import UnitRuntime

if TYPE_CHECKING:
    from loopwright.runtime.standby.leader_election import LeaderElection
    from loopwright.runtime.standby.member import FleetMember

Elections = Mapping[UnitRuntime, "LeaderElection"]


class Fleet:
    """Holds one `FleetMember` for each distinct combination of etcd cluster, prefix and lease time."""

    def __init__(self, options: RunOptions, preflight: Preflight) -> None:
        self._options, self._preflight, self._name = options, preflight, options.instance
        self.elections: dict[UnitRuntime, LeaderElection] = {}
        self._members: dict[object, FleetMember] = {}

    async def open(self, unit: Unit) -> UnitRuntime:
        """Open a unit, and enter it in its election. A shadow run writes nothing, so it takes no part."""
        if unit.site.standby is None or self._options.shadow:
            return await UnitRuntime.open(unit, self._options, self._preflight)
        election = await self._member(unit, unit.site.standby).open(unit, self._options, self._preflight)
        self.elections[election.runtime] = election
        return election.runtime

    @asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        """Run the elections. The leases last to the end, so that a stopping unit can make its last write."""
        async with asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(member.run()) for member in self._members.values()]
            yield
            await asyncio.gather(*(member.revoke_lease() for member in self._members.values()))
            for task in running:
                task.cancel()

    async def leave(self) -> None:
        """Hand over every unit that another instance can take."""
        await asyncio.gather(*(member.leave() for member in self._members.values()))

    def _member(self, unit: Unit, settings: Standby) -> "FleetMember":
        from loopwright.runtime.standby.member import FleetMember

        key = frozenset(settings.etcd), settings.prefix, settings.lease
        if key not in self._members:
            self._name = self._name or f"{socket.gethostname()}:{unit.site.api.address[1]}"
            self._members[key] = FleetMember(self._name, unit.site.api.url, settings)
        return self._members[key]
