"""Runs SQP in rounds, each on a new frequency grid, until the gains stop moving."""

from dataclasses import dataclass, replace

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import KI, GainBasis
from loopwright.design.tuning.optimal.grid import frequencies, refined
from loopwright.design.tuning.optimal.matrix_stacks import sigma_max
from loopwright.design.tuning.optimal.problem import Case, TuningProblem
from loopwright.design.tuning.optimal.sensitivities import MS
from loopwright.design.tuning.optimal.sqp import MAX_PHASE_SHIFT, SqpResult, minimise
from loopwright.design.tuning.optimal.starts import response_times

ROUGH = 1e-3
_MAX_ROUNDS, _MAX_BACKTRACKS, _MAX_ADDED = 7, 12, 4
_FRAGILE = np.log(2)  # the violation at which a subset of the loops becomes a case
_BACKTRACK_FRACTIONS = (0.6, 0.3, 0.1)  # how much of a failed round's move to keep


@dataclass(frozen=True, eq=False)
class Search:
    """With `verified`, the verifier checks each round, so a search from stable gains ends at stable gains."""

    problem: TuningProblem
    basis: GainBasis
    penalty: float
    tolerance: float
    verified: bool
    margins: Real | float = 1.0

    def __call__(self, gains: Real, warm_start: Real | None = None) -> SqpResult:
        rounds = backtracks = 0
        while rounds < _MAX_ROUNDS and backtracks < _MAX_BACKTRACKS:
            self.problem.progress("")
            floor = self._floor(gains)
            start = self._start(np.where(np.abs(gains) < floor, self.basis.signs * floor, gains))
            found = minimise(start, self.penalty, self.tolerance, floor, warm_start)
            if self.verified and not self._is_acceptable(found.point):
                found, backtracks = replace(found, point=self._backtrack(start, found.point)), backtracks + 1
            elif self._is_over(start, found):
                break
            else:
                rounds += 1
            gains, warm_start = found.point.gains, found.curvature
        return found

    def _start(self, gains: Real) -> Evaluation:
        start = self._on(frequencies(self.problem, self.basis, gains), gains)
        if self.tolerance < ROUGH and len(peak_indices := start.peak_indices()):
            return self._on(refined(start.omega, peak_indices), gains)
        return start

    def _on(self, omega: Real, gains: Real) -> Evaluation:
        """Evaluate the gains on a grid.

        A subset that is already too slow may be so by nature: it just must not worsen.
        """
        point = Evaluation(CostFunction(self.problem, self.basis, omega, self.margins), gains)
        for group, closed in zip(point.cost_function.groups[1:], point.closed[1:], strict=True):
            group.limits[MS, :, 0] = np.maximum(group.limits[MS, :, 0], sigma_max(closed.sensitivity[..., 0]))
        return point

    def _is_over(self, start: Evaluation, found: SqpResult) -> bool:
        gained = start.cost - found.point.cost + self.penalty * (start.violation - found.point.violation)
        if not found.converged:
            stalled = gained < min(0.01, 100 * self.tolerance)
            return stalled and found.point.phase_shift(start) <= MAX_PHASE_SHIFT
        if self.tolerance < ROUGH:
            return gained < 0.01
        return gained < 0.3 or not (self.basis.cross_count or found.point.violation > ROUGH)

    def _is_acceptable(self, point: Evaluation) -> bool:
        """Whether the gains are safely stable. A subset that is unstable, or nearly so, becomes a case."""
        cases = self.problem.cases
        unstable = self.problem.unstable_case(self.basis.to_terms(point.gains))
        fragile = self._fragile(point)
        cases.extend(case for case in dict.fromkeys([unstable, *fragile]) if case and case not in cases)
        return not (unstable or fragile)

    def _fragile(self, point: Evaluation) -> list[Case]:
        if not (subsets := self.problem.unconstrained_subsets()):
            return []
        probe = Evaluation(CostFunction(self.problem, self.basis, point.omega, subsets=subsets), point.gains)
        cases = [case for group in probe.cost_function.groups[1:] for case in group.cases]
        violations = np.concatenate([each[MS].max(axis=1) for each in probe.violations[1:]])
        return [cases[n] for n in np.argsort(-violations)[:_MAX_ADDED] if violations[n] > _FRAGILE]

    def _backtrack(self, start: Evaluation, failed: Evaluation) -> Evaluation:
        """Return a point between stable gains and unstable ones, well short of the stability boundary."""
        start = self._on(start.omega, start.gains)
        for share in _BACKTRACK_FRACTIONS:
            between = Evaluation(start.cost_function, start.gains + share * (failed.gains - start.gains))
            near = between.phase_shift(start) < MAX_PHASE_SHIFT
            if near and between.violation < start.violation + 0.5 and self._is_acceptable(between):
                return between
        return start

    def _floor(self, gains: Real) -> Real:
        """Return the smallest gains: each loop keeps a little ki, and a little kp so that ti is finite."""
        paired, times = self.problem.paired, response_times(self.problem.paired)
        gain = np.abs(np.diag(paired.matrix.gain)) * paired.mv_scales / paired.pv_scales
        gain *= np.where(np.diag(paired.matrix.integrators) > 0, times / 100, 1)
        ki = np.abs(np.diag(gains[KI]))
        least = 0.02 * np.minimum(times * ki, 1 / gain), np.minimum(ki, 1e-6 / (gain * times)), 0 * ki
        return np.stack([np.diag(each) for each in least])
