"""Model reduction for the tuning rules: first or second order plus dead time (FOPDT, SOPDT).

Also equivalent transfer functions, which describe an element with the other loops closed.
"""

from dataclasses import dataclass, replace
from math import copysign

import numpy as np

from loopwright.design.linear.frequencies import corner_band, log_grid, phase_crossover
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix


@dataclass(frozen=True)
class LowOrder:
    """gain · exp(−delay·s) / (a2·s² + a1·s + 1), and over s as well if `integrates`."""

    gain: float
    a1: float
    a2: float
    delay: float
    integrates: bool = False
    exact: bool = True


def reduced(matrix: TransferMatrix, row: int, column: int, order: int) -> LowOrder:
    """A stable element, with at most one integrator, as `order` poles (1 or 2) and a dead time.

    The gain is kept. Real lags and inverse responses follow Skogestad's half rule (2003).
    An element with a lead or an oscillation is fitted over the frequencies that matter to feedback.
    """
    gain, delay = float(matrix.gain[row, column]), float(matrix.delay[row, column])
    lags, leads = (times[times != 0] for times in (matrix.lags[:, row, column], matrix.leads[:, row, column]))
    integrates = bool(matrix.integrators[row, column])
    kept = order - integrates
    if len(lags) <= kept and not len(leads):
        a1, a2 = float(lags.sum().real), float(lags.prod().real) * (len(lags) == 2)
        return LowOrder(gain, a1, a2, delay, integrates)
    # Rounding splits a repeated lag into a ring of complex ones, so the test for a real lag is loose.
    if (np.abs(lags.imag) < 0.35 * lags.real).all() and (leads.real < 0).all():
        first, second, delay = _half_rule(np.sort(lags.real)[::-1], delay - float(leads.sum().real), kept)
        return LowOrder(gain, first + second, first * second, delay, integrates, exact=False)
    a1, a2, delay = _fit(matrix.part([row], [column]), kept)
    if a1**2 < 1e-4 * a2:  # undamped: the fit is imitating a lead with a resonance
        return reduced(matrix, row, column, order=1)
    return LowOrder(gain, a1, a2, delay, integrates, exact=False)


def _half_rule(lags: Real, delay: float, kept: int) -> tuple[float, float, float]:
    """Half the largest dropped lag joins the smallest kept one; the rest joins the dead time."""
    remaining = np.zeros(2)
    remaining[: min(kept, len(lags))] = lags[:kept]
    half = float(lags[kept]) / 2 if 0 < kept < len(lags) else 0.0
    remaining[kept - 1] += half
    return float(remaining[0]), float(remaining[1]), delay + float(lags[kept:].sum()) - half


def _fit(element: TransferMatrix, kept: int) -> tuple[float, float, float]:
    """Least squares on log magnitude and phase, over the decade and a half below the ultimate frequency."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    top = float(phase_crossover(element)[0, 0])
    top = top if np.isfinite(top) else corner_band(element.time_constants, above=3)[1]
    omega = log_grid(1 / 30, 1, count=30)
    s = 1j * omega
    target = element.shape_at(top * omega[:, None, None])[:, 0, 0]
    target += element.integrators[0, 0] * np.log(top * s)
    free = np.array([kept > 0, kept > 1, True])

    def misfit(guess: Real) -> Real:
        a1, a2, delay = guess * free
        error = -np.log(a2 * s**2 + a1 * s + 1) - delay * s - target
        return np.concatenate([error.real, error.imag])

    # The true dead time stays: a lead may hide it at low frequency, but feedback still has to wait for it.
    least = np.array([0, 0, top * float(element.delay[0, 0])])
    a1, a2, delay = least_squares(misfit, least + 1, bounds=(least, np.inf), method="dogbox").x * free
    return float(a1 / top), float(a2 / top**2), float(delay / top)


def equivalent(element: LowOrder, relative_gain: float, slowing: float) -> LowOrder:
    """Return the element with the other loops closed.

    Its gain is divided by the relative gain λ. Its a1 and dead time are multiplied by `slowing`, which is
    γ, the RNGA divided by the RGA.
    """
    return replace(
        element, gain=element.gain / relative_gain, a1=element.a1 * slowing, delay=element.delay * slowing
    )


def cautious_equivalent(element: LowOrder, relative_gain: float, slowing: float) -> LowOrder:
    """Like `equivalent`, but never with less gain or less lag, since the loop must also be stable alone."""
    return equivalent(element, copysign(min(abs(relative_gain), 1), relative_gain), max(slowing, 1))
