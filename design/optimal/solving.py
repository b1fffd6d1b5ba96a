"""From a stable start to gains that the verifier accepts. What it finds wrong is watched from then on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from loopwright.config import Refusal
from loopwright.design.drafting import drafted
from loopwright.design.integrity import MOST_LOOPS_EXHAUSTED, integrity
from loopwright.design.matrices import Real
from loopwright.design.optimal.closed import Closed
from loopwright.design.optimal.descent import Descent, descend
from loopwright.design.optimal.grid import frequencies, sharpened
from loopwright.design.optimal.landscape import Landscape, Point
from loopwright.design.optimal.law import KI, Law, response
from loopwright.design.optimal.problem import Case, Problem
from loopwright.design.optimal.starts import first_stable, response_times, starts
from loopwright.design.peaks import sensitivity_peaks
from loopwright.design.stability import instability

FAIR_PRICE, HIGH_PRICE, ANY_PRICE = 3.0, 20.0, 500.0  # percent of cost, for one percent of excess
_NAMES = ("ms", "mt", "ks")
_MARGIN = 1 - 6e-5  # for the grid, and for rounding the gains
_ROUGH, _FINE = 1e-3, 2e-5
_MOST_GRIDS, _MOST_CHECKS = 6, 25


@dataclass(frozen=True, eq=False)
class Solution:
    """`peaks` are the verifier's, at their worst over the plants; ks is over the noise allowed."""

    law: Law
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


def sketched(problem: Problem, law: Law, gains: Real, price: float = HIGH_PRICE) -> Solution:
    """A quick look at where a start leads. It is stable only as far as the grid can tell."""
    found = _descended(problem, law, gains, price, dict.fromkeys(_NAMES, 1.0), _ROUGH)
    return _solution(found, found.point.excess, {})


def solved(problem: Problem, law: Law, gains: Real, price: float = HIGH_PRICE) -> Solution:
    """Stable in every case, by the verifier. `excess` is 0 only if it finds the limits to hold."""
    margins = dict.fromkeys(_NAMES, _MARGIN)
    limits = problem.limits
    tolerance = _FINE if len(problem.paired) <= 8 else 10 * _FINE
    best: Solution | None = None
    misled = False  # by the grid, into gains that are unstable
    for _ in range(_MOST_CHECKS):
        gains = _stable_near(problem, law, gains)
        found = _descended(problem, law, gains, price, margins, tolerance)
        gains, elastic = found.point.gains, found.point.excess > 2e-3
        if _watch_more(problem, found.point):
            continue
        if not problem.is_stable(law.written(gains)):
            if misled:
                break
            misled = True
            continue
        peaks = _verified_peaks(problem, law, gains)
        excess = max(0.0, *(float(np.log(peaks[name] / limits[name] + 1e-300)) for name in _NAMES))
        best = _solution(found, excess, peaks)
        if not excess or elastic:
            return best
        for name in _NAMES:
            margins[name] *= min(1.0, _MARGIN * limits[name] / (peaks[name] + 1e-300))
    if best is None:
        raise Refusal(
            "the search found no gains that the verifier accepts; try another --method or --pairing"
        )
    return best


def _descended(
    problem: Problem, law: Law, gains: Real, price: float, margins: dict[str, float], tolerance: float
) -> Descent:
    """On a new grid, for as long as the gains keep moving."""
    for _ in range(_MOST_GRIDS):
        problem.tell("")
        floor = _floor(problem, gains)
        gains = np.where(np.abs(gains) < floor, law.signs * floor, gains)
        start = Point(Landscape(problem, law, frequencies(problem, law, gains), margins), gains)
        if tolerance < _ROUGH:
            start = Point(
                Landscape(problem, law, sharpened(start.land.omega, start.summits()), margins), gains
            )
        found = descend(start, price, tolerance, floor)
        gains = found.point.gains
        gained = start.cost - found.point.cost + price * (start.excess - found.point.excess)
        if gained < (0.3 if tolerance >= _ROUGH else 0.01) and (found.finished or gained < 100 * tolerance):
            break
    return found


def _floor(problem: Problem, gains: Real) -> Real:
    """Every loop keeps a little ki, whatever the objective; and a little kp, so that it has a finite ti."""
    paired, times = problem.paired, response_times(problem.paired)
    gain = np.abs(np.diag(paired.matrix.gain)) * paired.mv_scales / paired.pv_scales
    gain *= np.where(np.diag(paired.matrix.integrators) > 0, times / 100, 1)
    ki = np.abs(np.diag(gains[KI]))
    least = 0.02 * np.minimum(times * ki, 1 / gain), np.minimum(ki, 1e-6 / (gain * times)), 0 * ki
    return np.stack([np.diag(each) for each in least])


def _solution(found: Descent, excess: float, peaks: dict[str, float]) -> Solution:
    point = found.point
    leverage = point.leverage()
    promise = np.linalg.norm(found.pull / np.where(leverage > 0, leverage, np.inf), axis=0)
    return Solution(point.land.law, point.gains, point.cost, excess, promise, peaks)


def _stable_near(problem: Problem, law: Law, gains: Real) -> Real:
    """These gains if they are stable in every case; or else gentler ones."""
    paired_only = gains * np.eye(len(problem.paired))
    gentler = (
        share * (paired_only + cross * (gains - paired_only))
        for share, cross in ((1, 1), (0.7, 1), (0.7, 0.7), (0.4, 0.4), (0.2, 0))
    )
    for found in first_stable(problem, law, gentler):
        return found
    for found in starts(problem, law):
        return found
    raise NoStableStart


class NoStableStart(Refusal):
    """No gains were found that are stable in every case."""


def _watch_more(problem: Problem, point: Point) -> bool:
    """Add the cases that break these gains: loops in manual, and corners of the errors."""
    land, paired, before = point.land, problem.paired, len(problem.cases)
    terms = drafted(paired, land.law.written(point.gains)).terms
    controller = response(land.basis, point.gains)
    scaled = partial(problem.scaled, omega=land.omega)
    for errors in problem.errors:
        heights = {}
        for model in errors.suspects(controller, scaled, problem.noise):
            if (case := Case(model, problem.everyone)) not in problem.cases:
                closed = Closed(scaled(model), controller, problem.noise)
                height = np.log(
                    max(closed.height(name).max() / limit for name, limit in problem.limits.items()) + 1e-300
                )
                heights[case] = np.inf if instability(model.retuned(terms, paired.pairing)) else height
        worst = sorted(heights, key=lambda case: -heights[case])[:3]
        problem.cases.extend(case for case in worst if heights[case] > 1.05 * point.excess - 1e-3)
    for model in problem.models if problem.keeps_integrity and len(problem.cases) == before else ():
        if manual := integrity(model.retuned(terms, paired.pairing), MOST_LOOPS_EXHAUSTED).fails_in_manual:
            case = Case(model, tuple(n for n, pv in enumerate(paired.pvs) if pv not in manual))
            problem.cases.extend([case] if case not in problem.cases else [])
    return len(problem.cases) > before


def _verified_peaks(problem: Problem, law: Law, gains: Real) -> dict[str, float]:
    paired = problem.paired
    terms = drafted(paired, law.written(gains)).terms
    closed = [case.model.retuned(terms, paired.pairing) for case in problem.cases if case.is_whole]
    peaks = np.max(
        [sensitivity_peaks(each, paired.pv_scales, paired.mv_scales * problem.noise) for each in closed],
        axis=0,
    )
    if not np.isfinite(problem.noise).any():
        peaks[2] = 0.0
    return dict(zip(_NAMES, peaks.tolist(), strict=True))
