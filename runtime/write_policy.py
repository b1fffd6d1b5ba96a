"""Which outputs go out in a scan, for loops with `write_on_change` or `refresh_interval`."""

import numpy as np

from loopwright.config import Unit
from loopwright.runtime.control import Controller, Mode
from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.field import Field


class WritePolicy:
    """Skips a write that would change nothing, and repeats one that the device would otherwise forget.

    Arrays have one element for each mv or controlling tag of such a loop.
    """

    def __init__(self, unit: Unit, field: Field) -> None:
        self._field = field
        written = [
            (tag, n, loop)
            for n, (gains, loop) in enumerate(zip(unit.tuning.loops, unit.loops.values(), strict=True))
            for tag in (None if gains.cascade else gains.mv, loop.controlling_tag)
            if tag and (loop.write_on_change or loop.refresh_interval)
        ]
        self._tags = field.image.index(tag for tag, _, _ in written)
        self._loops = np.array([n for _, n, _ in written], np.intp)
        self._is_mv = np.array([tag != loop.controlling_tag for tag, _, loop in written], bool)
        self._on_change = np.array([loop.write_on_change for _, _, loop in written], bool)
        intervals = np.array([loop.refresh_interval or np.inf for _, _, loop in written])
        # The next scan would be too late.
        self._refresh_after = field.clock.real(1.0) * (intervals - 1.5 * unit.site.period)
        self._sent, self._reading = np.full((2, len(written)), np.nan)
        self._sent_at = np.full(len(written), np.inf)

    def __bool__(self) -> bool:
        return bool(self._tags.size)

    def apply(self, values: Values, controller: Controller, ours: Mask) -> None:
        """Change this scan's `values` in place. `ours`, by loop: the output is ours to write."""
        field, tags, loops = self._field, self._tags, self._loops
        wanted, confirmed_at = values[tags], field.confirmed_at[tags]
        delivered = (confirmed_at >= self._sent_at) & ~field.refused[tags]
        reading, before = field.image.values[tags], self._reading
        self._reading = np.where(np.isnan(reading), before, reading)
        # A tag that merely differs may be clamped, or write-only: writing it again would wear it for nothing.
        margin = field.resolution[tags] + controller.settings.mv_tolerance[loops] * self._is_mv
        overwritten = np.abs(reading - self._sent) > np.abs(before - self._sent) + margin
        self._sent = np.where(overwritten, reading, np.where(delivered, self._sent, np.nan))

        stale = field.now - confirmed_at > self._refresh_after
        repeated = np.where(np.isnan(self._sent), controller.outputs[loops], self._sent)
        wanted = np.where(np.isnan(wanted) & stale & ours[loops], repeated, wanted)

        # An offer follows a readback, whose noise is no reason to write.
        offering = controller.modes.are(Mode.WAITING)[loops] & self._is_mv
        near = offering & (np.abs(wanted - self._sent) < controller.settings.write_deadband[loops])
        unchanged = near | (self._as_held(wanted) == self._as_held(self._sent))
        values[tags] = np.where(self._on_change & unchanged & ~stale, np.nan, wanted)
        self.note(values)

    def note(self, values: Values) -> None:
        """Remember the `values` that are about to be written."""
        going = ~np.isnan(values[self._tags])
        self._sent = np.where(going, values[self._tags], self._sent)
        self._sent_at[going] = self._field.now

    @property
    def up_to_date(self) -> Mask:
        """By tag: the device has confirmed the last value, so that no write is owed."""
        mask = np.zeros(len(self._field.refused), bool)
        mask[self._tags] = self._on_change & (self._field.confirmed_at[self._tags] >= self._sent_at)
        return mask

    def _as_held(self, some: Values) -> Values:
        values = np.full(len(self._field.refused), np.nan)
        values[self._tags] = some
        return self._field.as_held(values)[self._tags]
