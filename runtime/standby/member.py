"""This instance's part in one etcd cluster: one lease, and a leader election for each unit under it."""

import asyncio
from contextlib import suppress

from loopwright.config import Refusal, Unit
from loopwright.config.site.standby import Standby
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.standby.etcd import EtcdError
from loopwright.runtime.standby.fencing import LeaseAuthority
from loopwright.runtime.standby.leader_election import POLL_INTERVAL, LeaderElection
from loopwright.runtime.standby.lease import EtcdSession
from loopwright.runtime.standby.membership import Presence
from loopwright.runtime.standby.replication import SharedState
from loopwright.runtime.state.resume import Preflight
from loopwright.runtime.unit import CHECKPOINT, UnitRuntime

_LEAVE_TIMEOUT = 5.0  # seconds


class FleetMember:
    def __init__(self, name: str, url: str, settings: Standby) -> None:
        self._session = EtcdSession(settings)
        self._presence = Presence(name, url, self._session)
        self._elections: list[LeaderElection] = []
        self._offering = asyncio.Lock()
        self._leaving = False

    async def open(self, unit: Unit, options: RunOptions, preflight: Preflight) -> LeaderElection:
        """Open a unit that may write only while this instance owns it, and return its election."""
        # An outage may be overestimated by a tenth of the limit; in return etcd's history grows slowly.
        alive_every = max(options.clock.real(unit.site.resume_within) / 10, CHECKPOINT)
        shared_state = SharedState(self._session, unit.site.name, alive_every)
        authority = LeaseAuthority(unit.site.name, self._presence, shared_state)
        election = LeaderElection(await UnitRuntime.open(unit, options, preflight, authority), authority)
        self._elections.append(election)
        return election

    async def run(self) -> None:
        """Keep the lease, run the elections and offer to own the units, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._session.run())
            for election in self._elections:
                tasks.create_task(election.run())
            while True:
                if self._session.live:
                    with suppress(EtcdError):
                        await self._offer()
                await self._session.wait_for_change(POLL_INTERVAL)

    async def leave(self) -> None:
        """Hand over the units. The offer is withdrawn first, so that none is handed back meanwhile."""
        self._leaving = True
        with suppress(Refusal, TimeoutError):
            async with asyncio.timeout(_LEAVE_TIMEOUT):
                await self._offer()
                await asyncio.gather(*map(_leave, self._elections))

    async def revoke_lease(self) -> None:
        await self._session.revoke_lease()

    async def _offer(self) -> None:
        async with self._offering:
            offers = {each.runtime.name: offer for each in self._elections if (offer := each.offer)}
            await self._presence.offer({} if self._leaving else offers)


async def _leave(election: LeaderElection) -> None:
    with suppress(Refusal):
        await election.leave()
