"""The lead-lag and dead time that approximate the ideal −G⁻¹g, for decouplers and feed-forward."""

from typing import NamedTuple

import numpy as np

from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.linear.reduction import reduced
from loopwright.design.linear.response import TransferMatrix

MAX_LEAD_RATIO = 10.0  # lead/lag, which is the ratio of the noise gain to the steady-state gain


class Compensator(NamedTuple):
    """(lead·s + 1)/(lag·s + 1) · exp(−delay·s)"""

    lead: float = 0.0
    lag: float = 0.0
    delay: float = 0.0

    def __call__(self, s: Complex) -> Complex:
        return np.asarray((self.lead * s + 1) / (self.lag * s + 1) * np.exp(-self.delay * s))


def steady_moves(plant: TransferMatrix, cause: TransferMatrix) -> Real | None:
    """Return −G⁻¹g as s → 0, for a column g; or None if it is infinite, as g integrates and G does not."""
    longest = max(each.time_constants.max(initial=1.0) for each in (plant, cause))
    s = np.array([1e-6, 1e-8]) / longest
    near, nearer = -np.linalg.solve(plant(s).real, cause(s).real)[..., 0]
    # An exact zero comes out as rounding error, so each move is measured by its effect on the outputs.
    effects = np.abs(plant(s[1]).real * nearer)
    matters = (effects > 1e-10 * (effects.sum(axis=1) + np.abs(cause(s[1]).real[:, 0]))[:, None]).any(axis=0)
    if (matters & (np.abs(nearer) > 10 * np.abs(near))).any():
        return None
    return np.where(matters & (np.abs(nearer) > np.abs(near) / 10), nearer, 0.0)


def shape_of_ratio(row: TransferMatrix) -> tuple[Compensator, list[str]]:
    """Return a row's first element over its second, made causal, stable and proper; and what was omitted."""
    if row.integrators[0, 0] != row.integrators[0, 1] or row.integrators[0, 0] < 0:
        return Compensator(), ["all dynamics, as the two paths differ in type (integrating or not)"]
    cause, correction = (reduced(row, 0, n, 1 + int(row.integrators[0, n])) for n in (0, 1))
    lag = max(cause.a1, correction.a1 / MAX_LEAD_RATIO)
    shape = Compensator(correction.a1, lag, max(cause.delay - correction.delay, 0.0))
    omissions = {
        "a negative dead time, which would need prediction": correction.delay > cause.delay,
        "the inverse of an inverse response, which is unstable": (row.leads[:, 0, 1].real < 0).any(),
        "dynamics beyond one lead and one lag": not (cause.exact and correction.exact),
        f"a lead of more than {MAX_LEAD_RATIO:g} times its lag": shape.lag > cause.a1,
    }
    if np.isclose(shape.lead, shape.lag, rtol=1e-9, atol=0):
        shape = Compensator(delay=shape.delay)
    return shape, [omission for omission, happened in omissions.items() if happened]
