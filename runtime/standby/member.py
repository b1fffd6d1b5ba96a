"""This instance as a member of one etcd's fleet, with a seat for each unit that it runs there."""

import asyncio
from contextlib import suppress

from loopwright.config import Refusal, Unit
from loopwright.runtime.scan.timing import Clock
from loopwright.runtime.standby.etcd import EtcdError
from loopwright.runtime.standby.fencing import LeaseAuthority
from loopwright.runtime.standby.leader_election import POLL_INTERVAL, LeaderElection
from loopwright.runtime.standby.membership import Presence
from loopwright.runtime.standby.replication import SharedState
from loopwright.runtime.unit import CHECKPOINT, UnitRuntime

_LEAVE_TIMEOUT = 5.0  # seconds


class FleetMember:
    def __init__(self, presence: Presence) -> None:
        self._presence = presence
        self._elections: list[LeaderElection] = []
        self._offering = asyncio.Lock()
        self._leaving = False

    def authority(self, unit: Unit, clock: Clock) -> LeaseAuthority:
        # The time of an outage may be overrated by a tenth, and etcd's history grows that much slower.
        alive_every = max(clock.real(unit.site.resume_within) / 10, CHECKPOINT)
        shared_state = SharedState(self._presence.session, unit.site.name, alive_every)
        return LeaseAuthority(unit.site.name, self._presence, shared_state)

    def election(self, runtime: UnitRuntime, authority: LeaseAuthority) -> None:
        runtime.election = LeaderElection(runtime, authority)
        self._elections.append(runtime.election)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._presence.session.run())
            for election in self._elections:
                tasks.create_task(election.run())
            while True:
                if self._presence.session.live:
                    with suppress(EtcdError):
                        await self._offer()
                await self._presence.session.wait_for_change(POLL_INTERVAL)

    async def leave(self) -> None:
        """Hand over what we can. The offer goes first, so that nothing is handed to us meanwhile."""
        self._leaving = True
        with suppress(Refusal, TimeoutError):
            async with asyncio.timeout(_LEAVE_TIMEOUT):
                await self._offer()
                await asyncio.gather(*map(_leave, self._elections))

    async def revoke_lease(self) -> None:
        await self._presence.session.revoke_lease()

    async def _offer(self) -> None:
        async with self._offering:
            offers = {
                election.runtime.name: offer for election in self._elections if (offer := election.offer)
            }
            await self._presence.offer({} if self._leaving else offers)


async def _leave(election: LeaderElection) -> None:
    with suppress(Refusal):
        await election.leave()
