"""This instance among the others: its name, its session, and the roster as it sees it."""

from typing import Any, TypeVar

from loopwright.config import Refusal
from loopwright.runtime.standby.etcd import KeyValue, Put
from loopwright.runtime.standby.membership import FOLDERS, Membership
from loopwright.runtime.standby.records import Drained, EtcdRecord, Instance, Offer
from loopwright.runtime.standby.session import EtcdSession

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
