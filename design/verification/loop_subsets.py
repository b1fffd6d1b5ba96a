"""The Nyquist test for every subset of loops in one sweep, which makes the integrity test fast.

Closing the loops one after another writes det(I + CG) as a product of pivots, each the return difference
of one loop with some earlier ones closed. All subsets share one tree of such pivots, which Gaussian
elimination gives at a few operations each. A subset's phase change is the sum along its path.
"""

import numpy as np

from loopwright.design.linear.feedback import CONTOUR, Feedback
from loopwright.design.linear.frequencies import subdivided
from loopwright.design.linear.matrices import Complex, Mask, Real
from loopwright.design.linear.sweep import first_grid
from loopwright.design.verification.nyquist_stability import significant_band

_LARGEST_STEP = 0.5  # in the complex logarithm of a pivot, and in radians of any dead time
_MAX_POINTS = 6_000
_MAX_PIVOTS = 2**14  # worked out at once


def stable_subsets(loops: Feedback) -> Mask:
    """Return which subsets of stable loops are certainly stable too: one axis a loop, with 1 for auto.

    The plant must have no unstable poles. False means only that the subset needs a test of its own.
    """
    size = len(loops)
    band, end = significant_band(loops)
    omega = first_grid(loops, band[0] / 100, band[end])
    with np.errstate(all="ignore"):
        turns = _turns(loops, omega)
        if turns is None:
            return np.zeros((2,) * size, bool)
        lowest, next_lowest, highest = _pivots(loops, omega[[0, 1, -1]])
        if not (loops.period and end == len(band) - 1):
            turns -= np.angle(highest)  # from here on, each pivot stays within 1 of 1
        slopes = np.log(np.abs(lowest / next_lowest)) / np.log(omega[1] / omega[0])
    # A closed-loop pole below the sweep, or fewer integrators than the bound, gives a smaller slope.
    integrators = _integrator_bounds(loops)
    settled = np.abs(_along_paths(slopes, size) - integrators) < 0.05
    balanced = np.abs(integrators / 2 - _along_paths(turns, size) / np.pi) < 0.2
    return np.asarray(settled & balanced).reshape((2,) * size).T


def _turns(loops: Feedback, omega: Real) -> Real | None:
    """How far each pivot turns over the grid, with rough steps split. None if that takes too many points."""
    longest = sum(delay.max() for delay in loops.delays)
    if longest * omega[-1] / _LARGEST_STEP > _MAX_POINTS / 2:
        return None
    omega = np.union1d(omega, np.linspace(omega[0], omega[-1], 2 + int(longest * omega[-1] / _LARGEST_STEP)))
    steps = max(8, _MAX_PIVOTS >> len(loops))
    pending = [omega[start : start + steps + 1] for start in range(0, len(omega) - 1, steps)]
    turns, budget = np.zeros(2 ** len(loops) - 1), _MAX_POINTS
    while pending:
        points = pending.pop()
        if (budget := budget - len(points)) < 0:
            return None
        pivots = _pivots(loops, points)
        ratios = pivots[1:] / pivots[:-1]
        smooth = (np.abs(ratios - 1) < _LARGEST_STEP).all(axis=1)
        turns += np.angle(ratios[smooth]).sum(axis=0)
        pending += list(subdivided(points[:-1][~smooth], points[1:][~smooth], 4))
    return turns


def _pivots(loops: Feedback, omega: Real) -> Complex:
    """[frequency][node]. The 2ᵏ nodes of loop k are for each subset of earlier loops, read as bits."""
    size = len(loops)
    controller, plant = loops(CONTOUR * omega)
    through_setpoints = controller[..., size:] @ plant[:, size:]
    if loops.inner or (controller * (1 - np.eye(size))).any():
        # A part of CG is not the product of the parts, so a loop has a row for its mv and one for its pv.
        identity = np.broadcast_to(np.eye(size), through_setpoints.shape)
        upper, lower = [identity + through_setpoints, controller[..., :size]], [-plant[:, :size], identity]
        order, width = np.arange(2 * size).reshape(2, size).T.ravel(), 2
        rest = np.block([upper, lower])[:, order][:, :, order]
    else:
        rest, width = np.eye(size) + controller @ plant, 1
    rest = np.moveaxis(rest, 0, -1)[:, :, None]  # [row][column][node][frequency]
    pivots = []
    for _ in range(size):
        closed, pivot = rest, 1
        for _ in range(width):
            pivot = pivot * closed[0, 0]
            closed = closed[1:, 1:] - closed[1:, :1] / closed[0, 0] * closed[:1, 1:]
        pivots.append(pivot)
        rest = np.concatenate([rest[width:, width:], closed], axis=2)
    return np.asarray(np.concatenate(pivots).T)


def _along_paths(values: Real, size: int) -> Real:
    """For each subset, the sum over its pivots."""
    sums = np.zeros(1)
    for loop in range(size):
        sums = np.append(sums, sums + values[2**loop - 1 : 2 ** (loop + 1) - 1])
    return sums


def _integrator_bounds(loops: Feedback) -> Real:
    """For each subset, a bound on its integrators: the most in each row, or column, of G and of C."""
    members = (np.arange(2 ** len(loops))[:, None] >> np.arange(len(loops))) & 1
    total = np.zeros(len(members))
    for orders in (np.maximum(loops.plant.integrators, 0), loops.controller.settings["ki"] != 0):
        within = orders * members[:, :, None] * members[:, None, :]
        total += np.minimum(within.max(axis=1).sum(axis=1), within.max(axis=2).sum(axis=1))
    return total
