"""Fencing: keeps a former owner from writing to the devices.

An instance may write only while it holds the unit's claim and its lease is valid. Its writes carry the
claim's epoch, the fencing token, so that the PLC can reject one that arrives late.
"""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from loopwright.runtime.standby.lease import now
from loopwright.runtime.standby.membership import Presence
from loopwright.runtime.standby.records import Claim
from loopwright.runtime.standby.replication import SharedState
from loopwright.runtime.state.store import AuditEntry, Retune, SavedLoop, StateLoss
from loopwright.runtime.state.write_authority import NotOwner, WriteAuthority


class LeaseAuthority(WriteAuthority):
    """The right to write, for a unit with a standby.

    A *term* is an unbroken period of ownership. `LeaderElection` begins and ends the terms, and a term also
    ends by itself the moment that the lease runs out.
    """

    def __init__(self, unit: str, presence: Presence, shared_state: SharedState) -> None:
        self.unit, self.presence, self.shared_state = unit, presence, shared_state
        self.handing_over = False  # another instance may have been given the unit
        self.last_epoch: int | None = None  # of this instance's latest term
        self._session = presence.session
        self._claim = 0  # the revision of the claim of the current term
        self._lease = 0  # of this instance's latest term
        self._terms = 0
        self._accepted: dict[str, int] = {}

    def begin(self, claim: Claim, revision: int) -> None:
        self.last_epoch, self._claim, self.handing_over = claim.epoch, revision, False
        self._lease, self._terms = self._session.lease, self._terms + 1
        self.shared_state.begin_term()

    def end(self) -> None:
        self._claim = 0

    @property
    def highest_epoch(self) -> int:
        """The highest epoch that this instance has had, or that one of the unit's devices has accepted."""
        return max([self.last_epoch or 0, *self._accepted.values()])

    @property
    def devices_ahead(self) -> set[str]:
        """The devices that have accepted a later epoch than this instance's."""
        return {device for device, epoch in self._accepted.items() if epoch > (self.last_epoch or 0)}

    @property
    def term(self) -> int | None:
        session = self._session
        claim = session.keys.get(Claim.key(self.unit))
        ours = claim and (claim.revision, claim.lease) == (self._claim, session.lease)
        return self._terms if ours and now() < session.valid_until else None

    @property
    def following(self) -> bool:
        """Whether to copy the state from etcd. The last owner does not, as its own may be newer."""
        if self.term:
            return False
        return self.last_epoch is None or self._owned_elsewhere or self.shared_state.superseded

    @property
    def why_idle(self) -> str:
        if not self._session.live:
            return "no lease from etcd"
        return f'"{owner.instance}" owns it' if (owner := self._other_owner) else "changing owner"

    def until(self, term: int | None) -> float:
        return self._session.valid_until if term is not None and term == self.term else -inf

    def epoch(self, device: str, accepted: int) -> int:
        self._accepted[device] = accepted
        return self.last_epoch if self.last_epoch and self._claim else accepted

    def check(self, *, to_manual: bool = False) -> None:
        if self.term or (to_manual and not (self.following or self.handing_over)):
            return
        if owner := self._other_owner:
            owned = f'"{self.unit}" is owned by "{owner.instance}" at {owner.url}'
            raise NotOwner(f"this instance is a standby; {owned}", owner.url)
        fault = self._session.fault
        reason = f"etcd cannot be reached: {fault}" if fault else "an election is under way, so try again"
        raise NotOwner(f'this instance is a standby, and knows no owner of "{self.unit}"; {reason}')

    async def share(
        self,
        loops: Mapping[str, SavedLoop],
        retune: Retune | None,
        entries: Sequence[AuditEntry],
        loss: StateLoss | None,
    ) -> bool:
        if self.following:
            return False
        term = self.term
        await self.shared_state.store(
            self._claim, lambda: self.until(term) > -inf, loops, retune, entries, loss
        )
        return True

    def describe(self) -> dict[str, Any]:
        claim = self.presence.membership.claims.get(self.unit) if self.term else self._other_owner
        return {
            "role": "owner" if self.term else "standby",
            "instance": self.presence.name,
            "epoch": claim and claim.epoch,
            "owner": claim and {"instance": claim.instance, "url": claim.url},
            "etcd": self._session.fault,
        }

    @property
    def _owned_elsewhere(self) -> bool:
        """Whether another instance owns the unit, by the last keys received from etcd."""
        return self.presence.membership.owners.get(self.unit) not in (None, self._session.lease, self._lease)

    @property
    def _other_owner(self) -> Claim | None:
        return self.presence.membership.claims.get(self.unit) if self._owned_elsewhere else None
