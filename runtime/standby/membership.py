"""Who is there, who owns what, and who should. etcd decides the first two; all compute the third alike."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf

from loopwright.runtime.standby.etcd import KeyValue
from loopwright.runtime.standby.records import Claim, Drained, EtcdRecord, Instance, Unreadable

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
            with suppress(Unreadable):
                instances[entry.lease] = Instance.decode(entry.value)
        for unit, entry in _folder(keys, Claim):
            with suppress(Unreadable):
                claims[unit] = Claim.decode(entry.value)
        drained = frozenset(name for name, _ in _folder(keys, Drained))
        return cls(instances, drained, {unit: entry.lease for unit, entry in _folder(keys, Claim)}, claims)

    @cached_property
    def units(self) -> list[str]:
        return sorted({*self.owners, *(unit for each in self.instances.values() for unit in each.units)})

    @cached_property
    def plan(self) -> dict[str, int]:
        """Where each unit should be: with an instance as fit as any, in even shares, and moved little."""
        homes = dict(self.owners)
        loads = Counter(homes.values())

        def move(unit: str, to: int) -> None:
            loads[homes.get(unit, 0)] -= 1
            loads[to] += 1
            homes[unit] = to

        for unit in self.units:
            best = self._best(unit, loads)
            if best and self._handicap(unit, best) < self._handicap(unit, homes.get(unit, 0)):
                move(unit, best)
        for unit in self.units:
            best, pinned = self._best(unit, loads), unit in self.claims and self.claims[unit].pinned
            if best and not pinned and loads[best] + 1 < loads[homes[unit]]:
                move(unit, best)
        return homes

    def heir(self, unit: str, named: str | None = None) -> int | None:
        """The best instance for a unit other than its owner."""
        others = {
            lease: each
            for lease, each in self.instances.items()
            if lease != self.owners.get(unit) and named in (None, each.name)
        }
        return Membership(others, self.drained, {}, {})._best(unit, Counter(self.owners.values()))

    def _best(self, unit: str, loads: Counter[int]) -> int | None:
        able = (lease for lease, each in self.instances.items() if unit in each.units)
        return min(able, key=lambda lease: (self._handicap(unit, lease), loads[lease], lease), default=None)

    def _handicap(self, unit: str, lease: int) -> tuple[float, bool]:
        """Control comes first: a drained instance is better than one that cannot reach the devices."""
        instance = self.instances.get(lease)
        if instance is None or unit not in instance.units:
            return inf, True
        return instance.units[unit].unreachable_devices, instance.name in self.drained


def _folder(keys: Mapping[str, KeyValue], kind: type[EtcdRecord]) -> Iterator[tuple[str, KeyValue]]:
    prefix = kind.key("")
    return ((key.removeprefix(prefix), entry) for key, entry in keys.items() if key.startswith(prefix))
