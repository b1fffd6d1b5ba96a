"""`loop_curves`: a tuning's sensitivity functions, Nyquist curves and Gershgorin bands, for plotting."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError, Plant, Tuning
from loopwright.design.linear.dominance import gershgorin_radii
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import checked_frequencies, log_grid
from loopwright.design.linear.matrices import Complex, Real, batches, largest_singular_value
from loopwright.design.verification.nyquist_stability import significant_band
from loopwright.design.verification.sensitivity import (
    NEAR_AXIS,
    closed_responses,
    fine_grid,
    input_complementary,
)
from loopwright.design.verification.verdict import scales, stable_loops


@dataclass(frozen=True, eq=False)
class LoopCurves:
    """A tuning's curves over frequency: the result of ``loop_curves``.

    Arrays are indexed [frequency], or [frequency][loop] in the order of ``names``.
    """

    names: tuple[str, ...]
    """The loops' pvs."""
    omega: Real
    """The frequencies, in radians a second."""
    sensitivity: Real
    """The largest singular value of the scaled sensitivity S. Its peak is Ms."""
    complementary: Real
    """The largest singular value of the scaled complementary sensitivity T. Its peak is Mt."""
    nyquist: Complex
    """The open-loop response of each loop, broken at its mv with the others closed, as for its margins."""
    centres: Complex | None
    """The diagonal of GC. None with a cascade, whose outer loop has no plant element of its own."""
    radii: Real | None
    """The radius of the Gershgorin band round each centre, by the columns of the scaled GC."""


def loop_curves(
    plant: Plant,
    tuning: Tuning,
    omega: ArrayLike | None = None,
    *,
    period: float | None = None,
    filters: Mapping[str, float] | None = None,
) -> LoopCurves:
    """Compute the sensitivity functions, Nyquist curves and Gershgorin bands of a stable tuning.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    omega
        The frequencies, in radians a second, up to the Nyquist frequency π/period. By default, at most 600
        points cover the band in which the loops act.
    period
        The scan period, in seconds, as in ``verify``. None means continuous time.
    filters
        The time constant of each loop's pv filter, in seconds, by pv.

    Returns
    -------
    LoopCurves
        The curves.

    Raises
    ------
    InputError
        If the tuning does not fit the plant, or an argument is out of range.
    Refusal
        If the tuning is unstable, or the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> curves = loop_curves(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> round(float(curves.sensitivity.max()), 1)
    2.1
    """
    loops, pv_scales = stable_loops(plant, tuning, period, filters), scales(plant, tuning)[0]
    points = _grid(loops) if omega is None else checked_frequencies(omega)
    if period and points.max() > np.pi / period:
        raise InputError(
            f"omega must not exceed the Nyquist frequency, {np.pi / period:.4g} radians a second"
        )
    parts = [_curves(loops, part, pv_scales) for part in batches(points, len(loops))]
    sensitivity, complementary, nyquist, centres, radii = map(np.concatenate, zip(*parts, strict=True))
    bands = (None, None) if loops.inner else (centres, radii)
    return LoopCurves(loops.names, points, sensitivity, complementary, nyquist, *bands)


def _curves(loops: Feedback, omega: Real, pv_scales: Real) -> tuple[Real, Real, Complex, Complex, Real]:
    size = len(loops)
    tracking, _ = closed_responses(loops, omega, pv_scales)
    returned = np.linalg.diagonal(input_complementary(loops, omega))
    controller, plant = loops(NEAR_AXIS * omega)
    gain = (plant @ controller)[:, :size, :size] * pv_scales / pv_scales[:, None]
    return (
        largest_singular_value(np.eye(size) - tracking),
        largest_singular_value(tracking),
        returned / (1 - returned),
        np.linalg.diagonal(gain).copy(),
        gershgorin_radii(gain, "columns"),
    )


def _grid(loops: Feedback) -> Real:
    band, end = significant_band(loops)
    low, high = band[0] / 3, min(band[-1], 30 * max(band[end], 1 / loops.time_constants.max()))
    count = int(np.clip(200_000 // len(loops) ** 2, 40, 400))
    fine = fine_grid(loops)
    fine = fine[(fine > low) & (fine < high)]
    return np.union1d(log_grid(low, high, count=count), fine[:: 1 + 2 * len(fine) // count])
