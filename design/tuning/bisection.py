"""Bisection on a logarithmic scale, for the searches over a detuning factor."""

from collections.abc import Callable
from math import sqrt


def smallest_sufficient(
    suffices: Callable[[float], bool], low: float, high: float, tolerance: float
) -> float:
    """Return a value that suffices, within a relative `tolerance` of one that does not.

    `high` must suffice.
    """
    while high > low * (1 + tolerance):
        middle = sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return float(high)
