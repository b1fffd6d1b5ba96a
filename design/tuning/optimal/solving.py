"""Optimises from a stable start until the verifier accepts the gains. Each failure becomes a constraint."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import GainBasis
from loopwright.design.tuning.optimal.matrix_stacks import sigma_max, stacked, unstacked
from loopwright.design.tuning.optimal.problem import Case, TuningProblem
from loopwright.design.tuning.optimal.search import ROUGH, Search
from loopwright.design.tuning.optimal.sensitivities import Sensitivities
from loopwright.design.tuning.optimal.sqp import SqpResult
from loopwright.design.tuning.optimal.starts import first_stable, starts
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.sensitivity import sensitivity_peaks

LOW_PENALTY, HIGH_PENALTY, MAX_PENALTY = 3.0, 20.0, 500.0  # percent of cost, per percent of violation
_FINEST, _COARSEST = 2e-5, 3e-4  # the last tolerance, for few gains and for many
_FEW_GAINS = 12
_MAX_CHECKS = 25
_MAX_SPARE = 2e-3


@dataclass(frozen=True, eq=False)
class Solution:
    """Optimised gains. `peaks` are the verifier's, worst over the plants; Ks is a ratio to its limit."""

    basis: GainBasis
    gains: Real
    cost: float  # its logarithm
    violation: float
    benefit: Real  # the first-order saving from freeing each term, [mv][pv]
    peaks: dict[str, float]
    nearest: dict[str, float] | None = None  # the lowest peaks found, where these were traded for speed

    @property
    def merit(self) -> float:
        return self.cost + HIGH_PENALTY * self.violation

    @property
    def rank(self) -> tuple[bool, float]:
        return self.violation > 0, self.merit


def solve_roughly(problem: TuningProblem, basis: GainBasis, gains: Real) -> Solution:
    """Find quickly where a start leads. With no cross terms, stability is checked only on the grid."""
    found = Search(problem, basis, HIGH_PENALTY, ROUGH, verified=basis.cross_count > 0)(gains)
    return _solution(found, found.point.violation, {})


def solve_over_corners(
    problem: TuningProblem, basis: GainBasis, gains: Real, penalty: float = HIGH_PENALTY
) -> Solution:
    """Repeat quick searches, each time adding the corners of the model errors that broke the limits."""
    search, warm_start = Search(problem, basis, penalty, 3 * ROUGH, verified=True), None
    for _ in range(_MAX_CHECKS):
        found = search(_stable_near(problem, basis, gains), warm_start)
        gains, warm_start = found.point.gains, found.curvature
        if not _add_worst_corners(problem, found.point):
            break
    return _solution(found, found.point.violation, {})


def solve(problem: TuningProblem, basis: GainBasis, gains: Real, penalty: float = HIGH_PENALTY) -> Solution:
    """Return gains that are verified stable in every case. `violation` is 0 only if the limits hold too."""
    tolerance = float(np.clip(_FINEST * (basis.free.sum() / _FEW_GAINS) ** 2, _FINEST, _COARSEST))
    spare = 4 * tolerance  # for the grid, and for rounding the gains
    margins, limits = np.full(3, 1 - spare), np.array(list(problem.limits.values()))
    best: Solution | None = None
    warm_start, missed = None, np.inf
    gains = solve_over_corners(problem, basis, gains, penalty).gains if problem.errors else gains
    for _ in range(_MAX_CHECKS):
        search = Search(problem, basis, penalty, tolerance, verified=True, margins=margins)
        found = search(_stable_near(problem, basis, gains), warm_start)
        gains, warm_start = found.point.gains, found.curvature
        if _add_worst_corners(problem, found.point) or not problem.is_stable(basis.to_terms(gains)):
            continue
        peaks = _verified_peaks(problem, basis, gains)
        ratios = np.maximum(np.divide(list(peaks.values()), limits), 1.0)
        best = _solution(found, float(np.log(ratios.max())), peaks)
        if not 0 < best.violation < 0.9 * missed or found.point.violations[0].max() > 2e-3:
            return best
        # The verifier's grid found a little more. Aim lower, until that no longer helps.
        missed = best.violation if spare == _MAX_SPARE else np.inf
        margins = np.where(ratios > 1, margins * (1 - spare) / ratios, margins)
        spare = min(3 * spare, _MAX_SPARE)
    if best is None:
        raise Refusal("no gains were found that pass verification; try another --method or --pairing")
    return best


def _solution(found: SqpResult, violation: float, peaks: dict[str, float]) -> Solution:
    point = found.point
    effects = point.gain_effects()
    benefit = np.linalg.norm(found.lagrangian_gradient / np.where(effects > 0, effects, np.inf), axis=0)
    return Solution(point.basis, point.gains, point.cost, violation, benefit, peaks)


def _stable_near(problem: TuningProblem, basis: GainBasis, gains: Real) -> Real:
    """Return these gains if they are stable in every case, or else lower ones that are."""
    reduced = [*(share * gains for share in (1, 0.7, 0.4, 0.15)), 0.2 * gains * np.eye(len(problem.paired))]
    for found in first_stable(problem, basis, reduced):
        return found
    for found in starts(problem, basis):
        return found
    raise NoStableStart


class NoStableStart(Refusal):
    """No gains were found that are stable in every case."""


def _add_worst_corners(problem: TuningProblem, point: Evaluation) -> bool:
    """Add the corners of the model errors at which these gains break the limits. Return whether any did."""
    paired, before = problem.paired, len(problem.cases)
    terms = paired.tuning(point.basis.to_terms(point.gains)).terms
    scaled = partial(problem.scaled, omega=point.omega)
    for errors in problem.errors:
        violations = {}
        for model in errors.worst_corners(unstacked(point.controller), scaled, problem.noise):
            if (case := Case(model, problem.all_loops)) not in problem.cases:
                noise = problem.noise * problem.noise_factor(model)
                closed = Sensitivities(stacked(scaled(model))[:, :, None], point.all_auto.controller, noise)
                peaks = sigma_max(closed.functions).max(axis=(1, 2))
                height = np.log((peaks / list(problem.limits.values())).max() + 1e-300)
                violations[case] = np.inf if instability(model.retuned(terms, paired.pairing)) else height
        worst = sorted(violations, key=lambda case: -violations[case])[:3]
        problem.cases.extend(case for case in worst if violations[case] > 1.05 * point.violation - 1e-3)
    return len(problem.cases) > before


def _verified_peaks(problem: TuningProblem, basis: GainBasis, gains: Real) -> dict[str, float]:
    paired = problem.paired
    terms = paired.tuning(basis.to_terms(gains)).terms
    peaks = np.zeros(3)
    for model in problem.all_models:
        noise = paired.mv_scales * problem.noise * problem.noise_factor(model)
        loops = model.retuned(terms, paired.pairing)
        peaks = np.maximum(peaks, sensitivity_peaks(loops, paired.pv_scales, noise))
    if not np.isfinite(problem.noise).any():
        peaks[2] = 0.0
    return dict(zip(problem.limits, peaks.tolist(), strict=True))
