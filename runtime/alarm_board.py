"""The alarms that stand in one unit."""

import time
from collections.abc import Collection
from dataclasses import dataclass

import structlog


@dataclass(frozen=True)
class Alarm:
    kind: str
    subject: str  # a loop, a device, or the unit
    message: str
    since: float  # wall-clock time, for display alone


class AlarmBoard:
    """Logs an alarm when it rises, when its message changes and when it clears."""

    def __init__(self, unit: str) -> None:
        self._log = structlog.get_logger(unit=unit)
        self._alarms: dict[tuple[str, str], Alarm] = {}

    def set(self, kind: str, subject: str, message: str | None) -> None:
        """Raise an alarm, or clear it with None."""
        standing = self._alarms.get((kind, subject))
        if message is None and standing:
            del self._alarms[kind, subject]
            self._log.info("alarm cleared", kind=kind, subject=subject)
        elif message is not None and (standing is None or standing.message != message):
            self._alarms[kind, subject] = Alarm(
                kind, subject, message, standing.since if standing else time.time()
            )
            self._log.warning("alarm", kind=kind, subject=subject, message=message)

    def clear(self, kinds: Collection[str]) -> None:
        for alarm in self.standing:
            if alarm.kind in kinds:
                self.set(alarm.kind, alarm.subject, None)

    @property
    def standing(self) -> list[Alarm]:
        return list(self._alarms.values())
