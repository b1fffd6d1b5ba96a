"""Readback checks: whether an actuator follows its output, and whether someone else has moved it."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values, is_valid
from loopwright.runtime.control.settings import Settings

MAX_LAG = 3  # scans by which any readback may be late
_HISTORY = 8  # outputs: more than can be lost on the way before an outage is noticed
_LATEST = [np.arange(n - MAX_LAG - 1, n) % _HISTORY for n in range(_HISTORY)]
_OUTPUTS, _MV, _READBACK = range(3)


class Readbacks:
    """An actuator follows while its readback lies within the last few outputs, give or take a tolerance.

    A measured position may also trail them, by as much as a first-order lag would.
    """

    def __init__(self, settings: Settings) -> None:
        count = len(settings.names)
        self.configure(settings, np.zeros(count))
        self.mv_intact = np.zeros(count, bool)  # the mv tag holds the last write, and the PLC accepts it
        self.at_command = np.zeros(count, bool)  # and the valve has not been seen to go elsewhere
        self._outputs, self._next = np.full((_HISTORY, count), np.nan), 0
        self._band: tuple[Values, Values] | None = None
        self._last_readback, self._last_mv, self._last_written = np.full((3, count), np.nan)
        # The low and high ends of the last outputs, and of what the mv tag and the readback may then read.
        self._expected = np.full((3, 2, count), np.nan)

    def configure(self, settings: Settings, resolution: Values) -> None:
        self.settings = settings
        self.tolerance = settings.readback_tolerance + resolution
        self.full_tolerance = self.tolerance + settings.position_error
        self._mv_tolerance = settings.mv_tolerance + resolution

    def compare(self, readback: Values) -> tuple[Mask, Mask]:
        """Return where the readback is too low to be following, and where it is too high."""
        low, high = self._band = self._band or self._latest()
        return readback < low - self.full_tolerance, readback > high + self.full_tolerance

    def record(self, outputs: Values, readback: Values, mv: Values | None, closing: Values | None) -> None:
        """End a scan. `closing` is the least share of its remaining travel that a position covers in one."""
        self._outputs[self._next] = outputs
        self._next = (self._next + 1) % _HISTORY
        self._last_readback, self._last_mv = readback, readback if mv is None else mv
        band, self._band = self._band, None
        if closing is not None:
            low, high = self._latest()
            # The band never lies behind the valve, so that a valve that turns back is seen at once.
            rising = np.fmax(band[0], readback) if band else low
            falling = np.fmin(band[1], readback) if band else high
            rising, falling = rising + closing * (low - rising), falling + closing * (high - falling)
            self._band = np.fmin(low, rising), np.fmax(high, falling)

    def restart(self, loops: Mask, outputs: Values, readback: Values) -> None:
        """These loops start from `outputs`, which their valves may have yet to reach."""
        np.copyto(self._outputs, outputs, where=loops)
        if self._band:
            low = np.where(loops, np.fmin(outputs, readback), self._band[0])
            high = np.where(loops, np.fmax(outputs, readback), self._band[1])
            self._band = low, high

    def wrote(self, loops: Mask) -> None:
        self.mv_intact |= loops
        self.at_command |= loops

    def mark_last_write(self, loops: Mask, outputs: Values) -> None:
        """Record what the tags can read from now on if no one else moves them. Recent writes may be lost."""
        low = np.fmin(np.fmin.reduce(self._outputs), outputs)
        high = np.fmax(np.fmax.reduce(self._outputs), outputs)
        self._note_command(loops, outputs, (low, high), self._last_mv, self._last_readback)

    def carry_over(self, other: "Readbacks", ours: list[int], theirs: list[int]) -> None:
        self.mv_intact[ours], self.at_command[ours] = other.mv_intact[theirs], other.at_command[theirs]
        self._last_written[ours] = other._last_written[theirs]
        self._expected[..., ours] = other._expected[..., theirs]

    def moved_by_others(
        self, loops: Mask, idle: Mask, readback: Values, mv: Values | None, engaged: Mask
    ) -> tuple[Mask, Mask]:
        """Return which of `loops` have been moved since their last write, and which of those by the mv tag.

        The mv tag is the better evidence while it is intact. A write to it while a loop is `idle` becomes the
        loop's new command.
        """
        self.mv_intact &= engaged
        by_mv = np.zeros_like(loops) if mv is None else self.mv_intact & is_valid(mv)
        command = readback if mv is None else np.where(by_mv, mv, readback)
        moved = _outside(readback, self._expected[_READBACK], self.full_tolerance)
        if mv is not None:
            moved = np.where(by_mv, _outside(mv, self._expected[_MV], self._mv_tolerance), moved)
        moved &= loops
        adopted = moved & idle & (by_mv | ~self.settings.reads_position)
        if adopted.any():
            self._note_command(adopted, command, (command, command), command, readback)
        self.mv_intact &= adopted | ~moved
        self.at_command = (self.at_command | adopted) & self.mv_intact
        return moved, adopted & by_mv

    def left_command(self, loops: Mask, readback: Values) -> Mask:
        """Return which of these idle loops' valves have left their command. One may come back to it."""
        below, above = self.compare(readback)
        back = self.mv_intact & (np.abs(readback - self._last_written) <= self.full_tolerance)
        back &= self.settings.reads_position & ~self.at_command
        strayed: Mask = loops & (below | above) & ~back
        self.at_command = (self.at_command | back) & ~strayed
        return strayed

    def applied(self, readback: Values, mv: Values | None) -> Values:
        """Return the value to continue from: the readback, or the command if a position is still at it."""
        if not self.settings.any_position:
            return readback
        command = self._last_written
        if mv is not None:  # it shows which of the last writes arrived, unless it is write-only
            arrived = is_valid(mv) & ~_outside(mv, self._expected[_OUTPUTS], self._mv_tolerance)
            command = np.where(arrived, mv, command)
        return np.where(
            self.settings.reads_position & self.at_command & is_valid(readback), command, readback
        )

    def _note_command(
        self, loops: Mask, command: Values, recent: tuple[Values, Values], mv: Values, readback: Values
    ) -> None:
        seen = np.array([command, mv, readback])
        np.copyto(self._expected[:, 0], np.fmin(recent[0], seen), where=loops)
        np.copyto(self._expected[:, 1], np.fmax(recent[1], seen), where=loops)
        np.copyto(self._last_written, command, where=loops)

    def _latest(self) -> tuple[Values, Values]:
        latest = self._outputs[_LATEST[self._next]]
        return latest.min(axis=0), latest.max(axis=0)


def _outside(values: Values, span: Values, tolerance: Values) -> Mask:
    outside: Mask = (values < span[0] - tolerance) | (values > span[1] + tolerance)
    return outside
