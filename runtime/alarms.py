"""A unit's alarm list: raising, clearing and acknowledging alarms.

They follow the states of ISA-18.2: an alarm leaves the list once it has both cleared and been acknowledged.
docs/reference/alarms.md lists the kinds.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace

import structlog

MOST_CLEARED = 200  # cleared, unacknowledged alarms that are kept; the oldest go first

# For these kinds a new message is a new alarm. For the others it updates the alarm that is active.
_EVENTS = {"reload", "retune"}
_UNTIL_ACKNOWLEDGED = {"state"}  # these have no condition that could clear them


@dataclass(frozen=True)
class Alarm:
    kind: str
    subject: str  # a loop, a device, or the unit
    message: str
    since: float  # wall-clock time, for display alone
    standing: bool = True
    acknowledged_by: str | None = None


class AlarmBoard:
    """Logs an alarm when it rises, when its message changes and when it clears."""

    def __init__(self, unit: str) -> None:
        self._log = structlog.get_logger(unit=unit)
        self._standing: dict[tuple[str, str], Alarm] = {}
        self._cleared: dict[tuple[str, str], Alarm] = {}

    def set(self, kind: str, subject: str, message: str | None) -> None:
        """Raise an alarm, or clear it with None. One that returns is unacknowledged again."""
        key = kind, subject
        standing = self._standing.get(key)
        if message is None and standing:
            del self._standing[key]
            if standing.acknowledged_by is None:
                self._cleared[key] = replace(standing, standing=False)
                if len(self._cleared) > MOST_CLEARED:
                    del self._cleared[next(iter(self._cleared))]
            self._log.info("alarm cleared", kind=kind, subject=subject)
        elif message is not None and (standing is None or standing.message != message):
            self._cleared.pop(key, None)
            if standing and kind not in _EVENTS:
                self._standing[key] = replace(standing, message=message)
            else:
                self._standing[key] = Alarm(kind, subject, message, time.time())
            self._log.warning("alarm", kind=kind, subject=subject, message=message)

    def clear(self, kinds: Collection[str]) -> None:
        for alarm in self.standing:
            if alarm.kind in kinds:
                self.set(alarm.kind, alarm.subject, None)

    def acknowledge(self, kind: str, subject: str, who: str) -> Alarm | None:
        """Returns the alarm, or None if there was nothing left to acknowledge."""
        key = kind, subject
        if cleared := self._cleared.pop(key, None):
            return replace(cleared, acknowledged_by=who)
        if key not in self._standing or self._standing[key].acknowledged_by is not None:
            return None
        self._standing[key] = alarm = replace(self._standing[key], acknowledged_by=who)
        if kind in _UNTIL_ACKNOWLEDGED:
            self.set(kind, subject, None)
            return replace(alarm, standing=False)
        return alarm

    def stands(self, kind: str, subject: str) -> bool:
        return (kind, subject) in self._standing

    @property
    def standing(self) -> list[Alarm]:
        return list(self._standing.values())

    @property
    def listed(self) -> list[Alarm]:
        """The active alarms, then those that cleared without being acknowledged."""
        return [*self._standing.values(), *self._cleared.values()]
