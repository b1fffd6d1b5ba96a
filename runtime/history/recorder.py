"""The part of history that is on the scan's path: a few array copies into a block in memory."""

import time

import numpy as np

from loopwright.config import Unit
from loopwright.config.site.loops import LOOP_READS, LOOP_WRITES
from loopwright.runtime.control import Mode
from loopwright.runtime.control.arrays import Values
from loopwright.runtime.history.rows import (
    AUTO,
    CLOCK_FIELDS,
    GAP,
    OUTPUT,
    PV,
    SATURATED,
    SCAN_FIELDS,
    SETPOINT,
    Scans,
    Segment,
)
from loopwright.runtime.scan.scanner import Scanner

LONGEST_WAIT = 10.0  # real seconds before a block goes to the disk: what a crash can lose
_MOST_ROWS, _MOST_BYTES = 512, 4e6  # of a block


def segment_of(unit: Unit, speed: float = 1.0) -> Segment:
    """Return a new segment: the unit's loops, and as measured disturbances all tags with no other role."""
    site, gains = unit.site, unit.tuning.loops
    mvs = [None if each.cascade else each.mv for each in gains]
    parts = {getattr(loop, role) for loop in site.loops.values() for role in (*LOOP_READS, *LOOP_WRITES)}
    parts |= {tag for handshake in site.handshake for tag in handshake.tags.values()}
    parts |= {tag.status for tag in site.tags.values()}
    parts -= {entry.disturbance for entry in unit.tuning.feedforward}
    parts -= {*unit.plant.inputs, *unit.plant.disturbances} if unit.plant else set()
    parts |= {*unit.loops, *mvs}
    return Segment(list(unit.loops), mvs, [tag for tag in site.tags if tag not in parts], site.period, speed)


class ScanRecorder:
    """Collects the scans of one segment into blocks."""

    def __init__(self, segment: Segment, slack: float) -> None:
        self.segment = segment
        self._gap = GAP * segment.period + slack
        self._shape = SCAN_FIELDS, len(segment.position)
        self._capacity = int(min(max(_MOST_BYTES / (8 * np.prod(self._shape)), 1), _MOST_ROWS))
        self._previous = -np.inf
        self._begin(np.full(self._shape, np.nan))

    def attach(self, scanner: Scanner) -> None:
        self._tags = scanner.devices.image.index(self.segment.tags)

    def record(self, scanner: Scanner, now: float) -> None:
        controller, values, loops = scanner.controller, scanner.devices.image.values, len(self.segment.loops)
        is_owner = not scanner.standing_by
        passed, self._previous = now - self._previous, now
        seconds = passed if passed <= self._gap else self.segment.period
        self._clock[self._count] = now, time.time(), seconds, seconds * is_owner, 1
        self._count += 1
        row = self._values[self._count]
        auto = (scanner.modes == Mode.AUTO.value) & is_owner
        row[PV, :loops] = values[scanner.signal_map.pv]
        row[SETPOINT, :loops] = controller.working_setpoints
        row[AUTO, :loops] = auto
        row[SATURATED, :loops] = saturated = controller.saturated & auto
        # The applied output from now on: the one just written while the valve follows it, else the readback.
        # The readback shows a write a scan later, which would shorten every dead time that is fitted.
        moved = (auto & ~saturated) | controller.modes.are(Mode.MANUAL) | controller.modes.are(Mode.SAFE)
        written = (moved & (is_owner and not scanner.shadow)) | (scanner.signal_map.mv < 0)
        row[OUTPUT, :loops] = np.where(written, controller.outputs, values[scanner.signal_map.readback])
        if self._tags.size:
            row[:, loops:] = np.nan
            row[PV, loops:] = values[self._tags]

    @property
    def due(self) -> bool:
        return self._count == self._capacity or time.monotonic() - self._begun >= LONGEST_WAIT

    def so_far(self) -> list[Scans]:
        """The open block, if it has a scan. These rows are never written again, so a thread may read them."""
        count = self._count
        return [Scans(self.segment, self._clock[:count].T, self._values[: count + 1].T)] if count else []

    def close_block(self) -> list[Scans]:
        closed = self.so_far()
        if closed and 2 * self._count < self._capacity:  # a backlog must not hold on to the unused rows
            closed = [Scans(self.segment, closed[0].clock.copy("K"), closed[0].values.copy("K"))]
        self._begin(self._values[self._count])
        return closed

    def _begin(self, before: Values) -> None:
        self._clock = np.empty((self._capacity, CLOCK_FIELDS))
        self._values: Values = np.empty((self._capacity + 1, *self._shape))
        self._values[0] = before
        self._count, self._begun = 0, time.monotonic()
