"""Evaluates one set of gains: the cost, how far the limits are violated, and the gradients of both."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.matrices import Complex, Mask, Real, batches
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.gain_basis import response
from loopwright.design.tuning.optimal.matrix_stacks import product, sigma_max, unstacked
from loopwright.design.tuning.optimal.objective import CostValue
from loopwright.design.tuning.optimal.sensitivities import Sensitivities

_NEAR, _VERY_NEAR = 0.35, 0.04  # distances below the limit, as logarithms
_MAX_FREQUENCIES, _MAX_PEAKS = 36, 12  # of one function in one case
_AROUND = ((6, 0.02), (3, 0.02), (1, 0.04))  # more points to constrain: distance from a peak, and priority


class Constraints(NamedTuple):
    """Singular values that are constrained. A violation is log(singular value / limit).

    It changes by Re Σ before[mv] · dC[mv][pv] · after[pv].
    """

    places: NDArray[np.intp]  # [constraint][group, function, case, frequency, order]; order 0 is largest
    violations: Real
    before: Complex
    after: Complex

    def only(self, chosen: Mask | NDArray[np.intp]) -> "Constraints":
        places, violations, before, after = self
        return Constraints(places[chosen], violations[chosen], before[chosen], after[chosen])


class Evaluation:
    def __init__(self, cost_function: CostFunction, gains: Real) -> None:
        self.cost_function, self.gains = cost_function, gains
        self.basis, self.omega = cost_function.basis, cost_function.omega
        self.controller = response(cost_function.unit_responses, gains)
        self.all_auto = cost_function.groups[0].closed(self.controller, cost_function.problem.noise)

    @cached_property
    def closed(self) -> list[Sensitivities]:
        others, noise = self.cost_function.groups[1:], self.all_auto.noise
        return [self.all_auto, *(group.closed(self.controller, noise) for group in others)]

    def phase_shift(self, stable: "Evaluation") -> float:
        """Return how far the phase of det(I + GC) has moved from that at a stable point, normalised.

        It is below 1 only if the Nyquist curve of each case encircles the origin as often as before, so that
        these gains are stable too. Near 1, the grid is too coarse.
        """
        ratio = self.directions * stable.directions.conj()
        start, turns = np.angle(ratio[:, 0]), np.angle(ratio[:, 1:] * ratio[:, :-1].conj())
        if np.abs(start + turns.sum(axis=1)).max() < 3:
            return float(max(np.abs(start).max() / 1.5, np.abs(turns).max() / 2.5))
        return np.inf

    @cached_property
    def directions(self) -> Complex:
        """det(I + GC) divided by its magnitude, as [case][frequency]."""
        return np.concatenate([each.direction for each in self.closed])

    @cached_property
    def _cost_values(self) -> list[CostValue]:
        sensitivity, plant, costs = self.all_auto.sensitivity, self.all_auto.plant, self.cost_function.costs
        return [cost(self.gains, sensitivity[:, :, n], plant[:, :, n]) for n, cost in enumerate(costs)]

    @cached_property
    def cost(self) -> float:
        return sum(each.value for each in self._cost_values) / len(self._cost_values)

    @cached_property
    def gradient(self) -> Real:
        return np.asarray(sum(each.gradient() for each in self._cost_values) / len(self._cost_values))

    @cached_property
    def violations(self) -> list[Real]:
        """For each group, [function][case][frequency]. Well below a limit, they may be a little high."""
        return [
            np.log(sigma_max(closed.functions, group.limits * np.exp(-_VERY_NEAR)) / group.limits + 1e-300)
            for group, closed in zip(self.cost_function.groups, self.closed, strict=True)
        ]

    @cached_property
    def violation(self) -> float:
        return max(0.0, *(float(each.max()) for each in self.violations))

    def peak_indices(self) -> NDArray[np.intp]:
        """Return the grid indices of the peaks that are at their limits."""
        values = np.concatenate([each.reshape(-1, each.shape[-1]) for each in self.violations])
        tops = np.where(_is_peak(values) & (values > self.violation - 0.02), values, -np.inf)
        return _highest(tops, 6)[1]

    def constraints(self, near: float = _NEAR) -> Constraints:
        """Return the singular values that a step might take over their limits."""
        found = []
        for n, values in enumerate(self.violations):
            function, case = np.nonzero(values.max(axis=-1) > self.violation - near)
            if len(function):
                series, frequency = _worth_constraining(values[function, case] - self.violation, near)
                every = self._constraints(n, np.array([function[series], case[series], frequency]))
                rank = np.where(every.violations > self.violation - near, every.violations, -np.inf)
                rank[every.places[:, -1] == 0] += 1
                most = (40 + 2 * int(self.basis.free.sum())) * min(len(function), 3)
                found.append(every.only(_highest(rank[None], most)[1]))
        return self._joined(found)

    def constraints_at(self, places: NDArray[np.intp]) -> Constraints:
        """Return the same constraints as were chosen at another point. `places` are sorted by group."""
        found = []
        for n in sorted(set(places[:, 0].tolist())):
            own, size = places[places[:, 0] == n], len(self.closed[n].plant)
            found.append(self._constraints(n, own[:, 1:4].T).only(size * np.arange(len(own)) + own[:, 4]))
        return self._joined(found)

    def slopes(self, constraints: Constraints) -> Real:
        """Return the gradients of the violations with respect to the free gains."""
        kinds, mvs, pvs = self.basis.indices
        unit_responses = self.cost_function.unit_responses[kinds, pvs, constraints.places[:, 3:4]]
        return np.asarray((constraints.before[:, mvs] * constraints.after[:, pvs] * unit_responses).real)

    def lagrangian_gradient(self, constraints: Constraints, multipliers: Real) -> Real:
        """Return the gradient of the cost plus the weighted constraints, with respect to every gain."""
        after = self.cost_function.unit_responses[:, :, constraints.places[:, 3]].mT * constraints.after
        return np.asarray(self.gradient + (constraints.before.T * multipliers @ after).real)

    def _constraints(self, n: int, places: NDArray[np.intp]) -> Constraints:
        """Return every singular value at these functions, cases and frequencies of group `n`."""
        group = self.cost_function.groups[n]
        sizes, *vectors = self.closed[n].singular(places)
        count, size = sizes.shape
        labels = np.empty((count, size, 5), np.intp)
        labels[..., 0], labels[..., 1:4], labels[..., 4] = n, places.T[:, None], np.arange(size)
        if n:
            spread = np.eye(len(self.controller))[group.loops[places[1]]]
            vectors = [each @ spread for each in vectors]
        violations = np.log(sizes / group.limits[tuple(places)][:, None])
        before, after = (each.reshape(sizes.size, -1) for each in vectors)
        return Constraints(labels.reshape(-1, 5), violations.ravel(), before, after)

    def _joined(self, parts: list[Constraints]) -> Constraints:
        if not parts:
            vectors = np.empty((0, len(self.controller)), complex)
            return Constraints(np.empty((0, 5), np.intp), np.empty(0), vectors, vectors)
        return parts[0] if len(parts) == 1 else Constraints(*map(np.concatenate, zip(*parts, strict=True)))

    def metric(self) -> Real:
        """Return how much the free gains change S, as a quadratic form: a first guess at the Hessian."""
        kinds, mvs, pvs = self.basis.indices
        columns, rows, unit_responses = self._metric_factors
        total = np.zeros((len(kinds),) * 2)
        for some in batches(np.arange(len(rows)), len(kinds)):
            effect = unit_responses[some][:, kinds, pvs]
            form = columns[some][:, mvs[:, None], mvs] * rows[some][:, pvs[:, None], pvs]
            total += (form * effect.conj()[..., None] * effect[:, None]).real.sum(axis=0)
        return total

    def gain_effects(self) -> Real:
        """Return the square root of the diagonal of `metric`, for every gain, free or not."""
        columns, rows, unit_responses = self._metric_factors
        squares = np.einsum("wii,wjj,wkj->kij", columns.real, rows.real, np.abs(unit_responses) ** 2)
        return np.asarray(np.sqrt(squares))

    @cached_property
    def _metric_factors(self) -> tuple[Complex, Complex, Complex]:
        sensitivity, plant = self.all_auto.sensitivity[:, :, 0, ::4], self.all_auto.plant[:, :, 0, ::4]
        # Relative to S itself where that is high, since the limits are on its logarithm.
        weights = np.gradient(np.log(self.omega[::4])) / np.maximum(sigma_max(sensitivity, 1.0), 1) ** 2
        load_gain, sensitivity = unstacked(product(sensitivity, plant)), unstacked(sensitivity)
        columns = load_gain.conj().mT @ load_gain * weights[:, None, None]
        rows = sensitivity.conj() @ sensitivity.mT
        return columns, rows, unstacked(self.cost_function.unit_responses[..., ::4])


def _worth_constraining(values: Real, near: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Select the peaks, their flanks and all points near the limit, which is 0 in [series][frequency]."""
    series, tops = _highest(np.where(_is_peak(values) & (values > -near), values, -np.inf), _MAX_PEAKS)
    bonus = np.where(values > -_VERY_NEAR, 0.0, -np.inf)
    for reach, priority in _AROUND:
        bonus[series, np.maximum(tops - reach, 0)] = priority
        bonus[series, np.minimum(tops + reach, values.shape[1] - 1)] = priority
    bonus[series, tops] = 1.0
    return _highest(np.where(values > -near, values + bonus, -np.inf), _MAX_FREQUENCIES)


def _is_peak(values: Real) -> Mask:
    top, rises = np.ones(values.shape, bool), values[:, 1:] >= values[:, :-1]
    top[:, 1:] = rises
    top[:, :-1] &= ~rises
    return top


def _highest(values: Real, most: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows and columns of the highest finite values, up to `most` in each row."""
    rows, columns = np.nonzero(values > -np.inf)
    if len(rows) > most:
        order = np.lexsort((-values[rows, columns], rows))
        kept = order[np.arange(len(rows)) - rows.searchsorted(rows) < most]
        return rows[kept], columns[kept]
    return rows, columns
