"""Array types and helpers. The control core's arrays have one element per loop, in the tuning's order."""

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
    """The same as ``mask.all()``, at a third of its cost."""
    return bool(np.count_nonzero(mask) == mask.size)


def clip(values: Values, low: Values, high: Values) -> Values:
    """The same as ``np.clip``, at a third of its cost for short arrays."""
    return np.minimum(np.maximum(values, low), high)


def finite_or_none(values: Iterable[float]) -> list[float | None]:
    """Replace NaN and infinity by None, for JSON and SQL."""
    return [value if isfinite(value) else None for value in values]
