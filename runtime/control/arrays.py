"""The control core works on arrays with one element a loop, in the tuning's order."""

from collections.abc import Iterable
from math import isfinite

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Counts = NDArray[np.int64]

# No instrument reads this much, and arithmetic on anything smaller cannot overflow.
_MAX_MAGNITUDE = 1e30
TINY = 1e-300  # keeps a divisor from being zero


def is_valid(values: Values) -> Mask:
    """False for NaN, for infinity, and for magnitudes that can only be a fault."""
    return np.abs(values) < _MAX_MAGNITUDE


def every(mask: Mask) -> bool:
    """mask.all(), at a third of its cost."""
    return bool(np.count_nonzero(mask) == mask.size)


def clip(values: Values, low: Values, high: Values) -> Values:
    """np.clip, at a third of its cost for short arrays."""
    return np.minimum(np.maximum(values, low), high)


def finite_or_none(values: Iterable[float]) -> list[float | None]:
    """For JSON and SQL, which have no NaN."""
    return [value if isfinite(value) else None for value in values]
