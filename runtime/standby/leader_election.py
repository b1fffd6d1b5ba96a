"""Leader election: which instance owns a unit, takeover after a failure, and planned handover.

The owner is the instance whose lease holds the unit's `Claim` key in etcd. A claim is written by
compare-and-swap, always with a higher epoch, and disappears when its lease expires.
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
from loopwright.runtime.standby.records import Claim, Epoch, Offer, UnreadableRecord
from loopwright.runtime.standby.replica import StandbyReplica
from loopwright.runtime.state.store import AuditEntry, InDoubt, StorageError
from loopwright.runtime.unit import UnitRuntime

POLL_INTERVAL = 0.25  # seconds between election steps while nothing changes in etcd

# In multiples of the lease time.
_CLAIM_OUT_OF_TURN = 0.5  # after this, any instance claims a unit that the planned owner has not claimed
_REBALANCE_AFTER = 1.5  # a better owner must be present this long; a dead one's lease has expired by then
_ALARM_DELAY = 2.0  # a problem must last this long, as every takeover shows each of them briefly

_SCAN_TIMEOUT = 1.0  # seconds
_HANDOVER_ATTEMPTS = 5


class LeaderElection:
    """This instance's part in the election for one unit. `_step` has the rules."""

    def __init__(self, runtime: UnitRuntime, authority: LeaseAuthority) -> None:
        self.runtime, self.authority, self.presence = runtime, authority, authority.presence
        self._session, self._unit = authority.presence.session, runtime.name
        self._replica = StandbyReplica(runtime, authority)
        self._lock = asyncio.Lock()
        self._released_claim = 0  # the revision of a claim that this instance has tried to hand over
        self._epoch_raised_for: set[str] = set()  # devices that had accepted a later epoch than the claim's
        self._unreadable: str | None = None
        self._situation, self._since = "", 0.0
        self._alarms = StandbyAlarms(runtime.alarms, authority)

    @property
    def offer(self) -> Offer | None:
        """This instance's candidacy for the unit, or None if it cannot own the unit now."""
        if self._unreadable or not self.runtime.statistics.scans:
            return None
        return Offer(self.runtime.config.site.api.url, self._unreachable_devices)

    async def run(self) -> None:
        """Take a step after each change in etcd, and at least every `POLL_INTERVAL`, until cancelled."""
        with suppress(StorageError):
            await self._replica.prepare()
        while True:
            revision = self._session.revision
            async with self._lock:
                try:
                    await self._step()
                    self._unreadable = None
                except UnreadableRecord as error:
                    self._unreadable = str(error)
                    await self._release_claim()
                except Refusal:  # etcd has failed, or the unit is busy; the next step tries again
                    await asyncio.sleep(POLL_INTERVAL)
            self._alarms.update(self._unreadable)
            if revision == self._session.revision:
                await self._session.wait_for_change(POLL_INTERVAL)

    async def hand_over(self, to: str | None, who: str) -> str:
        """Hand the unit to the standby named `to`, or else to the best one. Return the new owner's name."""
        async with self._lock:
            self.authority.check()
            if to is not None and to not in self.presence.names:
                raise InputError(f'there is no instance "{to}"; {suggest(to, self.presence.names)}')
            membership = self.presence.membership
            if (successor := membership.successor(self._unit, to)) is None:
                nobody = f'"{to}" is not' if to else "no other instance is"
                raise Refusal(f'{nobody} a standby of "{self._unit}"')
            instance = membership.instances[successor]
            if (name := instance.name) in membership.drained:
                raise Refusal(
                    f'"{name}" is drained, and would hand "{self._unit}" back; '
                    "run `ctl drain --undo` for that instance first"
                )
            if instance.units[self._unit].unreachable_devices > self._unreachable_devices:
                raise Refusal(
                    f'"{name}" cannot reach all the devices of "{self._unit}"; '
                    "check its connections, or hand over to another standby"
                )
            try:
                await self._hand_over(successor, who, pinned=True)
            except EtcdError as error:
                raise InDoubt(f'{error}. "{name}" may now own the unit; check with `ctl owners`') from None
            return name

    async def drain(self, instance: str, drained: bool, who: str) -> None:
        await self.presence.drain(instance, drained)
        self._audit(who, "drain" if drained else "undrain", instance)

    async def leave(self) -> None:
        """Before stopping, hand the unit over if a standby can take it. Withdraw the offer first."""
        async with self._lock:
            with suppress(Refusal):
                await self._step()
            successor = self.presence.membership.plan.get(self._unit)
            if self.authority.term and successor and successor != self._session.lease:
                await self._hand_over(successor, "service (stopping)", urgent=True)

    async def _step(self) -> None:
        """Compare the unit's owner with the planned one, and claim, take over or hand over as needed."""
        if self.authority.term is None:
            self.authority.end()
        await self._replica.follow()
        if not self._session.live:
            return
        own_lease, membership = self._session.lease, self.presence.membership
        owner, planned = membership.owners.get(self._unit), membership.plan.get(self._unit)
        waited = self._seconds_in(f"{owner} {planned == own_lease}") / self._session.seconds
        drained = self.presence.name in membership.drained
        if owner is None:
            if planned == own_lease or waited > _CLAIM_OUT_OF_TURN:
                await self._claim_for(own_lease)
        elif owner != own_lease:
            self._epoch_raised_for.clear()
        elif self._revision == self._released_claim:
            await self._claim_for(own_lease)  # a handover may still be in flight; only one of them can commit
        elif self.authority.term is None:
            await self._take_over()
        elif ahead := self.authority.devices_ahead - self._epoch_raised_for:
            # etcd has lost its data, or the unit ran alone before. Raise the epoch only once a device:
            # a second time would mean competing with an instance on another etcd.
            if await self._claim_for(own_lease, handed_by="service (the PLC has a later epoch)"):
                self._epoch_raised_for |= ahead
        elif planned and planned != own_lease and (drained or waited > _REBALANCE_AFTER):
            await self._hand_over(planned, "service (a better owner)")

    async def _take_over(self) -> None:
        """Start to control a unit whose claim this instance holds."""
        revision, claim = self._revision, self.presence.read(Claim, self._unit)
        if claim:
            await self._replica.take_over(claim)
            if claim.epoch != self.authority.last_epoch:
                self._audit(claim.handed_by or "service", "owner", f"{claim.instance}, epoch {claim.epoch}")
            self.authority.begin(claim, revision)

    async def _release_claim(self) -> None:
        """Delete a claim that this instance cannot act on, as it would block an instance that can."""
        owner, key = self.presence.membership.owners.get(self._unit), Claim.key(self._unit)
        if self.authority.term is None and owner == self._session.lease:
            with suppress(EtcdError):
                await self._session.commit({key: self._revision}, [Put(key, None)])

    async def _hand_over(self, to: int, who: str, *, pinned: bool = False, urgent: bool = False) -> None:
        """Move the claim to the lease `to` just after a scan, which gives the successor a whole period."""
        runtime, state_writer = self.runtime, self.runtime.state_writer
        for _ in range(_HANDOVER_ATTEMPTS):
            async with state_writer.lock:  # every command waits for it, except manual mode or an output
                if not urgent:
                    self._require_no_moves()
                before = self._unstored_changes
                # Force a write, so that an etcd that refuses writes is found out before control stops.
                self.authority.shared_state.invalidate()
                await state_writer.save(runtime.commands.loops())
                await asyncio.wait([runtime.scanner.next_scan()], timeout=_SCAN_TIMEOUT)
                if self._unstored_changes != before:
                    continue
                self._released_claim = self._revision
                self.authority.end()
                self.authority.handing_over = True
                await runtime.scanner.devices.settle()
                if not await self._claim_for(to, handed_by=who, pinned=pinned):
                    raise Refusal(
                        "the handover failed: the standby is no longer available, "
                        "or the unit already has another owner; see `ctl owners`"
                    )
                return
        raise Refusal("commands kept arriving during the handover; try again when they have stopped")

    async def _claim_for(self, lease: int, *, handed_by: str | None = None, pinned: bool = False) -> bool:
        """Give the claim to a lease, with a new epoch. Return False if the keys have changed meanwhile."""
        session, membership = self._session, self.presence.membership
        instance, latest = membership.instances.get(lease), self.presence.read(Epoch, self._unit)
        if instance is None or self._unit not in instance.units:
            return False
        if membership.owners.get(self._unit) not in (None, session.lease):
            return False
        epoch = max(latest.epoch if latest else 0, self.authority.highest_epoch) + 1
        url = instance.units[self._unit].url
        claim = Claim(instance=instance.name, url=url, epoch=epoch, handed_by=handed_by, pinned=pinned)
        claim_key, epoch_key = Claim.key(self._unit), Epoch.key(self._unit)
        return await session.commit(
            {key: session.revision_of(key) for key in (claim_key, epoch_key, instance_key(lease))},
            [Put(claim_key, claim.encode(), lease), Put(epoch_key, Epoch(epoch=epoch).encode())],
        )

    @property
    def _unreachable_devices(self) -> int:
        return sum(each.fault is not None for each in self.runtime.scanner.devices.connections.values())

    @property
    def _unstored_changes(self) -> object:
        """A value that differs after any change that applies before it is stored: manual, a tag, a trip."""
        return self.runtime.state_writer.noted, self.runtime.scanner.controller.modes.tripped.tobytes()

    @property
    def _revision(self) -> int:
        """The etcd revision of the unit's claim, or 0 if there is none."""
        return self._session.revision_of(Claim.key(self._unit))

    def _seconds_in(self, situation: str) -> float:
        """Return how long every call has been made with this same `situation`."""
        if situation != self._situation:
            self._situation, self._since = situation, now()
        return now() - self._since

    def _require_no_moves(self) -> None:
        if self.runtime.scanner.testing:
            raise Refusal("a step test is running; wait for it to end, or abort it")
        if self.runtime.scanner.controller.moving_by_hand:
            raise Refusal("an output is still ramping to its manual value; try again when the ramp ends")

    def _audit(self, who: str, what: str, new: str) -> None:
        self.runtime.state_writer.note(AuditEntry(time.time(), who, self._unit, what, None, new))


class StandbyAlarms:
    """Raises the `etcd`, `owner` and `standby` alarms when a unit has lost its redundancy."""

    def __init__(self, board: AlarmBoard, authority: LeaseAuthority) -> None:
        self._board, self._authority = board, authority
        self._since: dict[str, float] = {}

    def update(self, unreadable: str | None) -> None:
        for kind, problem in self._problems(unreadable).items():
            if problem is None:
                self._since.pop(kind, None)
            lasted = now() - self._since.setdefault(kind, now())
            lasting = lasted > _ALARM_DELAY * self._authority.presence.session.seconds
            self._board.set(kind, self._authority.unit, problem if lasting else None)

    def _problems(self, unreadable: str | None) -> dict[str, str | None]:
        unit, presence = self._authority.unit, self._authority.presence
        problems: dict[str, str | None] = dict.fromkeys(("etcd", "owner", "standby"))
        if not presence.session.live:
            return problems | {"etcd": "etcd cannot be reached, so this instance writes no outputs"}
        if unit not in presence.membership.owners:
            problems["owner"] = "the unit has no owner, so no instance writes its outputs; see `ctl owners`"
        if unreadable:
            problems["standby"] = f"this instance cannot take over: {unreadable}"
        elif self._authority.term and presence.membership.successor(unit) is None:
            problems["standby"] = "there is no standby to take over if this instance fails"
        return problems
