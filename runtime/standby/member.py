"""This instance as a member of one etcd's fleet, with a seat for each unit that it runs there."""

import asyncio
from contextlib import suppress

from loopwright.config import Refusal, Unit
from loopwright.runtime.scan.timing import Clock
from loopwright.runtime.standby.etcd import EtcdError
from loopwright.runtime.standby.leader_election import TICK, Seat
from loopwright.runtime.standby.lease_authority import Tenure
from loopwright.runtime.standby.presence import Presence
from loopwright.runtime.standby.shared_state import Ledger
from loopwright.runtime.unit import CHECKPOINT, Station

_LEAVE_WITHIN = 5.0  # seconds


class Member:
    def __init__(self, presence: Presence) -> None:
        self._presence = presence
        self._seats: list[Seat] = []
        self._offering = asyncio.Lock()
        self._leaving = False

    def tenure(self, unit: Unit, clock: Clock) -> Tenure:
        # The time of an outage may be overrated by a tenth, and etcd's history grows that much slower.
        alive_every = max(clock.real(unit.site.resume_within) / 10, CHECKPOINT)
        ledger = Ledger(self._presence.session, unit.site.name, alive_every)
        return Tenure(unit.site.name, self._presence, ledger)

    def seat(self, station: Station, tenure: Tenure) -> None:
        station.seat = Seat(station, tenure)
        self._seats.append(station.seat)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._presence.session.run())
            for seat in self._seats:
                tasks.create_task(seat.run())
            while True:
                if self._presence.session.live:
                    with suppress(EtcdError):
                        await self._offer()
                await self._presence.session.news(TICK)

    async def leave(self) -> None:
        """Hand over what we can. The offer goes first, so that nothing is handed to us meanwhile."""
        self._leaving = True
        with suppress(Refusal, TimeoutError):
            async with asyncio.timeout(_LEAVE_WITHIN):
                await self._offer()
                await asyncio.gather(*map(_leave, self._seats))

    async def resign(self) -> None:
        await self._presence.session.resign()

    async def _offer(self) -> None:
        async with self._offering:
            offers = {seat.station.name: offer for seat in self._seats if (offer := seat.offer)}
            await self._presence.offer({} if self._leaving else offers)


async def _leave(seat: Seat) -> None:
    with suppress(Refusal):
        await seat.leave()
