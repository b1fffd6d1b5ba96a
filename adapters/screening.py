"""The last look at values on their way out, and the first at those that come in."""

from collections.abc import Sequence
from math import isclose

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters.codecs import INTEGER_TYPES, limits, misfit
from loopwright.adapters.device import Quality, Readings, Values
from loopwright.config import Tag

# What devices commonly hold for "no reading": the ends of the integer types, and rows of nines.
_SENTINELS = (32767, -32767, -32768, 32768, 65535, 2**31 - 1, -(2**31), 2**31, 2**32 - 1)
_NINES = (-999, -999.9, -9999, -99999, 9999)
_ONE_WIRE = {85.0: "after a reset", -127.0: "when it is disconnected"}  # in degrees Celsius


class WriteScreen:
    """Rounds values to their tags' types, and stops those that would wrap."""

    def __init__(self, types: Sequence[str]) -> None:
        self._types = types
        self._whole = np.array([type in INTEGER_TYPES for type in types], dtype=bool)
        bounds = {type: limits(type) for type in set(types)}
        self._low, self._high = np.array([bounds[type] for type in types]).reshape(-1, 2).T.copy()

    def __call__(self, values: Values) -> tuple[Values, NDArray[np.bool_], dict[int, str]]:
        """The rounded values, which of them to send, and why the others that are not NaN are refused."""
        rounded = np.where(self._whole, np.rint(values), values)
        fits = (self._low <= rounded) & (rounded <= self._high)
        misfits = np.flatnonzero(~fits & ~np.isnan(values)).tolist()
        return rounded, fits, {n: misfit(values[n], self._types[n]) for n in misfits}


def screen_readings(
    values: Values, time: float, faults: dict[int, str], uncertain: Sequence[int] = ()
) -> Readings:
    """A value is bad if it is not finite. `faults` holds the reasons known so far, and is completed."""
    quality = np.zeros(len(values), np.int8)
    if uncertain:
        quality[uncertain] = Quality.UNCERTAIN
    bad = np.flatnonzero(~np.isfinite(values))
    for position in bad.tolist():
        faults.setdefault(position, f"the device returned {values[position]}")
    quality[bad] = Quality.BAD
    values[bad] = np.nan
    return Readings(values, quality, time, faults)


def sentinel_hint(tag: Tag, raw: float, value: float) -> str | None:
    """Advice for a reading that looks like a device's code for "no reading"."""
    if any(isclose(raw, listed, rel_tol=1e-7) for listed in tag.invalid):
        return None
    number = f"{raw:.0f}" if raw % 1 == 0 else f"{raw:.7g}"
    if raw in _SENTINELS or any(isclose(raw, nines, rel_tol=1e-7) for nines in _NINES):
        looks = f'{number} often means "no reading"'
    elif round(value, 6) in _ONE_WIRE and (not tag.unit or tag.unit.upper().endswith("C")):
        looks = f"a DS18B20 thermometer reads exactly {value:g} {_ONE_WIRE[round(value, 6)]}"
    else:
        return None
    return f"{looks}; if that is so here, add invalid = [{number}]"
