"""Every tag of a unit as of one scan: engineering values, with the quality that we give them."""

from collections.abc import Iterable, Mapping
from math import inf

import numpy as np

from loopwright.adapters import Quality, Readings
from loopwright.adapters.codecs import Scaling
from loopwright.config import Tag, format_duration
from loopwright.runtime.control.arrays import Index, known

_GOOD, _BAD = Quality.GOOD.value, Quality.BAD.value


class TagImage:
    """Arrays by tag, a device's tags side by side. One more place at the end, always bad, is "no tag"."""

    def __init__(self, tags_by_device: Mapping[str, Mapping[str, Tag]]) -> None:
        self.tags = {name: tag for tags in tags_by_device.values() for name, tag in tags.items()}
        self.names = tuple(self.tags)
        self.position = {name: n for n, name in enumerate(self.names)}
        ends = np.cumsum([0, *map(len, tags_by_device.values())]).tolist()
        self.places = {device: slice(*ends[n : n + 2]) for n, device in enumerate(tags_by_device)}
        tags = list(self.tags.values())
        self.scaling = Scaling(tags)

        self.values = np.full(len(tags) + 1, np.nan)  # NaN where bad
        self.good = self.values  # NaN where bad or uncertain
        self.quality = np.full(len(tags) + 1, _BAD, np.int8)
        self.late = np.zeros(len(tags) + 1, bool)  # from a device that is slow to answer, but not yet lost
        self.absent = np.zeros(len(tags) + 1, bool)  # from a device that is lost
        self._raw = np.full(len(tags), np.nan)
        self._measured = self._raw
        self._device_faults: dict[str, str | Mapping[int, str]] = dict.fromkeys(
            tags_by_device, "not read yet"
        )

        self._valid_low, self._valid_high = np.array(
            [tag.valid_range or (-inf, inf) for tag in tags]
        ).T.copy()
        self._flagged = self.index(name for name, tag in self.tags.items() if tag.status)
        self._flags = self.index(tag.status for tag in tags if tag.status)
        self._good_flags = np.array([tag.status_good for tag in tags if tag.status], bool)
        self._watched = self.index(name for name, tag in self.tags.items() if tag.stale_after)
        self._stale_after = np.array([tag.stale_after for tag in tags if tag.stale_after])
        self._watched_values, self._changed_at = np.full((2, len(self._watched)), np.nan)

    def index(self, names: Iterable[str | None]) -> Index:
        return np.array([self.position[name] if name else -1 for name in names], np.intp)

    def take(self, device: str, readings: Readings, late: bool) -> None:
        place = self.places[device]
        self._raw[place], self.quality[place], self.late[place] = readings.values, readings.quality, late
        self.absent[place], self._device_faults[device] = False, readings.faults

    def spoil(self, device: str, reason: str) -> None:
        """Mark all of a device's tags bad."""
        place = self.places[device]
        self._raw[place] = self.values[place] = self.good[place] = np.nan
        self.quality[place], self.late[place] = _BAD, False
        self.absent[place], self._device_faults[device] = True, reason

    def judge(self, now: float) -> None:
        """Scale what was taken, and mark what is out of range, flagged by its status tag or stuck."""
        self._measured = measured = self.scaling.to_engineering(self._raw)
        valid = known(measured) & (measured >= self._valid_low) & (measured <= self._valid_high)
        if self._watched.size:
            values = measured[self._watched]
            self._changed_at[values != self._watched_values] = now
            self._watched_values = values
            valid[self._watched] &= now - self._changed_at <= self._stale_after
        if self._flagged.size:
            flags_readable = valid[self._flags] & (self.quality[self._flags] == _GOOD)
            valid[self._flagged] &= flags_readable & ((measured[self._flags] != 0) == self._good_flags)
        self.quality[:-1][~valid] = _BAD
        self.values[:-1] = measured
        self.values[self.quality == _BAD] = np.nan
        self.good = np.where(self.quality == _GOOD, self.values, np.nan)

    def fault(self, name: str) -> str | None:
        """Why a tag is not good, in words."""
        n, tag = self.position[name], self.tags[name]
        if self.quality[n] == _GOOD:
            return None
        faults, value = self._device_faults[tag.device], self._measured[n]
        if isinstance(faults, str):
            return f'device "{tag.device}": {faults}'
        if reported := faults.get(n - self.places[tag.device].start):
            return reported
        if not known(value):
            return f"it reads {value}"
        if not self._valid_low[n] <= value <= self._valid_high[n]:
            return f"it reads {value:g}, outside {self._valid_low[n]:g} to {self._valid_high[n]:g}"
        if tag.status:
            flag = self.good[self.position[tag.status]]
            if np.isnan(flag) or bool(flag) != tag.status_good:
                return f'its status tag "{tag.status}" does not mark it good'
        if tag.stale_after and self.quality[n] == _BAD:
            return f"it has not changed for {format_duration(tag.stale_after)}"
        return "the device does not vouch for it"
