"""The cost and the limits as functions of the gains, on one grid, with their gradients.

A change dC changes S by −SG dC S, T by the opposite, and CS by (I − CSG) dC S. A singular value with
vectors u and v changes by Re uᴴ dX v.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Complex, Real
from loopwright.design.optimal.closed import Closed
from loopwright.design.optimal.law import Law, response
from loopwright.design.optimal.objective import Cost
from loopwright.design.optimal.problem import Case, Problem

_NEAR, _VERY_NEAR = 0.35, 0.04  # below the limit, in the logarithm
_MOST_FREQUENCIES = 36
_LOWEST_S = 0.3  # at the grid's lowest frequency, so that no pole can creep to the origin
_HIGHEST_T = 0.4  # at its highest, so that the gain of a loop with no lag still falls below 1


class Watch(NamedTuple):
    """Some singular values of one function in one case. Each is a constraint."""

    case: int
    name: str
    frequencies: NDArray[np.intp]
    orders: NDArray[np.intp]  # 0 is the largest


class Landscape:
    """`margins` are factors on the limits ms, mt and ks."""

    def __init__(self, problem: Problem, law: Law, omega: Real, margins: Mapping[str, float]) -> None:
        self.problem, self.law, self.omega, self.cases = problem, law, omega, tuple(problem.cases)
        self.basis = law.basis(omega)
        plants = {model: problem.scaled(model, omega) for model in {case.model for case in self.cases}}
        self.plants = [_part(plants[case.model], case) for case in self.cases]
        self.costs = [Cost(problem, point, law, omega) for point in problem.points]
        self.limits: dict[tuple[int, str], Real] = {}
        for n, case in enumerate(self.cases):
            for name, limit in (problem.limits if case.is_whole else {"ms": problem.ms_in_manual}).items():
                if limit < np.inf or name != "ks":
                    aim = min(limit, 1e6) * (margins[name] if case.is_whole else 1)
                    self.limits[n, name] = np.full(len(omega), aim, float)
            self.limits[n, "ms"][0] = _LOWEST_S
            if case.is_whole and _answers_at_once(case.model):
                self.limits[n, "mt"][-1] = _HIGHEST_T


class Point:
    """One set of gains in a landscape. An excess is the logarithm of a singular value over its limit."""

    def __init__(self, land: Landscape, gains: Real) -> None:
        self.land, self.gains = land, gains
        controller = response(land.basis, gains)
        self.closed = [
            Closed(plant, _part(controller, case), land.problem.noise)
            for plant, case in zip(land.plants, land.cases, strict=True)
        ]

    def is_beside(self, stable: "Point") -> bool:
        """Whether det(I + GC) winds as it does at a stable point, in every case."""
        for mine, theirs in zip(self.closed, stable.closed, strict=True):
            ratio = mine.direction * theirs.direction.conj()
            start, turns = np.angle(ratio[0]), np.angle(ratio[1:] * ratio[:-1].conj())
            if not (abs(start) < 1.5 and np.abs(turns).max() < 2.5 and abs(start + turns.sum()) < 3):
                return False
        return True

    @cached_property
    def _cost(self) -> tuple[float, Real]:
        each = [
            cost(self.gains, closed.sensitivity, closed.load_gain)
            for cost, closed in zip(self.land.costs, self.closed, strict=False)
        ]
        return float(np.mean([value for value, _ in each])), np.mean([slope for _, slope in each], axis=0)

    @property
    def cost(self) -> float:
        return self._cost[0]

    @property
    def gradient(self) -> Real:
        return self._cost[1]

    @cached_property
    def excesses(self) -> dict[tuple[int, str], Real]:
        return {
            (n, name): np.log(self.closed[n].height(name, limit * np.exp(-_NEAR)) / limit + 1e-300)
            for (n, name), limit in self.land.limits.items()
        }

    @cached_property
    def excess(self) -> float:
        return max(0.0, *(float(each.max()) for each in self.excesses.values()))

    def summits(self) -> list[int]:
        """The frequencies of the peaks that are at their limits."""
        found = [
            each for values in self.excesses.values() for each in _summits(values, self.excess - 0.02)[:6]
        ]
        return list(map(int, found))

    def watches(self, near: float = _NEAR) -> list[Watch]:
        """The singular values that a step might take over their limits."""
        found = []
        for (n, name), values in self.excesses.items():
            summits = _summits(values, self.excess - near)[:12]
            if not summits.size:
                continue
            rank = np.where(values > self.excess - _VERY_NEAR, values, -np.inf)
            for reach, bonus in ((6, 1), (3, 1), (1, 2), (0, 3)):
                around = np.clip(np.append(summits - reach, summits + reach), 0, len(values) - 1)
                rank[around] = values[around] + bonus / 50
            at = np.argsort(-rank)[: min(_MOST_FREQUENCIES, np.isfinite(rank).sum())]
            at = np.union1d(at, summits)
            sizes = self.closed[n].directions(name, at)[1] / self.land.limits[n, name][at, None]
            where, orders = np.nonzero(sizes > np.exp(self.excess - near))
            kept = np.argsort(-sizes[where, orders] - (orders == 0))[: 40 + 2 * int(self.land.law.free.sum())]
            found.append(Watch(n, name, at[where[kept]], orders[kept]))
        return found

    def constraints(self, watches: list[Watch]) -> tuple[Real, Real]:
        """Their excesses, and the gradients of those over the free gains."""
        kinds, mvs, pvs = np.nonzero(self.land.law.free)
        values, slopes = [np.empty(0)], [np.empty((0, len(kinds)))]
        for watch in watches:
            value, before, after = self._factors(watch)
            values.append(value)
            slopes.append((before[:, mvs] * after[:, kinds, pvs]).real)
        return np.concatenate(values), np.concatenate(slopes)

    def pull(self, watches: list[Watch], prices: Real) -> Real:
        """The gradient of the cost plus the priced constraints, over every gain."""
        total, start = self.gradient.copy(), 0
        for watch in watches:
            own, start = prices[start : start + len(watch.orders)], start + len(watch.orders)
            if (paid := own > 0).any():
                _, before, after = self._factors(
                    Watch(*watch[:2], watch.frequencies[paid], watch.orders[paid])
                )
                total += np.einsum("ri,rkj->kij", before * own[paid, None], after).real
        return total

    def _factors(self, watch: Watch) -> tuple[Real, Complex, Complex]:
        """An excess changes by Re Σ before[mv] · after[kind][pv] · dgain[kind][mv][pv]."""
        closed, at, loops = self.closed[watch.case], watch.frequencies, self.land.cases[watch.case].loops
        left, sizes, right = closed.directions(watch.name, at)
        each = np.arange(len(at))
        size = sizes[each, watch.orders] + 1e-300
        before, after = np.zeros((2, len(at), len(self.gains[0])), complex)
        before[:, loops] = np.einsum(
            "ra,rai->ri", left[each, :, watch.orders].conj(), closed.lever(watch.name, at)
        )
        after[:, loops] = np.einsum("rjb,rb->rj", closed.sensitivity[at], right[each, watch.orders].conj())
        excess = np.log(size / self.land.limits[watch.case, watch.name][at])
        return excess, np.asarray(before / size[:, None], complex), after[:, None, :] * self.land.basis[at]

    def metric(self) -> Real:
        """How much the free gains change S, as a quadratic form: a first guess at the curvature."""
        kinds, mvs, pvs = np.nonzero(self.land.law.free)
        total = np.zeros((len(kinds),) * 2)
        for columns, rows, basis in zip(*self._metric_factors(), strict=True):
            effect = basis[kinds, pvs]
            total += (columns[mvs][:, mvs] * rows[pvs][:, pvs] * np.outer(effect.conj(), effect)).real
        return total

    def leverage(self) -> Real:
        """The root of that form's diagonal, for every gain."""
        columns, rows, basis = self._metric_factors()
        return np.asarray(np.sqrt(np.einsum("wii,wjj,wkj->kij", columns.real, rows.real, np.abs(basis) ** 2)))

    def _metric_factors(self) -> tuple[Complex, Complex, Complex]:
        closed, some = self.closed[0], slice(None, None, 4)
        load_gain, sensitivity = closed.load_gain[some], closed.sensitivity[some]
        # Relative to S itself where that is high, since the limits are on its logarithm.
        weights = np.gradient(np.log(self.land.omega[some])) / np.maximum(closed.height("ms")[some], 1) ** 2
        columns = load_gain.conj().mT @ load_gain * weights[:, None, None]
        return columns, sensitivity.conj() @ sensitivity.mT, self.land.basis[some]


def _answers_at_once(model: Feedback) -> bool:
    plant = model.plant
    poles = np.count_nonzero(plant.lags, axis=0) + plant.integrators
    return not model.period and bool(plant.gain[poles == np.count_nonzero(plant.leads, axis=0)].any())


def _part(matrices: Complex, case: Case) -> Complex:
    return matrices if case.is_whole else matrices[:, case.loops][:, :, case.loops]


def _summits(values: Real, above: float) -> NDArray[np.intp]:
    """Highest first."""
    top = values > above
    top[1:] &= values[1:] >= values[:-1]
    top[:-1] &= values[:-1] >= values[1:]
    at = np.flatnonzero(top)
    return at[np.argsort(-values[at])]
