"""The loops that every measure of robustness starts from.

A limit to three figures, rounded so that it never promises too much.
"""

import math
from collections.abc import Mapping

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real, identity, product, solve
from loopwright.design.verification.peaks import NEAR_AXIS
from loopwright.design.verification.verdict import close_loops, why_unstable


def stable_loops(
    plant: Plant, tuning: Tuning, period: float | None, filters: Mapping[str, float] | None
) -> Feedback:
    """Refuses unstable loops, whose margins would look like robustness."""
    loops = close_loops(plant, tuning, period, filters)
    if reason := why_unstable(plant, tuning, loops):
        scan = "" if period else " in continuous time"
        raise Refusal(f"the tuning is unstable{scan}, so it has no margin to measure: {reason}")
    return loops


def returned_at_mvs(loops: Feedback, omega: Real) -> Complex:
    """(I + CG)⁻¹ CG: what comes back to each mv, with every loop closed."""
    controller, plant = loops(NEAR_AXIS * omega)
    gain = product(controller, plant)
    return solve(identity(len(loops)) + gain, gain)


def rounded_down(limit: float) -> float:
    """For an upper limit. Zero and infinity stay.

    >>> f"{rounded_down(4.299):g}", f"{rounded_up(0.04881):g}"
    ('4.29', '0.0489')
    """
    return math.floor(limit / _step(limit) + 1e-9) * _step(limit) if 0 < limit < math.inf else limit


def rounded_up(limit: float) -> float:
    return math.ceil(limit / _step(limit) - 1e-9) * _step(limit) if 0 < limit < math.inf else limit


def _step(limit: float) -> float:
    return 10.0 ** (math.floor(math.log10(limit)) - 2)
