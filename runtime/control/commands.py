"""Operators' commands to a loop: what they can ask, when they are refused, and manual moves in progress."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from loopwright.config import InputError, Refusal
from loopwright.runtime.control.arrays import Mask, Values, is_valid
from loopwright.runtime.control.modes import Mode, Modes
from loopwright.runtime.control.settings import Settings


@dataclass(frozen=True)
class Command:
    """Changes to one loop, applied together or not at all. A field that is None changes nothing."""

    setpoint: float | None = None
    """The new set point, in the pv's engineering units."""
    mode: Literal["auto", "manual"] | None = None
    """The new target mode."""
    output: float | None = None
    """The new output, in the mv's engineering units. The loop must be in manual, or be put there."""


class Intent(NamedTuple):
    """The part of a loop's state that survives a restart. The output is not saved: it is read back."""

    setpoint: float | None
    """The set point, in the pv's engineering units; None if the loop has not had one yet."""
    auto: bool
    """Whether the target mode is auto."""
    tripped: bool = False
    """Whether the pv failed while the loop was controlling, and the loop has not resumed since."""


def check_command(command: Command, n: int, settings: Settings, modes: Modes) -> None:
    """Raise InputError for a value outside its limits, or Refusal if loop `n` cannot take it now."""
    manual = command.mode == "manual" if command.mode else not modes.wants_auto[n]
    if command.mode not in (None, "auto", "manual"):
        raise InputError('the mode must be "auto" or "manual"')
    if command.setpoint is not None:
        require_within("set point", command.setpoint, settings.setpoint_low[n], settings.setpoint_high[n])
        if manual and settings.tracks_pv[n]:
            raise Refusal("the set point tracks the pv in manual; put the loop in auto first")
        for outer in settings.outer[settings.inner == n]:
            if modes.actual[outer] in (Mode.AUTO, Mode.SAFE, Mode.TRACK):
                raise Refusal(f'the outer loop "{settings.names[outer]}" sets this set point in cascade')
    if command.output is not None:
        require_within("output", command.output, settings.low[n], settings.high[n])
        if not manual:
            raise Refusal("an output can be set only in manual; put the loop in manual first")
        if modes.interlocked[n] and modes.actual[n] != Mode.WAITING:
            raise Refusal("an interlock is overriding the output; set it once the interlock has cleared")
        if modes.actual[n] == Mode.WAITING or modes.paused[n]:
            raise Refusal("the service cannot move this output now; see the loop's status, and try again")


def require_within(what: str, value: float, low: float, high: float) -> None:
    if not is_valid(np.array(value)):
        raise InputError(f"the {what} must be a finite number")
    if not low <= value <= high:
        raise InputError(f"the {what} {value:.10g} is outside its limits, {low:.10g} to {high:.10g}")


class ManualMoves:
    """Operators' outputs that have not been reached yet.

    A rate-limited move is accepted before it is made, so one that is interrupted must be reported.
    """

    def __init__(self, count: int) -> None:
        self.goal = np.full(count, np.nan)  # the operator's value, until the output reaches it
        self.missed: Values | None = None  # interrupted goals, until the next command; None if never
        self._unconfirmed = np.full(count, np.nan)

    def set(self, loop: int, output: float, *, limited: bool = False) -> None:
        """Start a move to `output`, or cancel the move with NaN."""
        self.goal[loop], self._unconfirmed[loop] = output, output if limited else np.nan
        if self.missed is not None:
            self.missed[loop] = np.nan

    def drop(self, loops: Mask) -> None:
        """Abandon these loops' moves. They are never resumed."""
        self._report(loops & (self.goal == self._unconfirmed))
        self.goal[loops] = np.nan

    def finish(self, output: Values, tolerance: Values, restarting: Mask, settled: Mask) -> None:
        """End a scan. A loop that is `restarting` before it has `settled` may have lost its last writes."""
        self.goal[output == self.goal] = np.nan
        self._report(restarting & (np.abs(output - self._unconfirmed) > tolerance))
        self._unconfirmed[settled & np.isnan(self.goal)] = np.nan

    def _report(self, loops: Mask) -> None:
        if loops.any():
            self.missed = np.where(loops, self._unconfirmed, np.nan if self.missed is None else self.missed)
            self._unconfirmed[loops] = np.nan
