"""Sequential quadratic programming (SQP) that never leaves the set of stable gains.

A library's solver cannot be told that a point is forbidden, and beyond the stability boundary lie controllers
with low peaks and a low cost. Here a step is shortened until det(I + GC) encircles the origin as before.
The limits are elastic: the worst violation is penalised. So a start may break them, and if they cannot be
met, the result is the nearest point.
(Nocedal and Wright, Numerical Optimization, chapter 18; Lawson and Hanson's least-distance programming.)
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.evaluation import Constraints, Evaluation
from loopwright.design.tuning.optimal.gain_basis import KI

_REACH = 30.0  # the trust region of one grid, in changes of S
MAX_PHASE_SHIFT = 0.6  # the phase shift at which a grid is too coarse for the peaks
_SLACK = 0.2  # the largest violation that a step may introduce, whatever it saves
_MIN_KEPT = 0.3  # the fraction of a paired gain that one step must keep
_WORTH_RETRYING = 0.02  # the predicted saving above which a failed line search is retried
_MAX_STEPS, _MAX_CUTS, _MAX_IDLE, _MAX_KINKS = 40, 8, 4, 6


@dataclass(frozen=True, eq=False)
class SqpResult:
    point: Evaluation
    lagrangian_gradient: Real  # the gradient of the cost along the limits, over every gain
    converged: bool
    curvature: Real | None  # the BFGS Hessian over the free gains, or None if it is out of date


def minimise(
    start: Evaluation, penalty: float, tolerance: float, floor: Real, warm_start: Real | None = None
) -> SqpResult:
    """Lower the cost plus `penalty` times the violation, until a step would save less than `tolerance`.

    `floor` is the smallest size of each paired gain. `warm_start` is the curvature of a run that ended here.
    """
    space, point = _Space(start, floor), start
    units = np.outer(space.unit, space.unit)
    curvature = space.curvature if warm_start is None else warm_start * units
    weight, idle, kinks, converged, far = 0.0, 0, 0, False, False
    for _ in range(_MAX_STEPS):
        constraints = point.constraints()
        model = _Quadratic(curvature, space.slope(point.gradient), *space.sign_bounds(point), penalty)
        model.add(*space.linearised(point, constraints))
        step, violation, multipliers = model.solve()
        weight = min(penalty, max(1.5 * multipliers.sum() + 0.01, (weight + multipliers.sum()) / 2))
        active, multipliers = constraints.only(multipliers > 0), multipliers[multipliers > 0]
        gradient = point.lagrangian_gradient(active, multipliers)
        here = _merit(point.cost, point.violation, weight)
        predicted = here - _merit(point.cost + model.rise(step), violation, weight)
        trial = _line_search(space, point, model, step, violation, weight) if predicted >= tolerance else None
        if trial is None and predicted > _WORTH_RETRYING and kinks < _MAX_KINKS:
            # A kink in the IAE blocks the step. Updating with the gradient beyond it steers along the kink.
            beyond = space.moved(point, step * (0.01 / max(np.abs(step).max(), 1.0)))
            change = space.slope(beyond.gradient - point.gradient)
            curvature = _bfgs_update(curvature, space.position(beyond) - space.position(point), change)
            kinks += 1
            continue
        if trial is None:
            converged = True
            break
        active = trial.constraints_at(active.places)
        change = space.slope(trial.lagrangian_gradient(active, multipliers) - gradient)
        curvature = _bfgs_update(curvature, space.position(trial) - space.position(point), change)
        idle = idle + 1 if here - _merit(trial.cost, trial.violation, weight) < tolerance else 0
        point, converged = trial, idle == _MAX_IDLE
        far = np.abs(space.position(point) - space.position(start)).max() > _REACH
        if converged or far or space.phase_shift(point) > MAX_PHASE_SHIFT:
            break
    point = _restored(space, point, penalty) if converged else point
    return SqpResult(point, gradient, converged, None if far else curvature / units)


def _restored(space: "_Space", point: Evaluation, penalty: float) -> Evaluation:
    """Step back from just outside the limits, where kinks in the IAE can stall the search."""
    for _ in range(3):
        if not 1e-5 < point.violation < 0.01:
            break
        model = _Quadratic(space.curvature, 0 * space.unit, *space.sign_bounds(point), penalty)
        model.add(*space.linearised(point, point.constraints()))
        trial = _line_search(space, point, model, *model.solve()[:2], penalty)
        if trial is None:
            break
        point = trial
    return point


def _merit(cost: float, violation: float, weight: float) -> float:
    return cost + weight * (violation + violation**2 / 2)


def _line_search(
    space: "_Space", point: Evaluation, model: "_Quadratic", step: Real, violation: float, weight: float
) -> Evaluation | None:
    """Return a better point along the step that is still stable, if there is one.

    Where a step breaks a limit that the model predicted to hold, the limit's tangent there is added to the
    model as a cut. That follows both its curvature, and its kinks where singular values meet.
    """
    here = _merit(point.cost, point.violation, weight)
    length, cuts = min(1.0, _REACH / max(np.abs(step).max(), 1.0)), 0
    while length > 1e-4:
        predicted = max(here - _merit(point.cost + model.rise(step), violation, weight), 0.0)
        trial = space.moved(point, length * step)
        needed = here - 0.05 * length * predicted
        if trial.cost < needed and space.phase_shift(trial) < 1:
            tolerable = trial.violation <= max(point.violation, _SLACK)
            if tolerable and _merit(trial.cost, trial.violation, weight) < needed:
                return trial
            expected = point.violation + length * (violation - point.violation)
            only_limits = _merit(trial.cost, expected, weight) < needed
            if only_limits and cuts < _MAX_CUTS and trial.violation < point.violation + 0.5:
                values, slopes = space.linearised(trial, trial.constraints(near=trial.violation - expected))
                model.add(np.minimum(values - length * slopes @ step, point.violation), slopes)
                step, violation, _ = model.solve()
                cuts += 1
                if cuts % 2:
                    continue
        length *= 0.4
    return None


class _Space:
    """The free gains as a vector, in units that each change S by about 1."""

    def __init__(self, start: Evaluation, floor: Real) -> None:
        basis, metric = start.basis, start.metric()
        self.free, self.unit = basis.free, 1 / np.sqrt(np.diag(metric))
        self.curvature = metric * np.outer(self.unit, self.unit) + 1e-4 * np.eye(len(metric))
        self.phase_shift = lru_cache(1)(lambda point: point.phase_shift(start))
        self.is_integral = basis.indices[0] == KI
        self.signs, self.floor = basis.signs[self.free], floor[self.free] / self.unit

    def position(self, point: Evaluation) -> Real:
        return np.asarray(point.gains[self.free] / self.unit)

    def slope(self, gradient: Real) -> Real:
        return np.asarray(gradient[self.free] * self.unit)

    def linearised(self, point: Evaluation, constraints: Constraints) -> tuple[Real, Real]:
        return constraints.violations, point.slopes(constraints) * self.unit

    def sign_bounds(self, point: Evaluation) -> tuple[Real, Real]:
        """Return the bounds that keep the paired gains' signs, and the room left to each.

        From outside the limits, the tangent points towards zero gain, where a loop would get stuck.
        """
        paired, sizes = self.signs != 0, self.signs * self.position(point)
        kept = np.where(self.is_integral | (point.violation > _SLACK), _MIN_KEPT * sizes, 0.0)
        return -np.diag(self.signs)[paired], (sizes - np.maximum(kept, self.floor))[paired]

    def moved(self, point: Evaluation, step: Real) -> Evaluation:
        gains, position = point.gains.copy(), self.position(point) + step
        at_bound = (self.signs != 0) & (self.signs * position < self.floor + 1e-9)
        gains[self.free] = np.where(at_bound, self.signs * self.floor, position) * self.unit
        return Evaluation(point.cost_function, gains)


class _Quadratic:
    """The QP: min g·d + d·Bd/2 + penalty (t + t²/2), with values + slopes·d ≤ t, bounds·d ≤ room, t ≥ 0."""

    def __init__(self, curvature: Real, gradient: Real, bounds: Real, room: Real, penalty: float) -> None:
        size, self.gradient, self.fixed = len(gradient), gradient, len(room) + 1
        self.root = np.zeros((size + 1, size + 1))
        self.root[:size, :size] = np.linalg.inv(np.linalg.cholesky(curvature))
        self.root[size, size] = penalty**-0.5
        self.rows = np.vstack([bounds @ self.root.T[:size], -self.root[size]])
        self.room = np.append(room, 0.0)
        self.centre = self.root @ np.append(gradient, penalty)

    def rise(self, step: Real) -> float:
        return float(self.gradient @ step)

    def add(self, values: Real, slopes: Real) -> None:
        self.rows = np.vstack([self.rows, slopes @ self.root.T[:-1] - self.root[-1]])
        self.room = np.append(self.room, -values)

    def solve(self) -> tuple[Real, float, Real]:
        """Return d, t and the constraints' Lagrange multipliers."""
        from scipy.optimize import nnls  # slow to import

        norms, size = np.linalg.norm(self.rows, axis=1), np.linalg.norm(self.centre)
        bounds = (self.room + self.rows @ self.centre) / size
        system = -np.vstack([self.rows.T, bounds]) / norms
        duals = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(norms))[0] / norms
        duals *= size / (1 + bounds @ duals)
        solution = -self.root.T @ (self.rows.T @ duals + self.centre)
        return solution[:-1], max(float(solution[-1]), 0.0), duals[self.fixed :]


def _bfgs_update(curvature: Real, step: Real, change: Real) -> Real:
    """BFGS with Powell's damping, which keeps the curvature positive."""
    expected = curvature @ step
    along, found = step @ expected, step @ change
    if along <= 0:
        return curvature
    if found < 0.2 * along:
        share = 0.8 * along / (along - found)
        change = share * change + (1 - share) * expected
    result = curvature - np.outer(expected, expected) / along + np.outer(change, change) / (step @ change)
    return np.asarray(result + 1e-10 * np.diag(np.diag(result)))
