"""Signal conditioning: scale raw readings to engineering units, and mark the invalid ones bad. No I/O.

This is where the tag keys valid_range, invalid, stale_after, status, scale_tag and max_rate take effect.
"""

from collections.abc import Mapping, Sequence
from math import nextafter

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters.codecs import MAX_EXPONENT, Scaling, is_exponent, limits
from loopwright.adapters.device import Quality, Values
from loopwright.config import Tag, format_duration

Mask = NDArray[np.bool_]
Index = NDArray[np.intp]

_GOOD, _BAD = Quality.GOOD.value, Quality.BAD.value
_LARGEST = nextafter(1e30, 0)  # no instrument reads more, and arithmetic on less cannot overflow
_UNCONFIRMED = 2  # samples of a real step that are bad before it is accepted


class Conditioning:
    """Scales and validates readings, for the service and `check --connect`. Arrays follow `tags`."""

    def __init__(self, tags: Mapping[str, Tag]) -> None:
        self._tags = each = list(tags.values())
        self._position = position = {name: n for n, name in enumerate(tags)}
        self.scaling = Scaling(each)
        self.resolution = np.zeros(len(each))  # one count of each tag; a new array whenever it changes
        self._types = ["unknown"] * len(each)
        self._raw = self._values = np.full(len(each), np.nan)
        self._failed: dict[str, tuple[Index, Mask]] = {}  # by key: its tags, and which fail it

        def having(key: str) -> Index:
            return np.flatnonzero([bool(getattr(tag, key)) for tag in each])

        bounds = np.array([tag.valid_range or (-_LARGEST, _LARGEST) for tag in each]).reshape(-1, 2)
        self._low, self._high = bounds.clip(-_LARGEST, _LARGEST).T.copy()

        self._scaled = having("scale_tag")
        self._scales = np.array([position[tag.scale_tag] for tag in each if tag.scale_tag], np.intp)
        self._exponents = np.full(len(self._scaled), np.nan)

        self._with_invalid = having("invalid")
        longest = max((len(tag.invalid) for tag in each), default=0)
        self._sentinels = np.array([np.resize(tag.invalid, longest) for tag in each if tag.invalid])
        self._sentinels_as_held = self._sentinels

        self._watched = having("stale_after")
        self._stale_after = np.array([tag.stale_after for tag in each if tag.stale_after])
        self._watched_values, self._changed_at = np.full((2, len(self._watched)), np.nan)

        self._flagged = having("status")
        self._flags = np.array([position[tag.status] for tag in each if tag.status], np.intp)
        self._good_flags = np.array([tag.status_good for tag in each if tag.status], bool)

        self._limited = having("max_rate")
        self._rate = RateOfChange(np.array([tag.max_rate for tag in each if tag.max_rate]))

        keyed = (self._scaled, self._with_invalid, self._watched, self._flagged, self._limited)
        self._any_key = any(tags.size for tags in keyed)

    def set_types(self, types: Sequence[str]) -> None:
        """Set each tag's `TagInfo.type`, once a connection has shown it."""
        self._types = list(types)
        self._update_resolution()
        # A float32 holds -999.9 only roughly, and a gateway may pass that on as a float64.
        floats = np.array([types[n].startswith("float") for n in self._with_invalid], bool)
        rounded = np.clip(self._sentinels, *limits("float32")).astype(np.float32)
        self._sentinels_as_held = np.where(floats[:, None], rounded, self._sentinels)

    def apply(self, raw: Values, quality: NDArray[np.int8], now: float, fresh: Mask) -> Values:
        """Return the engineering values, bad ones too, and lower `quality` in place.

        `fresh` marks the new samples, and `now` is in seconds.
        """
        if self._scaled.size:
            self.scaling.set_exponents(self._exponents_read(raw))
        self._raw, self._values = raw, (values := self.scaling.to_engineering(raw))
        valid = (values >= self._low) & (values <= self._high)
        if self._any_key:
            self._apply_keys(valid, quality, now, fresh)
        quality[~valid] = _BAD
        return values

    def _apply_keys(self, valid: Mask, quality: NDArray[np.int8], now: float, fresh: Mask) -> None:
        """Clear `valid` for each tag that fails one of its optional keys."""
        raw, values = self._raw, self._values

        def fail(key: str, tags: Index, failing: Mask) -> None:
            self._failed[key] = tags, failing
            valid[tags] &= ~failing

        def unusable(tags: Index) -> Mask:
            not_good: Mask = quality[tags] != _GOOD
            return ~valid[tags] | not_good

        if self._with_invalid.size:
            held = raw[self._with_invalid, None]
            matches = (held == self._sentinels) | (held == self._sentinels_as_held)
            fail("invalid", self._with_invalid, matches.any(axis=1))
        if self._watched.size:
            watched = values[self._watched]
            self._changed_at[watched != self._watched_values] = now
            self._watched_values = watched
            fail("stale_after", self._watched, now - self._changed_at > self._stale_after)
        if self._flagged.size:
            marked_bad = (values[self._flags] != 0) != self._good_flags
            fail("status", self._flagged, marked_bad | unusable(self._flags))
        if self._scaled.size:
            exponents = self._exponents_read(raw)
            fail("scale_tag", self._scaled, unusable(self._scales) | np.isnan(exponents))
            self._scale_writes_by(np.where(self._failed["scale_tag"][1], np.nan, exponents))
        if self._limited.size:
            tags = self._limited
            samples = np.where(valid[tags] & (quality[tags] != _BAD), values[tags], np.nan)
            fail("max_rate", tags, self._rate.exceeded(samples, fresh[tags], self.resolution[tags], now))

    def _exponents_read(self, raw: Values) -> Values:
        return np.where(is_exponent(raw[self._scales]), raw[self._scales], np.nan)

    def why_bad(self, n: int) -> str | None:
        """Return why the last `apply` made a tag bad. None if it did not, or the device gave no number."""
        tag, raw, value = self._tags[n], self._raw[n], self._values[n]
        failed = {key for key, (tags, failing) in self._failed.items() if n in tags[failing]}
        if np.isnan(raw):
            return None
        if "invalid" in failed:
            return f"it reads {raw:.10g}, which is listed under its invalid key"
        if "scale_tag" in failed:
            return f'its scale tag "{tag.scale_tag}" {self._scale_fault(tag.scale_tag or "")}'
        if not abs(value) <= _LARGEST:
            return f"it reads {value}, which is too large to be a measurement"
        if not self._low[n] <= value <= self._high[n]:
            return f"it reads {value:g}, outside {self._low[n]:g} to {self._high[n]:g}"
        if "status" in failed:
            return f'its status tag "{tag.status}" does not mark it good'
        if "stale_after" in failed:
            return f"it has not changed for {format_duration(tag.stale_after or 0.0)} (stale_after)"
        if "max_rate" in failed:
            before = self._rate.accepted[np.searchsorted(self._limited, n)]
            return f"it jumped from {before:g} to {value:g}, faster than its max_rate of {tag.max_rate:g}/s"
        return None

    def _scale_fault(self, name: str) -> str:
        exponent = self._raw[self._position[name]]
        if np.isnan(exponent) or is_exponent(exponent):
            return "does not have good quality"
        advice = '; give it type = "int16"' if 2**16 - MAX_EXPONENT <= exponent < 2**16 else ""
        return f"reads {exponent:g}, not a whole number from -{MAX_EXPONENT} to {MAX_EXPONENT}{advice}"

    def _scale_writes_by(self, exponents: Values) -> None:
        """Set the exponents that writes use until the next reading. NaN blocks a write with a bad scale."""
        self.scaling.set_exponents(exponents)
        if not np.array_equal(exponents, self._exponents, equal_nan=True):
            self._exponents = exponents
            self._update_resolution()

    def _update_resolution(self) -> None:
        resolution = self.scaling.resolution(self._types)
        self.resolution = np.where(np.isnan(resolution), self.resolution, resolution)


class RateOfChange:
    """Finds samples that are further from the last accepted one than `max_rate` allows in the time since.

    The third such sample in a row is accepted if it stays with the second (a step), or if all three run the
    same way (a ramp, which is then followed). The allowance grows with time, so nothing is locked out.
    """

    def __init__(self, max_rates: Values) -> None:
        count = len(max_rates)
        self._max_rates = max_rates
        self.accepted, self._accepted_at, self._last, self._last_at = np.full((4, count), np.nan)
        self._rejections = np.zeros(count, np.int64)  # rejected samples in a row
        self._run = np.zeros(count)  # over-fast moves in a row in one direction, with its sign

    def exceeded(self, samples: Values, fresh: Mask, count: Values, now: float) -> Mask:
        """Return which tags are rejected. A move of one `count` is never too fast.

        A sample that is NaN, or not `fresh`, changes nothing.
        """
        new, move = fresh & ~np.isnan(samples), samples - self._last
        far = np.abs(samples - self.accepted) > self._max_rates * (now - self._accepted_at) + count
        fast = np.abs(move) > self._max_rates * (now - self._last_at) + count
        run = np.where(fast, np.sign(move) + self._run * (move * self._run > 0), 0.0)
        real = ((self._rejections >= _UNCONFIRMED) & ~fast) | (np.abs(run) > _UNCONFIRMED)
        rejected = far & ~real

        np.copyto(self._run, run, where=new)
        np.copyto(self._rejections, (self._rejections + 1) * rejected, where=new)
        self._last[new], self._last_at[new] = samples[new], now
        taken = new & ~rejected
        self.accepted[taken], self._accepted_at[taken] = samples[taken], now
        return (self._rejections > 0) & ~np.isnan(samples)
