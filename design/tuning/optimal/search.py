"""Descents on one grid after another, for as long as the gains keep moving."""

from dataclasses import dataclass, replace

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import KI, GainBasis
from loopwright.design.tuning.optimal.grid import frequencies, sharpened
from loopwright.design.tuning.optimal.matrix_stacks import heights
from loopwright.design.tuning.optimal.problem import Case, TuningProblem
from loopwright.design.tuning.optimal.sensitivities import MS
from loopwright.design.tuning.optimal.sqp import OUTGROWN, Descent, descend
from loopwright.design.tuning.optimal.starts import response_times

ROUGH = 1e-3
_MOST_ROUNDS, _MOST_RETREATS, _MOST_ADDED = 7, 12, 4
_FRAGILE = np.log(2)  # a subset's excess
_RETREATS = (0.6, 0.3, 0.1)  # the share of a failed round's way that is kept


@dataclass(frozen=True, eq=False)
class Search:
    """A `guarded` one asks the verifier after each round, so from stable gains it ends at stable gains."""

    problem: TuningProblem
    law: GainBasis
    price: float
    tolerance: float
    guarded: bool
    margins: Real | float = 1.0

    def __call__(self, gains: Real, learnt: Real | None = None) -> Descent:
        rounds = retreats = 0
        while rounds < _MOST_ROUNDS and retreats < _MOST_RETREATS:
            self.problem.tell("")
            floor = self._floor(gains)
            start = self._start(np.where(np.abs(gains) < floor, self.law.signs * floor, gains))
            found = descend(start, self.price, self.tolerance, floor, learnt)
            if self.guarded and not self._holds(found.point):
                found, retreats = replace(found, point=self._retreat(start, found.point)), retreats + 1
            elif self._is_over(start, found):
                break
            else:
                rounds += 1
            gains, learnt = found.point.gains, found.curvature
        return found

    def _start(self, gains: Real) -> Evaluation:
        start = self._on(frequencies(self.problem, self.law, gains), gains)
        if self.tolerance < ROUGH and len(summits := start.summits()):
            return self._on(sharpened(start.land.omega, summits), gains)
        return start

    def _on(self, omega: Real, gains: Real) -> Evaluation:
        """A subset that is already too slow may be so by nature, and only must not get slower."""
        point = Evaluation(CostFunction(self.problem, self.law, omega, self.margins), gains)
        for bank, closed in zip(point.land.banks[1:], point.closed[1:], strict=True):
            bank.limits[MS, :, 0] = np.maximum(bank.limits[MS, :, 0], heights(closed.sensitivity[..., 0]))
        return point

    def _is_over(self, start: Evaluation, found: Descent) -> bool:
        gained = start.cost - found.point.cost + self.price * (start.excess - found.point.excess)
        if not found.finished:
            return gained < min(0.01, 100 * self.tolerance) and found.point.strain(start) <= OUTGROWN
        if self.tolerance < ROUGH:
            return gained < 0.01
        return gained < 0.3 or not (self.law.cross_count or found.point.excess > ROUGH)

    def _holds(self, point: Evaluation) -> bool:
        """A subset of the loops that proves unstable, or nearly so, is watched from then on."""
        cases = self.problem.cases
        unstable = self.problem.unstable_case(self.law.written(point.gains))
        fragile = self._fragile(point)
        cases.extend(case for case in dict.fromkeys([unstable, *fragile]) if case and case not in cases)
        return not (unstable or fragile)

    def _fragile(self, point: Evaluation) -> list[Case]:
        if not (unwatched := self.problem.unwatched_subsets()):
            return []
        probe = Evaluation(
            CostFunction(self.problem, self.law, point.land.omega, subsets=unwatched), point.gains
        )
        cases = [case for bank in probe.land.banks[1:] for case in bank.cases]
        excesses = np.concatenate([each[MS].max(axis=1) for each in probe.excesses[1:]])
        return [cases[n] for n in np.argsort(-excesses)[:_MOST_ADDED] if excesses[n] > _FRAGILE]

    def _retreat(self, start: Evaluation, failed: Evaluation) -> Evaluation:
        """Part of the way from stable gains to unstable ones, well short of the boundary."""
        start = self._on(start.land.omega, start.gains)
        for share in _RETREATS:
            between = Evaluation(start.land, start.gains + share * (failed.gains - start.gains))
            calm = between.strain(start) < OUTGROWN and between.excess < start.excess + 0.5
            if calm and self._holds(between):
                return between
        return start

    def _floor(self, gains: Real) -> Real:
        """Every loop keeps a little ki, whatever the objective; and a little kp, for a finite ti."""
        paired, times = self.problem.paired, response_times(self.problem.paired)
        gain = np.abs(np.diag(paired.matrix.gain)) * paired.mv_scales / paired.pv_scales
        gain *= np.where(np.diag(paired.matrix.integrators) > 0, times / 100, 1)
        ki = np.abs(np.diag(gains[KI]))
        least = 0.02 * np.minimum(times * ki, 1 / gain), np.minimum(ki, 1e-6 / (gain * times)), 0 * ki
        return np.stack([np.diag(each) for each in least])
