"""Checks that every protocol makes: a written value must fit its type, and a reading must be finite."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters.codecs import INTEGER_TYPES, does_not_fit, limits
from loopwright.adapters.device import Quality, Readings, Values


class WriteScreen:
    """Rounds values to their tags' types, and refuses those that would overflow."""

    def __init__(self, types: Sequence[str]) -> None:
        self._types = types
        self._whole = np.array([type in INTEGER_TYPES for type in types], dtype=bool)
        bounds = {type: limits(type) for type in set(types)}
        self._low, self._high = np.array([bounds[type] for type in types]).reshape(-1, 2).T.copy()

    def __call__(self, values: Values) -> tuple[Values, NDArray[np.bool_], dict[int, str]]:
        """Return the rounded values, which of them to send, and why the others (bar NaN) are refused."""
        rounded = np.where(self._whole, np.rint(values), values)
        fits = (self._low <= rounded) & (rounded <= self._high)
        misfits = np.flatnonzero(~fits & ~np.isnan(values)).tolist()
        return rounded, fits, {n: does_not_fit(values[n], self._types[n]) for n in misfits}


def screen_readings(
    values: Values, time: float, faults: dict[int, str], uncertain: Sequence[int] = ()
) -> Readings:
    """Mark the values that are not finite as bad, and add a reason for each to `faults`."""
    quality = np.zeros(len(values), np.int8)
    if uncertain:
        quality[uncertain] = Quality.UNCERTAIN
    bad = np.flatnonzero(~np.isfinite(values))
    for position in bad.tolist():
        faults.setdefault(position, f"the device returned {values[position]}")
    quality[bad] = Quality.BAD
    values[bad] = np.nan
    return Readings(values, quality, time, faults)
