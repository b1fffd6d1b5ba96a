"""One instance's part in one unit: it stands by, claims, takes over and hands over.

What is wrong with a unit's redundancy. A takeover shows each for a moment, so it must last.
"""

import asyncio
import time
from contextlib import suppress

from loopwright.config import InputError, Refusal
from loopwright.config.errors import suggest
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.standby.etcd import EtcdError, Put
from loopwright.runtime.standby.fencing import LeaseAuthority
from loopwright.runtime.standby.lease import now
from loopwright.runtime.standby.membership import instance_key
from loopwright.runtime.standby.records import Claim, Epoch, Offer, Unreadable
from loopwright.runtime.standby.replica import StandbyReplica
from loopwright.runtime.state.store import AuditEntry, InDoubt, StorageError
from loopwright.runtime.unit import UnitRuntime

_LEASES = 2.0  # for which a trouble must last


class StandbyAlarms:
    def __init__(self, board: AlarmBoard, authority: LeaseAuthority) -> None:
        self._board, self._authority = board, authority
        self._since: dict[str, float] = {}

    def update(self, unreadable: str | None) -> None:
        for kind, trouble in self._troubles(unreadable).items():
            if trouble is None:
                self._since.pop(kind, None)
            lasted = now() - self._since.setdefault(kind, now())
            lasting = lasted > _LEASES * self._authority.presence.session.seconds
            self._board.set(kind, self._authority.unit, trouble if lasting else None)

    def _troubles(self, unreadable: str | None) -> dict[str, str | None]:
        unit, presence = self._authority.unit, self._authority.presence
        troubles: dict[str, str | None] = dict.fromkeys(("etcd", "owner", "standby"))
        if not presence.session.live:
            return troubles | {"etcd": "etcd cannot be reached, so this instance writes nothing"}
        if unit not in presence.membership.owners:
            troubles["owner"] = "the unit has no owner"
        if unreadable:
            troubles["standby"] = f"this instance cannot take over: {unreadable}"
        elif self._authority.term and presence.membership.heir(unit) is None:
            troubles["standby"] = "no other instance stands by"
        return troubles


TICK = 0.25  # seconds between looks at what changes with time alone

# Shares of the lease's time.
_CLAIM_OUT_OF_TURN = 0.5  # after which any instance takes a unit that the plan gave to another
_STEADY = 1.5  # for which a better owner must be there; one that has died is gone by then

_NEXT_SCAN_WITHIN = 1.0  # seconds
_TRIES = 5


class LeaderElection:
    def __init__(self, runtime: UnitRuntime, authority: LeaseAuthority) -> None:
        self.runtime, self.authority, self.presence = runtime, authority, authority.presence
        self._session, self._unit = authority.presence.session, runtime.name
        self._replica = StandbyReplica(runtime, authority)
        self._acting = asyncio.Lock()
        self._renounced = 0  # the revision of a claim that we have tried to pass on
        self._raised_over: set[str] = set()  # devices whose epoch was ahead of ours
        self._unreadable: str | None = None
        self._standing, self._since = "", 0.0
        self._alarms = StandbyAlarms(runtime.alarms, authority)

    @property
    def offer(self) -> Offer | None:
        """None if we cannot own the unit at all."""
        if self._unreadable or not self.runtime.statistics.scans:
            return None
        return Offer(self.runtime.filed.site.api.url, self._unreachable_devices)

    async def run(self) -> None:
        """Until cancelled."""
        with suppress(StorageError):
            await self._replica.prepare()
        while True:
            revision = self._session.revision
            async with self._acting:
                try:
                    await self._step()
                    self._unreadable = None
                except Unreadable as error:
                    self._unreadable = str(error)
                    await self._let_go()
                except Refusal:  # etcd has failed, or the unit is busy; the next step tries again
                    await asyncio.sleep(TICK)
            self._alarms.update(self._unreadable)
            if revision == self._session.revision:
                await self._session.news(TICK)

    async def hand_over(self, to: str | None, who: str) -> str:
        """At a person's wish. Returns the new owner's name."""
        async with self._acting:
            self.authority.check()
            if to is not None and to not in self.presence.names:
                raise InputError(f'there is no instance "{to}"; {suggest(to, self.presence.names)}')
            membership = self.presence.membership
            if (heir := membership.heir(self._unit, to)) is None:
                nobody = f'"{to}" is not' if to else "no other instance is"
                raise Refusal(f'{nobody} a standby of "{self._unit}"')
            name = membership.instances[heir].name
            if name in membership.drained:
                raise Refusal(f'"{name}" is drained, and would hand "{self._unit}" back')
            if membership.instances[heir].units[self._unit].unreachable_devices > self._unreachable_devices:
                raise Refusal(f'"{name}" cannot reach all the devices of "{self._unit}"')
            try:
                await self._hand_over(heir, who, pinned=True)
            except EtcdError as error:
                raise InDoubt(f'{error}. "{name}" may have the unit now; see `ctl owners`') from None
            return name

    async def drain(self, instance: str, drained: bool, who: str) -> None:
        await self.presence.drain(instance, drained)
        self._note(who, "drain" if drained else "undrain", instance)

    async def leave(self) -> None:
        """Pass the unit on if someone can have it. Our offer must have been withdrawn."""
        async with self._acting:
            with suppress(Refusal):
                await self._step()
            heir = self.presence.membership.plan.get(self._unit)
            if self.authority.term and heir and heir != self._session.lease:
                await self._hand_over(heir, "service (stopping)", urgent=True)

    async def _step(self) -> None:
        if self.authority.term is None:
            self.authority.end()
        await self._replica.follow()
        if not self._session.live:
            return
        us, membership = self._session.lease, self.presence.membership
        owner, planned = membership.owners.get(self._unit), membership.plan.get(self._unit)
        waited = self._time_in(f"{owner} {planned == us}") / self._session.seconds
        if owner is None:
            if planned == us or waited > _CLAIM_OUT_OF_TURN:
                await self._claim_for(us)
        elif owner != us:
            self._raised_over.clear()
        elif self._revision == self._renounced:
            await self._claim_for(us)  # whichever lands first, the other cannot
        elif self.authority.term is None:
            await self._take_over()
        elif ahead := self.authority.devices_ahead - self._raised_over:
            # etcd has lost its data, or the unit ran alone before. Twice would be a fight with another etcd.
            if await self._claim_for(us, handed_by="service (the PLC has a later epoch)"):
                self._raised_over |= ahead
        elif planned and planned != us and (self.presence.name in membership.drained or waited > _STEADY):
            await self._hand_over(planned, "service (a better owner)")

    async def _take_over(self) -> None:
        revision, claim = self._revision, self.presence.read(Claim, self._unit)
        if claim:
            await self._replica.take_over(claim)
            if claim.epoch != self.authority.last_epoch:
                self._note(claim.handed_by or "service", "owner", f"{claim.instance}, epoch {claim.epoch}")
            self.authority.begin(claim, revision)

    async def _let_go(self) -> None:
        """A claim that we cannot act on would keep out an instance that can."""
        if (
            self.authority.term is None
            and self.presence.membership.owners.get(self._unit) == self._session.lease
        ):
            key = Claim.key(self._unit)
            with suppress(EtcdError):
                await self._session.commit({key: self._revision}, [Put(key, None)])

    async def _hand_over(self, heir: int, who: str, *, pinned: bool = False, urgent: bool = False) -> None:
        """Just after a scan, so that the heir has a whole period before one is missed."""
        runtime, state_writer = self.runtime, self.runtime.state_writer
        for _ in range(_TRIES):
            async with state_writer.lock:  # every command waits for it, except one that takes a loop in hand
                if not urgent:
                    self._require_calm()
                before = self._unstored_changes
                # An etcd that takes no writes must show before we stop for it.
                self.authority.shared_state.forget()
                await state_writer.save(runtime.commands.loops())
                await asyncio.wait([runtime.scanner.next_scan()], timeout=_NEXT_SCAN_WITHIN)
                if self._unstored_changes != before:
                    continue
                self._renounced = self._revision
                self.authority.end()
                self.authority.passing_on = True
                await runtime.scanner.devices.settle()
                if not await self._claim_for(heir, handed_by=who, pinned=pinned):
                    raise Refusal("the standby has gone, or the unit has another owner already")
                return
        raise Refusal("operators keep moving the loops; try again when they have finished")

    async def _claim_for(self, lease: int, *, handed_by: str | None = None, pinned: bool = False) -> bool:
        """Move the claim to a lease, with a new epoch, unless something has changed meanwhile."""
        session, membership = self._session, self.presence.membership
        instance, latest = membership.instances.get(lease), self.presence.read(Epoch, self._unit)
        if instance is None or self._unit not in instance.units:
            return False
        if membership.owners.get(self._unit) not in (None, session.lease):
            return False
        epoch = max(latest.epoch if latest else 0, self.authority.highest_epoch) + 1
        claim = Claim(
            instance=instance.name,
            url=instance.units[self._unit].url,
            epoch=epoch,
            handed_by=handed_by,
            pinned=pinned,
        )
        claim_key, epoch_key = Claim.key(self._unit), Epoch.key(self._unit)
        return await session.commit(
            {key: session.revision_of(key) for key in (claim_key, epoch_key, instance_key(lease))},
            [Put(claim_key, claim.encode(), lease), Put(epoch_key, Epoch(epoch=epoch).encode())],
        )

    @property
    def _unreachable_devices(self) -> int:
        return sum(
            connection.fault is not None for connection in self.runtime.scanner.devices.connections.values()
        )

    @property
    def _unstored_changes(self) -> object:
        """Differs after a change that applies before it is stored: by an operator, a tag or a trip."""
        return self.runtime.state_writer.noted, self.runtime.scanner.controller.modes.tripped.tobytes()

    @property
    def _revision(self) -> int:
        return self._session.revision_of(Claim.key(self._unit))

    def _time_in(self, standing: str) -> float:
        if standing != self._standing:
            self._standing, self._since = standing, now()
        return now() - self._since

    def _require_calm(self) -> None:
        if self.runtime.scanner.testing:
            raise Refusal("a step test is running")
        if self.runtime.scanner.controller.moving_by_hand:
            raise Refusal("an output is still on its way to a manual value")

    def _note(self, who: str, what: str, new: str) -> None:
        self.runtime.state_writer.note(AuditEntry(time.time(), who, self._unit, what, None, new))
