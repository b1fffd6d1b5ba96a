"""What is wrong with a unit's redundancy. A takeover shows each for a moment, so it must last."""

from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.standby.lease_authority import LeaseAuthority
from loopwright.runtime.standby.session import now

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
