"""Sequential quadratic programming that never leaves the stable gains.

A library's solver cannot be told that a point is forbidden, and beyond the boundary lie unstable controllers
with low peaks and a low cost. Here a step is shortened until det(I + GC) winds as before. Limits are elastic:
the worst excess has a price, so a start may break them, and limits that cannot be met leave the nearest.
(Nocedal and Wright, Numerical Optimization, chapter 18; Lawson and Hanson's least-distance programming.)
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.evaluation import Evaluation, Watches
from loopwright.design.tuning.optimal.gain_basis import KI

_REACH = 30.0  # how far one grid is trusted, in changes of S
OUTGROWN = 0.6  # the strain at which a grid is too coarse for the peaks
_SLACK = 0.2  # the excess that a step may bring, whatever it saves
_LEAST_KEPT = 0.3  # of a paired gain, in one step
_WORTH_RETRYING = 0.02  # what a step must have promised, if none along it was better
_MOST_STEPS, _MOST_CUTS, _MOST_IDLE, _MOST_CORNERS = 40, 8, 4, 6


@dataclass(frozen=True, eq=False)
class Descent:
    point: Evaluation
    pull: Real  # the gradient of the cost along the limits, over every gain
    finished: bool
    curvature: Real | None  # over the free gains, where what was learnt still holds


def descend(
    start: Evaluation, price: float, tolerance: float, floor: Real, learnt: Real | None = None
) -> Descent:
    """Lower the cost plus `price` times the excess, until a step promises less than `tolerance`.

    `floor` is the least size of each paired gain, and `learnt` the curvature from a descent that ended here.
    """
    space, point = _Space(start, floor), start
    units = np.outer(space.unit, space.unit)
    curvature = space.curvature if learnt is None else learnt * units
    weight, idle, corners, finished, far = 0.0, 0, 0, False, False
    for _ in range(_MOST_STEPS):
        watches = point.watches()
        model = _Quadratic(curvature, space.slope(point.gradient), *space.walls(point), price)
        model.add(*space.constraints(point, watches))
        step, excess, prices = model.solved()
        weight = min(price, max(1.5 * prices.sum() + 0.01, (weight + prices.sum()) / 2))
        paid, prices = watches.only(prices > 0), prices[prices > 0]
        pull, here = point.pull(paid, prices), _merit(point.cost, point.excess, weight)
        promised = here - _merit(point.cost + model.rise(step), excess, weight)
        trial = _stepped(space, point, model, step, excess, weight) if promised >= tolerance else None
        if trial is None and promised > _WORTH_RETRYING and corners < _MOST_CORNERS:
            # A corner of the IAE is in the way. The gradient beyond it teaches the curvature to go along it.
            beyond = space.moved(point, step * (0.01 / max(np.abs(step).max(), 1.0)))
            change = space.slope(beyond.gradient - point.gradient)
            curvature = _updated(curvature, space.position(beyond) - space.position(point), change)
            corners += 1
            continue
        if trial is None:
            finished = True
            break
        change = space.slope(trial.pull(trial.rewatched(paid.places), prices) - pull)
        curvature = _updated(curvature, space.position(trial) - space.position(point), change)
        idle = idle + 1 if here - _merit(trial.cost, trial.excess, weight) < tolerance else 0
        point, finished = trial, idle == _MOST_IDLE
        far = np.abs(space.position(point) - space.position(start)).max() > _REACH
        if finished or far or space.strain(point) > OUTGROWN:
            break
    point = _restored(space, point, price) if finished else point
    return Descent(point, pull, finished, None if far else curvature / units)


def _restored(space: "_Space", point: Evaluation, price: float) -> Evaluation:
    """The shortest way back from just outside the limits, where the IAE's corners can stall a search."""
    for _ in range(3):
        if not 1e-5 < point.excess < 0.01:
            break
        model = _Quadratic(space.curvature, 0 * space.unit, *space.walls(point), price)
        model.add(*space.constraints(point, point.watches()))
        trial = _stepped(space, point, model, *model.solved()[:2], price)
        if trial is None:
            break
        point = trial
    return point


def _merit(cost: float, excess: float, weight: float) -> float:
    return cost + weight * (excess + excess**2 / 2)


def _stepped(
    space: "_Space", point: Evaluation, model: "_Quadratic", step: Real, excess: float, weight: float
) -> Evaluation | None:
    """A better point that is still stable, if there is one along the step.

    Where a step breaks a limit that the model thought safe, the limit's tangent there joins the model. That
    follows both its curve, and its corners where singular values meet.
    """
    here = _merit(point.cost, point.excess, weight)
    length, cuts = min(1.0, _REACH / max(np.abs(step).max(), 1.0)), 0
    while length > 1e-4:
        promised = max(here - _merit(point.cost + model.rise(step), excess, weight), 0.0)
        trial = space.moved(point, length * step)
        needed = here - 0.05 * length * promised
        if trial.cost < needed and space.strain(trial) < 1:
            if _merit(trial.cost, trial.excess, weight) < needed and trial.excess <= max(
                point.excess, _SLACK
            ):
                return trial
            expected = point.excess + length * (excess - point.excess)
            only_limits = _merit(trial.cost, expected, weight) < needed
            if only_limits and cuts < _MOST_CUTS and trial.excess < point.excess + 0.5:
                values, slopes = space.constraints(trial, trial.watches(near=trial.excess - expected))
                model.add(np.minimum(values - length * slopes @ step, point.excess), slopes)
                step, excess, _ = model.solved()
                cuts += 1
                if cuts % 2:
                    continue
        length *= 0.4
    return None


class _Space:
    """The free gains as a vector, in units that each change S by about 1."""

    def __init__(self, start: Evaluation, floor: Real) -> None:
        law, metric = start.land.law, start.metric()
        self.free, self.unit = law.free, 1 / np.sqrt(np.diag(metric))
        self.curvature = metric * np.outer(self.unit, self.unit) + 1e-4 * np.eye(len(metric))
        self.strain = lru_cache(1)(lambda point: point.strain(start))
        self.is_integral = law.indices[0] == KI
        self.signs, self.floor = law.signs[self.free], floor[self.free] / self.unit

    def position(self, point: Evaluation) -> Real:
        return np.asarray(point.gains[self.free] / self.unit)

    def slope(self, gradient: Real) -> Real:
        return np.asarray(gradient[self.free] * self.unit)

    def constraints(self, point: Evaluation, watches: Watches) -> tuple[Real, Real]:
        return watches.excesses, point.slopes(watches) * self.unit

    def walls(self, point: Evaluation) -> tuple[Real, Real]:
        """What keeps the paired gains' signs, and the room left to each.

        From outside the limits, a tangent points at no gain at all, and a loop that got there would stay.
        """
        paired, sizes = self.signs != 0, self.signs * self.position(point)
        kept = np.where(self.is_integral | (point.excess > _SLACK), _LEAST_KEPT * sizes, 0.0)
        return -np.diag(self.signs)[paired], (sizes - np.maximum(kept, self.floor))[paired]

    def moved(self, point: Evaluation, step: Real) -> Evaluation:
        gains, position = point.gains.copy(), self.position(point) + step
        at_wall = (self.signs != 0) & (self.signs * position < self.floor + 1e-9)
        gains[self.free] = np.where(at_wall, self.signs * self.floor, position) * self.unit
        return Evaluation(point.land, gains)


class _Quadratic:
    """min g·d + d·Bd/2 + price (t + t²/2), with values + slopes·d ≤ t, walls·d ≤ room and t ≥ 0."""

    def __init__(self, curvature: Real, gradient: Real, walls: Real, room: Real, price: float) -> None:
        size, self.gradient, self.fixed = len(gradient), gradient, len(room) + 1
        self.root = np.zeros((size + 1, size + 1))
        self.root[:size, :size] = np.linalg.inv(np.linalg.cholesky(curvature))
        self.root[size, size] = price**-0.5
        self.rows = np.vstack([walls @ self.root.T[:size], -self.root[size]])
        self.room = np.append(room, 0.0)
        self.centre = self.root @ np.append(gradient, price)

    def rise(self, step: Real) -> float:
        return float(self.gradient @ step)

    def add(self, values: Real, slopes: Real) -> None:
        self.rows = np.vstack([self.rows, slopes @ self.root.T[:-1] - self.root[-1]])
        self.room = np.append(self.room, -values)

    def solved(self) -> tuple[Real, float, Real]:
        """d, t and the constraints' prices."""
        from scipy.optimize import nnls  # slow to import

        norms, size = np.linalg.norm(self.rows, axis=1), np.linalg.norm(self.centre)
        bounds = (self.room + self.rows @ self.centre) / size
        system = -np.vstack([self.rows.T, bounds]) / norms
        duals = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(norms))[0] / norms
        duals *= size / (1 + bounds @ duals)
        solution = -self.root.T @ (self.rows.T @ duals + self.centre)
        return solution[:-1], max(float(solution[-1]), 0.0), duals[self.fixed :]


def _updated(curvature: Real, step: Real, change: Real) -> Real:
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
