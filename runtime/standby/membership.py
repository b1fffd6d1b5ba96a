"""Membership: which instances are running, which owns each unit, and which should own it.

etcd holds the first two. Every instance computes the third, `Membership.plan`, from the same keys.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, TypeVar

from loopwright.config import Refusal
from loopwright.runtime.standby.etcd import KeyValue, Put
from loopwright.runtime.standby.lease import EtcdSession
from loopwright.runtime.standby.records import Claim, Drained, EtcdRecord, Instance, Offer, UnreadableRecord

FOLDERS = (Instance.folder, Drained.folder, Claim.folder)


@dataclass(frozen=True)
class Membership:
    """The fleet at one instant. Instances are keyed by lease: after a restart, a name briefly has two."""

    instances: Mapping[int, Instance]
    drained: frozenset[str]
    owners: Mapping[str, int]
    claims: Mapping[str, Claim]

    @classmethod
    def read(cls, keys: Mapping[str, KeyValue]) -> "Membership":
        """Parse the keys. Records of a later release are skipped, but their units still count as owned."""
        instances, claims = {}, {}
        for _, entry in _folder(keys, Instance):
            with suppress(UnreadableRecord):
                instances[entry.lease] = Instance.decode(entry.value)
        for unit, entry in _folder(keys, Claim):
            with suppress(UnreadableRecord):
                claims[unit] = Claim.decode(entry.value)
        drained = frozenset(name for name, _ in _folder(keys, Drained))
        return cls(instances, drained, {unit: entry.lease for unit, entry in _folder(keys, Claim)}, claims)

    @cached_property
    def units(self) -> list[str]:
        return sorted({*self.owners, *(unit for each in self.instances.values() for unit in each.units)})

    @cached_property
    def plan(self) -> dict[str, int]:
        """The lease that should own each unit: least `_penalty` first, then even loads, with few moves."""
        placement = dict(self.owners)
        loads = Counter(placement.values())

        def move(unit: str, to: int) -> None:
            loads[placement.get(unit, 0)] -= 1
            loads[to] += 1
            placement[unit] = to

        for unit in self.units:
            best = self._best(unit, loads)
            if best and self._penalty(unit, best) < self._penalty(unit, placement.get(unit, 0)):
                move(unit, best)
        for unit in self.units:
            best, pinned = self._best(unit, loads), unit in self.claims and self.claims[unit].pinned
            if best and not pinned and loads[best] + 1 < loads[placement[unit]]:
                move(unit, best)
        return placement

    def successor(self, unit: str, named: str | None = None) -> int | None:
        """Return the lease of the best standby for a unit, among those `named`, or None if there is none."""
        others = {
            lease: each
            for lease, each in self.instances.items()
            if lease != self.owners.get(unit) and named in (None, each.name)
        }
        return Membership(others, self.drained, {}, {})._best(unit, Counter(self.owners.values()))

    def _best(self, unit: str, loads: Counter[int]) -> int | None:
        able = (lease for lease, each in self.instances.items() if unit in each.units)
        return min(able, key=lambda lease: (self._penalty(unit, lease), loads[lease], lease), default=None)

    def _penalty(self, unit: str, lease: int) -> tuple[float, bool]:
        """Lower is better. A drained instance is better than one that cannot reach the devices."""
        instance = self.instances.get(lease)
        if instance is None or unit not in instance.units:
            return inf, True
        return instance.units[unit].unreachable_devices, instance.name in self.drained


def _folder(keys: Mapping[str, KeyValue], kind: type[EtcdRecord]) -> Iterator[tuple[str, KeyValue]]:
    prefix = kind.key("")
    return ((key.removeprefix(prefix), entry) for key, entry in keys.items() if key.startswith(prefix))


_Record = TypeVar("_Record", bound=EtcdRecord)


class Presence:
    """This instance's entry in the membership, and its view of the other instances."""

    def __init__(self, name: str, url: str, session: EtcdSession) -> None:
        self.name, self.url, self.session = name, url, session
        self._membership, self._membership_revision = Membership.read({}), 0
        self._membership_keys: dict[str, KeyValue] = {}

    @property
    def membership(self) -> Membership:
        """The current membership. It is parsed only when its keys change, as its plan is costly."""
        if self._membership_revision != self.session.revision:
            self._membership_revision = self.session.revision
            keys = {key: entry for key, entry in self.session.keys.items() if key.startswith(FOLDERS)}
            if keys != self._membership_keys:
                self._membership, self._membership_keys = Membership.read(keys), keys
        return self._membership

    def read(self, kind: type[_Record], name: str) -> _Record | None:
        entry = self.session.keys.get(kind.key(name))
        return kind.decode(entry.value) if entry else None

    async def offer(self, units: dict[str, Offer]) -> None:
        """Publish which units this instance can own. With none, delete its entry."""
        lease = self.session.lease
        record = Instance(name=self.name, url=self.url, units=units) if units else None
        if record != self.membership.instances.get(lease):
            value = record.encode() if record else None
            await self.session.commit({}, [Put(instance_key(lease), value, lease)])

    async def drain(self, name: str, drained: bool) -> None:
        if drained != (name in self.membership.drained):
            await self.session.commit({}, [Put(Drained.key(name), Drained().encode() if drained else None)])

    @property
    def names(self) -> list[str]:
        return sorted({each.name for each in self.membership.instances.values()} | self.membership.drained)

    def describe(self) -> dict[str, dict[str, Any]]:
        """Return the fleet as JSON data. An instance that is drained and not running has no URL."""
        if not self.session.live:
            raise Refusal(f"etcd cannot be reached, so the owners are not known: {self.session.fault}")
        membership = self.membership
        urls = {each.name: each.url for each in membership.instances.values()}
        instances = {
            name: {
                "url": urls.get(name),
                "draining": name in membership.drained,
                "owns": sorted(unit for unit, claim in membership.claims.items() if claim.instance == name),
            }
            for name in self.names
        }
        units, owners = {}, membership.owners
        for unit in membership.units:
            claim = membership.claims.get(unit)
            others = (each for lease, each in membership.instances.items() if lease != owners.get(unit))
            units[unit] = {
                "owner": claim and claim.instance,
                "epoch": claim and claim.epoch,
                "standbys": sorted(each.name for each in others if unit in each.units),
            }
        return {"instances": instances, "units": units}


def instance_key(lease: int) -> str:
    return Instance.key(f"{lease:x}")
