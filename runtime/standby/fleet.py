"""The service's memberships, one for each [standby] among its units. With none, no etcd client is loaded."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from loopwright.config import Unit
from loopwright.config.site.standby import Standby
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.state.resume import Preflight
from loopwright.runtime.unit import UnitRuntime

if TYPE_CHECKING:
    from loopwright.runtime.standby.member import FleetMember


class Fleet:
    def __init__(self, options: RunOptions, preflight: Preflight) -> None:
        self._options, self._preflight, self._name = options, preflight, options.instance
        self._members: dict[object, FleetMember] = {}

    async def open(self, unit: Unit) -> UnitRuntime:
        """A shadow run writes nothing, so it takes no part."""
        if unit.site.standby is None or self._options.shadow:
            return await UnitRuntime.open(unit, self._options, self._preflight)
        member = self._member(unit, unit.site.standby)
        authority = member.authority(unit, self._options.clock)
        member.election(
            runtime := await UnitRuntime.open(unit, self._options, self._preflight, authority), authority
        )
        return runtime

    @asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        """The leases hold until the end, so that a farewell can still be written."""
        async with asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(member.run()) for member in self._members.values()]
            yield
            await asyncio.gather(*(member.revoke_lease() for member in self._members.values()))
            for task in running:
                task.cancel()

    async def leave(self) -> None:
        await asyncio.gather(*(member.leave() for member in self._members.values()))

    def _member(self, unit: Unit, settings: Standby) -> "FleetMember":
        from loopwright.runtime.standby.lease import EtcdSession
        from loopwright.runtime.standby.member import FleetMember
        from loopwright.runtime.standby.membership import Presence

        key = frozenset(settings.etcd), settings.prefix, settings.lease
        if key not in self._members:
            self._name = self._name or f"{socket.gethostname()}:{unit.site.api.address[1]}"
            self._members[key] = FleetMember(Presence(self._name, unit.site.api.url, EtcdSession(settings)))
        return self._members[key]
