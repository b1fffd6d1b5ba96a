"""Which outputs go out in a scan, for loops with `write_on_change` or `refresh_interval`."""

import numpy as np

from loopwright.config import Unit
from loopwright.runtime.control import Controller, Mode
from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.scan.devices import DeviceSet

_OFFER_INTERVAL = 20  # periods


class WritePolicy:
    """Skips a write that would change nothing, and repeats one that would otherwise time out.

    Arrays have one element for each mv or controlling tag of such a loop.
    """

    def __init__(self, unit: Unit, devices: DeviceSet) -> None:
        self._devices = devices
        written = [
            (tag, n, loop)
            for n, (gains, loop) in enumerate(zip(unit.tuning.loops, unit.loops.values(), strict=True))
            for tag in (None if gains.cascade else gains.mv, loop.controlling_tag)
            if tag and (loop.write_on_change or loop.refresh_interval)
        ]
        self._tags = devices.image.index(tag for tag, _, _ in written)
        self._loops = np.array([n for _, n, _ in written], np.intp)
        self._is_mv = np.array([tag != loop.controlling_tag for tag, _, loop in written], bool)
        self._on_change = np.array([loop.write_on_change for _, _, loop in written], bool)
        intervals = np.array([loop.refresh_interval or np.inf for _, _, loop in written])
        # The next scan would be too late.
        self._refresh_after = devices.clock.real(1.0) * (intervals - 1.5 * unit.site.period)
        self._offer_interval = devices.clock.real(_OFFER_INTERVAL * unit.site.period)
        self._sent = np.full(len(written), np.nan)
        self._nearest = self._sent.copy()  # the closest that the tag has been seen to come to `_sent`
        self._mode = np.full(len(written), Mode.WAITING.value, np.int8)
        self._sent_at = np.full(len(written), np.inf)

    def __bool__(self) -> bool:
        return bool(self._tags.size)

    def apply(self, values: Values, controller: Controller, owned: Mask, offering: Mask) -> None:
        """Edit this scan's `values`. By loop: `owned` may be written, and `offering` awaits `active`."""
        devices, tags, loops = self._devices, self._tags, self._loops
        wanted, confirmed_at = values[tags], devices.confirmed_at[tags]
        delivered = (confirmed_at >= self._sent_at) & ~devices.refused[tags]
        reading, mode = devices.image.values[tags], controller.modes.actual[loops]
        # A tag that merely differs may be clamped, or write-only: writing it again would wear it for nothing.
        margin = devices.resolution[tags] / 2 + controller.settings.mv_tolerance[loops] * self._is_mv
        distance = np.abs(reading - self._sent)
        overwritten = distance > self._nearest + margin
        self._nearest = np.where(overwritten, 0.0, np.fmin(self._nearest, distance))
        # A safe or a tracked value is written once, whatever the tag is believed to hold.
        forced, self._mode = (mode != self._mode) & np.isin(mode, (Mode.SAFE, Mode.TRACK)), mode
        self._sent = np.where(overwritten, reading, np.where(delivered & ~forced, self._sent, np.nan))

        stale = devices.now - confirmed_at > self._refresh_after
        repeated = np.where(np.isnan(self._sent), controller.outputs[loops], self._sent)
        wanted = np.where(np.isnan(wanted) & stale & owned[loops], repeated, wanted)

        # An offer follows a readback, whose noise is no reason to write unless the PLC awaits the offer.
        awaited = offering[loops] & (devices.now - confirmed_at > self._offer_interval)
        near = (mode == Mode.WAITING.value) & self._is_mv & ~awaited
        near &= np.abs(wanted - self._sent) < controller.settings.write_deadband[loops]
        unchanged = near | (self._as_held(wanted) == self._as_held(self._sent))
        values[tags] = np.where(self._on_change & unchanged & ~stale, np.nan, wanted)
        self.note(values)

    def note(self, values: Values) -> None:
        """Remember the `values` that are about to be written."""
        going = ~np.isnan(values[self._tags])
        self._sent = np.where(going, values[self._tags], self._sent)
        self._nearest[going] = np.abs(self._devices.image.values[self._tags] - self._sent)[going]
        self._sent_at[going] = self._devices.now

    @property
    def up_to_date(self) -> Mask:
        """By tag: the device has confirmed the last value, so that no write is owed."""
        mask = np.zeros(len(self._devices.refused), bool)
        mask[self._tags] = self._on_change & (self._devices.confirmed_at[self._tags] >= self._sent_at)
        return mask

    def _as_held(self, some: Values) -> Values:
        values = np.full(len(self._devices.refused), np.nan)
        values[self._tags] = some
        return self._devices.as_held(values)[self._tags]
