"""A step test. The scan itself runs it, so the outputs are restored even if its client dies."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from loopwright.config import InputError, Refusal, Unit
from loopwright.config.errors import suggest
from loopwright.config.steptest import StepPlan
from loopwright.runtime.control import Command, Controller, Mode
from loopwright.runtime.control.arrays import Values, finite_or_none
from loopwright.runtime.control.modes import RideThrough
from loopwright.runtime.scan.tag_image import TagImage
from loopwright.runtime.scan.timing import Clock

CLIENT_TIMEOUT = 5.0  # real seconds without a request from the test's client, after which it is aborted
_SAMPLES = 200  # per settling time, at most, besides those at which an mv moves
_GRACE = 5  # scans to wait for an output that cannot be restored; a later move would be a surprise


@dataclass
class _TestedInput:
    mv: str
    loop: str
    position: int
    origin: float
    wanted: float
    arrived: bool = True  # `wanted` has been written
    displaced: bool = False  # until the origin has been read back
    scans_stuck: int = 0


class StepTest:
    """`apply_moves` comes before the controller's step, and `record` after it. `start` begins the test."""

    def __init__(
        self, plan: StepPlan, unit: Unit, controller: Controller, image: TagImage, clock: Clock
    ) -> None:
        self._unit, self._controller, self._image, self._clock = unit, controller, image, clock
        self._tick, self._offsets = plan.tick, plan.offsets()
        if plan.tick < unit.site.period:
            raise InputError("the settling time must be at least five scan periods")
        self.duration = self._tick * len(self._offsets)
        self._inputs = [self._input(mv, move) for mv, move in plan.moves.items()]
        self.origins = {each.mv: each.origin for each in self._inputs}
        self.bands = self._bands(plan)
        self._watched = image.index(self.bands)
        self._low, self._high = np.array(list(self.bands.values())).T
        self._dropouts = RideThrough(len(self.bands))
        allowed = dict(zip(unit.loops, controller.settings.ride_through.tolist(), strict=True))
        self._ride_through = np.array([allowed.get(name, min(allowed.values())) for name in self.bands])
        self._device_late = False  # in the last scan: a slow answer pauses the test, and does not end it
        if reason := self._abort_reason():
            raise Refusal(reason)

        ranged = [name for name, tag in image.tags.items() if tag.range]
        self.columns = list(dict.fromkeys([*plan.moves, *self.bands, *ranged]))
        self._recorded = image.index(self.columns)
        self.rows: deque[list[float | None]] = deque()  # those that have not been collected
        self.first_row = 0
        self.stage: Literal["planned", "moving", "restoring", "over"] = "planned"
        self.aborted: str | None = None
        self.unrestored: dict[str, float] = {}
        self.elapsed = 0.0
        self._sample_time, self._sampled_at = plan.settle / _SAMPLES, -inf

    def start(self, on_end: Callable[[], None]) -> None:
        self.stage, self._on_end = "moving", on_end
        self._started = self._heard_at = self._clock.now()

    @property
    def running(self) -> bool:
        return self.stage in ("moving", "restoring")

    def collect(self, after: int) -> list[list[float | None]]:
        """Return the rows from number `after` on, and forget earlier ones. This keeps the test alive."""
        if not self.first_row <= after <= self.first_row + len(self.rows):
            last = self.first_row + len(self.rows)
            raise InputError(f'"after" must be a row number from {self.first_row} to {last}')
        for _ in range(after - self.first_row):
            self.rows.popleft()
        self.first_row, self._heard_at = after, self._clock.now()
        return list(self.rows)

    def abort(self, reason: str) -> None:
        if self.stage == "moving":
            self.aborted = reason
            self._restore()

    def release(self, loop: str) -> None:
        """Abort, as an operator has commanded `loop`. That loop's output is not restored."""
        for each in [each for each in self._inputs if each.loop == loop and self.running]:
            self._give_up(each)
            self.abort(f'an operator has taken over the loop "{loop}"')

    def apply_moves(self) -> None:
        self.elapsed = self._clock.now() - self._started
        tick = int(self.elapsed / self._tick)
        if self.stage == "moving":
            if self._clock.real(self._clock.now() - self._heard_at) > CLIENT_TIMEOUT:
                self.abort("contact was lost with the command that started it")
            elif reason := self._abort_reason():
                self.abort(reason)
            elif tick < len(self._offsets):
                self._set_offsets(self._offsets[tick])
            else:
                self._restore()
        for each in self._inputs:
            if (
                not each.arrived
                and self._in_manual(each)
                and not self._controller.modes.paused[each.position]
            ):
                self._controller.apply(each.loop, Command(output=each.wanted))

    def record(self, outputs: Values) -> None:
        self._device_late = bool(self._image.late.any())
        written = np.array([outputs[each.position] for each in self._inputs])
        due = self.elapsed - self._sampled_at >= self._sample_time or not np.isnan(written).all()
        if self.stage == "moving" and due:
            # An mv's tag was read before this scan's write, and the write is what holds from now on.
            values = np.where(self._image.late, np.nan, self._image.good)[self._recorded]
            moved = np.flatnonzero(~np.isnan(written))
            values[moved] = written[moved]
            self.rows.append([self.elapsed, *finite_or_none(values.tolist())])
            self._sampled_at = self.elapsed
        for each, value in zip(list(self._inputs), written, strict=True):
            if not each.arrived:
                each.arrived = value == each.wanted
            else:
                self._check_holds(each)
                each.displaced &= not (each.wanted == each.origin and self._reads(each, each.origin))
        if self.stage == "restoring":
            self._finish_restoring()

    def _input(self, mv: str, move: tuple[float, float]) -> _TestedInput:
        loops = {gains.mv: gains.pv for gains in self._unit.tuning.loops if not gains.cascade}
        if mv not in loops:
            raise InputError(f'"{mv}" is not the mv of a loop; {suggest(mv, loops)}')
        position = self._controller.settings.position[loops[mv]]
        origin = float(self._controller.outputs[position])
        found = _TestedInput(mv, loops[mv], position, origin, origin)
        if not self._in_manual(found):
            mode = Mode(self._controller.modes.actual[position]).name.lower()
            raise Refusal(f'the loop "{found.loop}" must be in manual to move "{mv}", and its mode is {mode}')
        for offset in move:
            try:
                self._controller.check(found.loop, Command(output=origin + offset))
            except InputError as error:
                raise InputError(f'"{mv}" cannot make its move from {origin:.6g}: {error}') from None
        return found

    def _bands(self, plan: StepPlan) -> dict[str, tuple[float, float]]:
        """Return the allowed bands. A pv's default is its alarm limits, or else its set-point limits."""
        for name in plan.bands.keys() - self._image.tags.keys():
            raise InputError(f'"{name}" is not a tag; {suggest(name, self._image.tags)}')
        bands = {}
        for name, loop in self._unit.loops.items():
            low, high = loop.setpoint_limits or (-inf, inf)
            low = low if loop.alarms.low is None else loop.alarms.low
            bands[name] = low, high if loop.alarms.high is None else loop.alarms.high
        return bands | plan.bands

    def _abort_reason(self) -> str | None:
        for each in self._inputs:
            if not (self._in_manual(each) or self._device_late):
                return f'"{each.mv}" can no longer be moved: its loop has left manual'
        values = self._image.good[self._watched]
        failed = self._dropouts.update(np.isnan(values), self._ride_through)
        for n in np.flatnonzero(failed | (values < self._low) | (values > self._high)):
            name, (low, high) = list(self.bands.items())[n]
            if failed[n]:
                return f'"{name}" is not usable: {self._image.fault(name) or "it keeps dropping out"}'
            return f'"{name}" reads {values[n]:.6g}, outside its band of {low:g} to {high:g}'
        return None

    def _in_manual(self, each: _TestedInput) -> bool:
        return bool(self._controller.modes.actual[each.position] == Mode.MANUAL)

    def _set_offsets(self, offsets: list[float]) -> None:
        for each, offset in zip(self._inputs, offsets, strict=True):
            if each.wanted != each.origin + offset:
                each.wanted, each.arrived, each.displaced = each.origin + offset, False, True

    def _check_holds(self, each: _TestedInput) -> None:
        """Abort if an output differs from its move. One that falls short is at a limit in the PLC.

        Any other value is someone else's move, and is not restored.
        """
        value, tolerance = self._controller.outputs[each.position], self._controller.tolerance[each.position]
        if self._unit.loops[each.loop].readback and not self._reads(each, value):
            return  # this is the valve's position, which may rightly lag
        if self._in_manual(each) and abs(value - each.wanted) > tolerance:
            low, high = min(each.origin, each.wanted), max(each.origin, each.wanted)
            if not low - tolerance <= value <= high + tolerance:
                self._give_up(each)
            self.abort(f'"{each.mv}" reads {value:.6g} where {each.wanted:.6g} was written')

    def _reads(self, each: _TestedInput, value: float) -> bool:
        reading = self._image.good[self._image.position[each.mv]]
        return bool(abs(reading - value) <= self._controller.tolerance[each.position])

    def _restore(self) -> None:
        self.stage = "restoring"
        self._set_offsets([0.0] * len(self._inputs))

    def _give_up(self, each: _TestedInput) -> None:
        self._inputs.remove(each)
        if each.displaced:
            self.unrestored[each.mv] = each.origin

    def _finish_restoring(self) -> None:
        away = [each for each in self._inputs if each.displaced]
        for each in away:
            on_its_way = not each.arrived and self._in_manual(each)
            each.scans_stuck = 0 if on_its_way or self._device_late else each.scans_stuck + 1
            if each.scans_stuck > _GRACE:
                self._give_up(each)
        if not away:
            self.stage = "over"
            self._on_end()
