"""From a stable start to gains that the verifier accepts. What it finds wrong is watched from then on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import GainBasis
from loopwright.design.tuning.optimal.matrix_stacks import heights, stacked, unstacked
from loopwright.design.tuning.optimal.problem import Case, TuningProblem
from loopwright.design.tuning.optimal.search import ROUGH, Search
from loopwright.design.tuning.optimal.sensitivities import Closed
from loopwright.design.tuning.optimal.sqp import Descent
from loopwright.design.tuning.optimal.starts import first_stable, starts
from loopwright.design.tuning.paired import drafted
from loopwright.design.verification.peaks import sensitivity_peaks
from loopwright.design.verification.stability import instability

FAIR_PRICE, HIGH_PRICE, ANY_PRICE = 3.0, 20.0, 500.0  # percent of cost, for one percent of excess
_NAMES = ("ms", "mt", "ks")
_FINEST, _COARSEST = 2e-5, 3e-4  # the last tolerance, for few gains and for many
_FEW_GAINS = 12
_MOST_CHECKS = 25
_MOST_SPARE = 2e-3


@dataclass(frozen=True, eq=False)
class Solution:
    """`peaks` are the verifier's, at their worst over the plants; ks is over the noise allowed."""

    law: GainBasis
    gains: Real
    cost: float  # its logarithm
    excess: float
    promise: Real  # what each term, [mv][pv], would buy at first
    peaks: dict[str, float]
    nearest: dict[str, float] | None = None  # the lowest peaks found, where these were traded for speed

    @property
    def merit(self) -> float:
        return self.cost + HIGH_PRICE * self.excess

    @property
    def rank(self) -> tuple[bool, float]:
        return self.excess > 0, self.merit


def sketched(problem: TuningProblem, law: GainBasis, gains: Real, price: float = HIGH_PRICE) -> Solution:
    """A quick look at where a start leads. With no cross terms, only the grid vouches for its stability."""
    found = Search(problem, law, price, ROUGH, guarded=law.cross_count > 0)(gains)
    return _solution(found, found.point.excess, {})


def cornered(problem: TuningProblem, law: GainBasis, gains: Real, price: float = HIGH_PRICE) -> Solution:
    """Quick searches, each with the corners of the errors that broke the last."""
    search, learnt = Search(problem, law, price, 3 * ROUGH, guarded=True), None
    for _ in range(_MOST_CHECKS):
        found = search(_stable_near(problem, law, gains), learnt)
        gains, learnt = found.point.gains, found.curvature
        if not _watch_more(problem, found.point):
            break
    return _solution(found, found.point.excess, {})


def solved(problem: TuningProblem, law: GainBasis, gains: Real, price: float = HIGH_PRICE) -> Solution:
    """Stable in every case, by the verifier. `excess` is 0 only if it finds the limits to hold."""
    tolerance = float(np.clip(_FINEST * (law.free.sum() / _FEW_GAINS) ** 2, _FINEST, _COARSEST))
    spare = 4 * tolerance  # for the grid, and for rounding the gains
    margins, limits = np.full(3, 1 - spare), np.array(list(problem.limits.values()))
    best: Solution | None = None
    learnt, missed = None, np.inf
    gains = cornered(problem, law, gains, price).gains if problem.errors else gains
    for _ in range(_MOST_CHECKS):
        search = Search(problem, law, price, tolerance, guarded=True, margins=margins)
        found = search(_stable_near(problem, law, gains), learnt)
        gains, learnt = found.point.gains, found.curvature
        if _watch_more(problem, found.point) or not problem.is_stable(law.written(gains)):
            continue
        peaks = _verified_peaks(problem, law, gains)
        ratios = np.maximum(np.divide(list(peaks.values()), limits), 1.0)
        best = _solution(found, float(np.log(ratios.max())), peaks)
        if not 0 < best.excess < 0.9 * missed or found.point.excesses[0].max() > 2e-3:
            return best
        # The verifier's grid found a little more. Aim lower, until that no longer helps.
        missed = best.excess if spare == _MOST_SPARE else np.inf
        margins = np.where(ratios > 1, margins * (1 - spare) / ratios, margins)
        spare = min(3 * spare, _MOST_SPARE)
    if best is None:
        raise Refusal(
            "the search found no gains that the verifier accepts; try another --method or --pairing"
        )
    return best


def _solution(found: Descent, excess: float, peaks: dict[str, float]) -> Solution:
    point = found.point
    leverage = point.leverage()
    promise = np.linalg.norm(found.pull / np.where(leverage > 0, leverage, np.inf), axis=0)
    return Solution(point.land.law, point.gains, point.cost, excess, promise, peaks)


def _stable_near(problem: TuningProblem, law: GainBasis, gains: Real) -> Real:
    """These gains if they are stable in every case; or else gentler ones."""
    gentler = [*(share * gains for share in (1, 0.7, 0.4, 0.15)), 0.2 * gains * np.eye(len(problem.paired))]
    for found in first_stable(problem, law, gentler):
        return found
    for found in starts(problem, law):
        return found
    raise NoStableStart


class NoStableStart(Refusal):
    """No gains were found that are stable in every case."""


def _watch_more(problem: TuningProblem, point: Evaluation) -> bool:
    """Add the corners of the errors that break these gains."""
    land, paired, before = point.land, problem.paired, len(problem.cases)
    terms = drafted(paired, land.law.written(point.gains)).terms
    scaled = partial(problem.scaled, omega=land.omega)
    for errors in problem.errors:
        excesses = {}
        for model in errors.suspects(unstacked(point.controller), scaled, problem.noise):
            if (case := Case(model, problem.everyone)) not in problem.cases:
                noise = problem.noise * problem.noise_room(model)
                closed = Closed(stacked(scaled(model))[:, :, None], point.whole.controller, noise)
                peaks = heights(closed.functions).max(axis=(1, 2))
                height = np.log((peaks / list(problem.limits.values())).max() + 1e-300)
                excesses[case] = np.inf if instability(model.retuned(terms, paired.pairing)) else height
        worst = sorted(excesses, key=lambda case: -excesses[case])[:3]
        problem.cases.extend(case for case in worst if excesses[case] > 1.05 * point.excess - 1e-3)
    return len(problem.cases) > before


def _verified_peaks(problem: TuningProblem, law: GainBasis, gains: Real) -> dict[str, float]:
    paired = problem.paired
    terms = drafted(paired, law.written(gains)).terms
    peaks = np.zeros(3)
    for model in (case.model for case in problem.cases if case.is_whole):
        noise = paired.mv_scales * problem.noise * problem.noise_room(model)
        peaks = np.maximum(
            peaks, sensitivity_peaks(model.retuned(terms, paired.pairing), paired.pv_scales, noise)
        )
    if not np.isfinite(problem.noise).any():
        peaks[2] = 0.0
    return dict(zip(_NAMES, peaks.tolist(), strict=True))
