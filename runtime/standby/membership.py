"""Who is there, who owns what, and who should. etcd decides the first two; all compute the third alike.

This instance among the others: its name, its session, and the roster as it sees it.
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
    """An instance goes by its lease, as a restarted one is another for a while."""

    instances: Mapping[int, Instance]
    drained: frozenset[str]
    owners: Mapping[str, int]
    claims: Mapping[str, Claim]

    @classmethod
    def read(cls, keys: Mapping[str, KeyValue]) -> "Membership":
        """What a later release has written is skipped. A unit that it owns still counts as owned."""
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
        """Where each unit should be: with an instance as fit as any, in even shares, and moved little."""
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
        """The best instance for a unit other than its owner."""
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
        """Control comes first: a drained instance is better than one that cannot reach the devices."""
        instance = self.instances.get(lease)
        if instance is None or unit not in instance.units:
            return inf, True
        return instance.units[unit].unreachable_devices, instance.name in self.drained


def _folder(keys: Mapping[str, KeyValue], kind: type[EtcdRecord]) -> Iterator[tuple[str, KeyValue]]:
    prefix = kind.key("")
    return ((key.removeprefix(prefix), entry) for key, entry in keys.items() if key.startswith(prefix))


_Record = TypeVar("_Record", bound=EtcdRecord)


class Presence:
    def __init__(self, name: str, url: str, session: EtcdSession) -> None:
        self.name, self.url, self.session = name, url, session
        self._membership, self._membership_revision = Membership.read({}), 0
        self._membership_keys: dict[str, KeyValue] = {}

    @property
    def membership(self) -> Membership:
        """Read again only when it has changed, since its plan takes some work."""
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
        """Say which units we could own. With none, withdraw."""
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
        """The whole fleet. An instance that is drained and not running has no URL."""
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
        units = {}
        for unit in membership.units:
            claim = membership.claims.get(unit)
            units[unit] = {
                "owner": claim and claim.instance,
                "epoch": claim and claim.epoch,
                "standbys": sorted(
                    each.name
                    for lease, each in membership.instances.items()
                    if unit in each.units and lease != membership.owners.get(unit)
                ),
            }
        return {"instances": instances, "units": units}


def instance_key(lease: int) -> str:
    return Instance.key(f"{lease:x}")
