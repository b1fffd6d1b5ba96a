"""One set of gains in a landscape: its cost, how near it is to the limits, and the gradients of both."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.matrices import Complex, Mask, Real, batches
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.gain_basis import response
from loopwright.design.tuning.optimal.matrix_stacks import heights, product, unstacked
from loopwright.design.tuning.optimal.objective import Appraisal
from loopwright.design.tuning.optimal.sensitivities import Closed

_NEAR, _VERY_NEAR = 0.35, 0.04  # below the limit, in the logarithm
_MOST_FREQUENCIES, _MOST_SUMMITS = 36, 12  # of one function in one case
_AROUND = ((6, 0.02), (3, 0.02), (1, 0.04))  # how far from a summit to watch too, and how keenly


class Watches(NamedTuple):
    """Singular values, each a constraint. An excess is the logarithm of one over its limit.

    It changes by Re Σ before[mv] · dC[mv][pv] · after[pv].
    """

    places: NDArray[np.intp]  # [watch][bank, function, case, frequency, order]; order 0 is the largest
    excesses: Real
    before: Complex
    after: Complex

    def only(self, chosen: Mask | NDArray[np.intp]) -> "Watches":
        return Watches(self.places[chosen], self.excesses[chosen], self.before[chosen], self.after[chosen])


class Evaluation:
    def __init__(self, land: CostFunction, gains: Real) -> None:
        self.land, self.gains = land, gains
        self.controller = response(land.basis, gains)
        self.whole = land.banks[0].closed(self.controller, land.problem.noise)

    @cached_property
    def closed(self) -> list[Closed]:
        others = (bank.closed(self.controller, self.land.problem.noise) for bank in self.land.banks[1:])
        return [self.whole, *others]

    def strain(self, stable: "Evaluation") -> float:
        """Below 1 only if each det(I + GC) winds as at a stable point. Near 1, the grid is outgrown."""
        ratio = self.directions * stable.directions.conj()
        start, turns = np.angle(ratio[:, 0]), np.angle(ratio[:, 1:] * ratio[:, :-1].conj())
        if np.abs(start + turns.sum(axis=1)).max() < 3:
            return float(max(np.abs(start).max() / 1.5, np.abs(turns).max() / 2.5))
        return np.inf

    @cached_property
    def directions(self) -> Complex:
        """Of det(I + GC), as [case][frequency]."""
        return np.concatenate([each.direction for each in self.closed])

    @cached_property
    def _appraisals(self) -> list[Appraisal]:
        sensitivity, plant = self.whole.sensitivity, self.whole.plant
        return [
            cost(self.gains, sensitivity[:, :, n], plant[:, :, n]) for n, cost in enumerate(self.land.costs)
        ]

    @cached_property
    def cost(self) -> float:
        return sum(each.value for each in self._appraisals) / len(self._appraisals)

    @cached_property
    def gradient(self) -> Real:
        return np.asarray(sum(each.gradient() for each in self._appraisals) / len(self._appraisals))

    @cached_property
    def excesses(self) -> list[Real]:
        """For each bank, [function][case][frequency]. Well below a limit, they may be a little high."""
        return [
            np.log(heights(closed.functions, bank.limits * np.exp(-_VERY_NEAR)) / bank.limits + 1e-300)
            for bank, closed in zip(self.land.banks, self.closed, strict=True)
        ]

    @cached_property
    def excess(self) -> float:
        return max(0.0, *(float(each.max()) for each in self.excesses))

    def summits(self) -> NDArray[np.intp]:
        """The frequencies of the peaks that are at their limits."""
        values = np.concatenate([each.reshape(-1, each.shape[-1]) for each in self.excesses])
        tops = np.where(_is_summit(values) & (values > self.excess - 0.02), values, -np.inf)
        return _highest(tops, 6)[1]

    def watches(self, near: float = _NEAR) -> Watches:
        """The singular values that a step might take over their limits."""
        found = []
        for n, values in enumerate(self.excesses):
            function, case = np.nonzero(values.max(axis=-1) > self.excess - near)
            if len(function):
                series, frequency = _worth_watching(values[function, case] - self.excess, near)
                every = self._watches(n, np.array([function[series], case[series], frequency]))
                rank = np.where(every.excesses > self.excess - near, every.excesses, -np.inf)
                rank[every.places[:, -1] == 0] += 1
                most = (40 + 2 * int(self.land.law.free.sum())) * min(len(function), 3)
                found.append(every.only(_highest(rank[None], most)[1]))
        return self._joined(found)

    def rewatched(self, places: NDArray[np.intp]) -> Watches:
        """The same singular values as at another point. `places` go bank by bank."""
        found = []
        for n in sorted(set(places[:, 0].tolist())):
            own, size = places[places[:, 0] == n], len(self.closed[n].plant)
            found.append(self._watches(n, own[:, 1:4].T).only(size * np.arange(len(own)) + own[:, 4]))
        return self._joined(found)

    def slopes(self, watches: Watches) -> Real:
        """The gradients of their excesses over the free gains."""
        kinds, mvs, pvs = self.land.law.indices
        basis = self.land.basis[kinds, pvs, watches.places[:, 3:4]]
        return np.asarray((watches.before[:, mvs] * watches.after[:, pvs] * basis).real)

    def pull(self, watches: Watches, prices: Real) -> Real:
        """The gradient of the cost plus the priced constraints, over every gain."""
        after = self.land.basis[:, :, watches.places[:, 3]].mT * watches.after
        return np.asarray(self.gradient + (watches.before.T * prices @ after).real)

    def _watches(self, n: int, places: NDArray[np.intp]) -> Watches:
        """Every order, at these functions, cases and frequencies of one bank."""
        bank = self.land.banks[n]
        sizes, *vectors = self.closed[n].singular(places)
        count, size = sizes.shape
        labels = np.empty((count, size, 5), np.intp)
        labels[..., 0], labels[..., 1:4], labels[..., 4] = n, places.T[:, None], np.arange(size)
        if n:
            spread = np.eye(len(self.controller))[bank.loops[places[1]]]
            vectors = [each @ spread for each in vectors]
        excesses = np.log(sizes / bank.limits[tuple(places)][:, None])
        return Watches(
            labels.reshape(-1, 5), excesses.ravel(), *(each.reshape(sizes.size, -1) for each in vectors)
        )

    def _joined(self, parts: list[Watches]) -> Watches:
        if not parts:
            return Watches(
                np.empty((0, 5), np.intp), np.empty(0), *np.empty((2, 0, len(self.controller)), complex)
            )
        return parts[0] if len(parts) == 1 else Watches(*map(np.concatenate, zip(*parts, strict=True)))

    def metric(self) -> Real:
        """How much the free gains change S, as a quadratic form: a first guess at the curvature."""
        kinds, mvs, pvs = self.land.law.indices
        columns, rows, basis = self._metric_factors
        total = np.zeros((len(kinds),) * 2)
        for some in batches(np.arange(len(rows)), len(kinds)):
            effect = basis[some][:, kinds, pvs]
            form = columns[some][:, mvs[:, None], mvs] * rows[some][:, pvs[:, None], pvs]
            total += (form * effect.conj()[..., None] * effect[:, None]).real.sum(axis=0)
        return total

    def leverage(self) -> Real:
        """The root of that form's diagonal, for every gain."""
        columns, rows, basis = self._metric_factors
        return np.asarray(np.sqrt(np.einsum("wii,wjj,wkj->kij", columns.real, rows.real, np.abs(basis) ** 2)))

    @cached_property
    def _metric_factors(self) -> tuple[Complex, Complex, Complex]:
        sensitivity, plant = self.whole.sensitivity[:, :, 0, ::4], self.whole.plant[:, :, 0, ::4]
        # Relative to S itself where that is high, since the limits are on its logarithm.
        weights = np.gradient(np.log(self.land.omega[::4])) / np.maximum(heights(sensitivity, 1.0), 1) ** 2
        load_gain, sensitivity = unstacked(product(sensitivity, plant)), unstacked(sensitivity)
        columns = load_gain.conj().mT @ load_gain * weights[:, None, None]
        return columns, sensitivity.conj() @ sensitivity.mT, unstacked(self.land.basis[..., ::4])


def _worth_watching(values: Real, near: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Of [series][frequency], with 0 at the limit: the summits, their flanks, and all that is very near."""
    series, tops = _highest(np.where(_is_summit(values) & (values > -near), values, -np.inf), _MOST_SUMMITS)
    bonus = np.where(values > -_VERY_NEAR, 0.0, -np.inf)
    for reach, keenness in _AROUND:
        bonus[series, np.maximum(tops - reach, 0)] = keenness
        bonus[series, np.minimum(tops + reach, values.shape[1] - 1)] = keenness
    bonus[series, tops] = 1.0
    return _highest(np.where(values > -near, values + bonus, -np.inf), _MOST_FREQUENCIES)


def _is_summit(values: Real) -> Mask:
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
