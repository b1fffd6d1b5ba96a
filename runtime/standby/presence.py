"""This instance among the others: its name, its session, and the roster as it sees it."""

from typing import Any, TypeVar

from loopwright.config import Refusal
from loopwright.runtime.standby.etcd import Entry, Put
from loopwright.runtime.standby.membership import FOLDERS, Roster
from loopwright.runtime.standby.records import Drained, Instance, Offer, Record
from loopwright.runtime.standby.session import Session

_Record = TypeVar("_Record", bound=Record)


class Presence:
    def __init__(self, name: str, url: str, session: Session) -> None:
        self.name, self.url, self.session = name, url, session
        self._roster, self._roster_revision = Roster.read({}), 0
        self._roster_keys: dict[str, Entry] = {}

    @property
    def roster(self) -> Roster:
        """Read again only when it has changed, since its plan takes some work."""
        if self._roster_revision != self.session.revision:
            self._roster_revision = self.session.revision
            keys = {key: entry for key, entry in self.session.keys.items() if key.startswith(FOLDERS)}
            if keys != self._roster_keys:
                self._roster, self._roster_keys = Roster.read(keys), keys
        return self._roster

    def read(self, kind: type[_Record], name: str) -> _Record | None:
        entry = self.session.keys.get(kind.key(name))
        return kind.decode(entry.value) if entry else None

    async def offer(self, units: dict[str, Offer]) -> None:
        """Say which units we could own. With none, withdraw."""
        lease = self.session.lease
        record = Instance(name=self.name, url=self.url, units=units) if units else None
        if record != self.roster.instances.get(lease):
            value = record.encode() if record else None
            await self.session.commit({}, [Put(instance_key(lease), value, lease)])

    async def drain(self, name: str, drained: bool) -> None:
        if drained != (name in self.roster.drained):
            await self.session.commit({}, [Put(Drained.key(name), Drained().encode() if drained else None)])

    @property
    def names(self) -> list[str]:
        return sorted({each.name for each in self.roster.instances.values()} | self.roster.drained)

    def describe(self) -> dict[str, dict[str, Any]]:
        """The whole fleet. An instance that is drained and not running has no URL."""
        if not self.session.live:
            raise Refusal(f"etcd cannot be reached, so the owners are not known: {self.session.fault}")
        roster = self.roster
        urls = {each.name: each.url for each in roster.instances.values()}
        instances = {
            name: {
                "url": urls.get(name),
                "draining": name in roster.drained,
                "owns": sorted(unit for unit, claim in roster.claims.items() if claim.instance == name),
            }
            for name in self.names
        }
        units = {}
        for unit in roster.units:
            claim = roster.claims.get(unit)
            units[unit] = {
                "owner": claim and claim.instance,
                "epoch": claim and claim.epoch,
                "standbys": sorted(
                    each.name
                    for lease, each in roster.instances.items()
                    if unit in each.units and lease != roster.owners.get(unit)
                ),
            }
        return {"instances": instances, "units": units}


def instance_key(lease: int) -> str:
    return Instance.key(f"{lease:x}")
