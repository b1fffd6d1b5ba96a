"""The tag image: every tag of a unit as of one scan, in engineering units, with its quality."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from loopwright.adapters import Quality, Readings
from loopwright.adapters.conditioning import Conditioning
from loopwright.config import Tag
from loopwright.runtime.control.arrays import Index

_GOOD, _BAD = Quality.GOOD.value, Quality.BAD.value


class TagImage:
    """Arrays by tag, grouped by device. One extra element at the end, always bad, stands for "no tag"."""

    def __init__(self, tags_by_device: Mapping[str, Mapping[str, Tag]]) -> None:
        self.tags = {name: tag for tags in tags_by_device.values() for name, tag in tags.items()}
        self.names = tuple(self.tags)
        self.position = {name: n for n, name in enumerate(self.names)}
        ends = np.cumsum([0, *map(len, tags_by_device.values())]).tolist()
        self.places = {device: slice(*ends[n : n + 2]) for n, device in enumerate(tags_by_device)}
        self._conditioning = Conditioning(self.tags)
        self.scaling = self._conditioning.scaling

        count = len(self.tags)
        self.time = 0.0  # of the scan, in process time
        self.values = np.full(count + 1, np.nan)  # NaN where bad
        self.good = self.values  # NaN where bad or uncertain
        self.quality = np.full(count + 1, _BAD, np.int8)
        self.late = np.zeros(count + 1, bool)  # from a device that is slow to answer, but not yet lost
        self.absent = np.zeros(count + 1, bool)  # from a device that is lost
        self.resolution = np.zeros(count + 1)  # a new array whenever it changes
        self._least_steps = np.full(count + 1, np.nan)
        self._raw = np.full(count, np.nan)
        self._fresh = np.zeros(count, bool)  # a slow device's last reading serves for several scans
        self._readings: dict[str, Readings] = {}
        self._rejections: dict[int, str] = {}
        self._faults: dict[str, str | Mapping[int, str]] = dict.fromkeys(tags_by_device, "not read yet")

    def index(self, names: Iterable[str | None]) -> Index:
        return np.array([self.position[name] if name else -1 for name in names], np.intp)

    def set_types(self, types: Sequence[str]) -> None:
        self._conditioning.set_types(types)
        self._update_resolution()

    def set_least_step(self, name: str, step: float) -> None:
        """Set the resolution of a pulsed tag, which its data type does not give."""
        self._least_steps[self.position[name]] = step
        self._update_resolution()

    def store(self, device: str, readings: Readings, late: bool) -> None:
        place = self.places[device]
        self._raw[place], self.quality[place], self.late[place] = readings.values, readings.quality, late
        self.absent[place], self._faults[device] = False, readings.faults
        self._fresh[place] = readings is not self._readings.get(device)
        self._readings[device] = readings

    def mark_bad(self, device: str, reason: str) -> None:
        """Mark all of a device's tags bad."""
        place = self.places[device]
        self._raw[place] = self.values[place] = self.good[place] = np.nan
        self.quality[place], self.late[place] = _BAD, False
        self.absent[place], self._faults[device] = True, reason

    def validate(self, now: float) -> None:
        """Scale the stored readings, and mark as bad those that fail their tag's checks."""
        self.time, self._rejections, resolution = now, {}, self._conditioning.resolution
        self.values[:-1] = self._conditioning.apply(self._raw, self.quality[:-1], now, self._fresh)
        self.values[self.quality == _BAD] = np.nan
        self.good = np.where(self.quality == _GOOD, self.values, np.nan)
        if self._conditioning.resolution is not resolution:
            self._update_resolution()

    def substitute(self, n: int, value: float) -> None:
        """For this scan, show another value in place of a reading. Its quality stays."""
        for shown in (self.values, self.good):
            if not np.isnan(shown[n]):
                shown[n] = value

    def reject(self, n: int, reason: str) -> None:
        """For this scan, mark a tag bad, unless it is already."""
        if self.quality[n] != _BAD:
            self.quality[n], self._rejections[n] = _BAD, reason
            self.values[n] = self.good[n] = np.nan

    def fault(self, name: str) -> str | None:
        """Return why a tag is not good, for an operator to read; None if it is good."""
        n, device = self.position[name], self.tags[name].device
        if self.quality[n] == _GOOD:
            return None
        faults = self._faults[device]
        if isinstance(faults, str):
            return f'device "{device}": {faults}'
        return (
            self._rejections.get(n)
            or self._conditioning.why_bad(n)
            or faults.get(n - self.places[device].start)
            or (
                "it reads NaN (not a number)" if np.isnan(self._raw[n]) else "the device flags it as not good"
            )
        )

    def _update_resolution(self) -> None:
        counts = np.append(self._conditioning.resolution, 0.0)
        self.resolution = np.where(np.isnan(self._least_steps), counts, self._least_steps)
