"""Equivalent transfer functions: what an element looks like with the other loops closed."""

from dataclasses import replace
from math import copysign

from loopwright.design.reduction import LowOrder


def equivalent(element: LowOrder, relative_gain: float, slowing: float) -> LowOrder:
    """Gain over λ; damping and dead time times γ (`slowing`), the ratio of Λ_N to Λ."""
    return replace(
        element, gain=element.gain / relative_gain, a1=element.a1 * slowing, delay=element.delay * slowing
    )


def cautious_equivalent(element: LowOrder, relative_gain: float, slowing: float) -> LowOrder:
    """Only the changes for the worse, since a loop must also be safe alone."""
    return equivalent(element, copysign(min(abs(relative_gain), 1), relative_gain), max(slowing, 1))
