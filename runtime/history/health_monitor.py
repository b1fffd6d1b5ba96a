"""Runs loop health assessments: on request, and periodically for the `oscillation` and `model` alarms."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import structlog

from loopwright.config import Refusal, Unit
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.scan.scanner import RunOptions, Scanner

INTERVAL = 600.0  # seconds of process time between periodic assessments
LOOKBACK = 86_400.0  # seconds of process time that each of them covers
_SHORTEST_INTERVAL = 60.0  # real seconds, when time is compressed
_IDLE = 50  # the least pause before a unit's next assessment, as a multiple of the time that one took
_SERVICE_IDLE = 9  # likewise, before that of any other unit
_TIMEOUT = 100.0  # real seconds for an answer, with the wait for those before it
_KINDS = ("oscillation", "model")

_locks = WeakValueDictionary[tuple[int, str], asyncio.Lock]()


class HealthMonitor:
    """Runs one assessment at a time, each in a child process."""

    def __init__(
        self, path: Path, options: RunOptions, alarms: AlarmBoard, flush: Callable[[], Awaitable[None]]
    ) -> None:
        self._path, self._alarms, self._flush = path, alarms, flush
        self._assess_health, self._clock = options.design_services.assess_health, options.clock
        self._scanner: Scanner | None = None
        self._unit: Unit | None = None

    def follow(self, scanner: Scanner) -> None:
        """After a reload, clear the alarms that concern another model, or a loop that has been removed."""
        before, unit = self._unit, scanner.unit
        self._scanner, self._unit = scanner, unit
        for alarm in self._alarms.standing:
            if alarm.kind in _KINDS and before:
                outdated = alarm.kind == "model" and unit.plant != before.plant
                if outdated or alarm.subject not in unit.loops or not _has_health_alarms(unit):
                    self._alarms.set(alarm.kind, alarm.subject, None)

    async def assess_health(self, start: float, end: float) -> dict[str, Any]:
        if not (self._assess_health and self._unit):
            raise Refusal("this service cannot assess loop health yet")
        try:
            async with asyncio.timeout(_TIMEOUT), _service_lock("child"):
                await self._flush()
                return await self._assess_health(self._unit, self._path, start, end)
        except TimeoutError:
            raise Refusal(
                "assessing loop health took too long; try again, or ask for a shorter span"
            ) from None

    async def watch(self) -> None:
        """Assess periodically until cancelled. Units take turns, so a request waits for one at most."""
        took = 0.0
        while self._assess_health:
            await asyncio.sleep(max(self._clock.real(INTERVAL), _SHORTEST_INTERVAL, _IDLE * took))
            async with _service_lock("periodic"):
                began = time.monotonic()
                await self._update_alarms()
                took = time.monotonic() - began
                await asyncio.sleep(_SERVICE_IDLE * took)

    async def _update_alarms(self) -> None:
        unit, now = self._unit, time.time()
        if not (unit and self._scanner and _has_health_alarms(unit)) or self._scanner.standing_by:
            self._alarms.clear(_KINDS)
            return
        try:
            found = await self.assess_health(now - self._clock.real(LOOKBACK), now)
            if unit is self._unit:
                self._raise_alarms(found["loops"])
        except Exception as error:  # a failed assessment must not stop the unit
            structlog.get_logger(unit=unit.site.name).warning("loop health not assessed", reason=str(error))

    def _raise_alarms(self, loops: dict[str, dict[str, Any]]) -> None:
        """Update the alarms. Only "fits" clears a `model` alarm; "unknown" changes nothing."""
        standing = {(alarm.kind, alarm.subject) for alarm in self._alarms.standing}
        for loop, health in loops.items():
            for kind in _KINDS:
                if (text := health["alarms"].get(kind)) and (kind, loop) not in standing:
                    self._alarms.set(kind, loop, text)
                elif not text and (kind != "model" or health["model"] == "fits"):
                    self._alarms.set(kind, loop, None)


def _service_lock(purpose: str) -> asyncio.Lock:
    """One for each event loop, which the units of a service share."""
    return _locks.setdefault((id(asyncio.get_running_loop()), purpose), asyncio.Lock())


def _has_health_alarms(unit: Unit) -> bool:
    return unit.site.history.record and unit.site.history.health_alarms
