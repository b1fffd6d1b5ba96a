"""Sparse and full structures: adds cross terms, the most useful first, and tabulates what they save."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.method_interface import TradeOff
from loopwright.design.tuning.optimal.objective import load_names
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.optimal.solving import Solution, solve, solve_roughly
from loopwright.design.tuning.optimal.starts import decoupled_start
from loopwright.design.verification.step_responses import stable_responses

MAX_LOOPS_TO_FULL = 8
_MIN_SAVING = 0.1  # a term must save this share of one loop's part of the cost
_MAX_LOOPS_TRIED = 4


def full(problem: TuningProblem, start: Solution) -> Solution:
    basis = replace(start.basis, terms=np.ones_like(start.basis.terms))
    starts = (start.gains, *decoupled_start(problem, basis))
    candidates = [solve_roughly(problem, basis, gains) for gains in starts]
    return _no_worse(problem, min(candidates, key=lambda each: each.merit), start)


def add_cross_terms(problem: TuningProblem, solution: Solution, most: int | None) -> Iterator[Solution]:
    """Yield solutions from decentralized to full; for many loops, only up to `most` terms, or 2 a loop."""
    size = len(problem.paired)
    every = size * (size - 1)
    last = every if size <= MAX_LOOPS_TO_FULL else min(every, 2 * size if most is None else most)
    yield solution
    while (count := solution.basis.cross_count) < last:
        step = 1 if size <= _MAX_LOOPS_TRIED else max(size // 4, count // 2)
        stop = min(count + step, most if most is not None and count < most else last, last)
        problem.progress(f"{stop} of {last} cross terms")
        solution = full(problem, solution) if stop == every else _extended(problem, solution, stop - count)
        yield solution


def best_trade_off(curve: list[Solution], most: int | None) -> Solution:
    allowed = [each for each in curve if most is None or each.basis.cross_count <= most]
    penalty = _MIN_SAVING / len(curve[0].basis.paired)
    return min(allowed, key=lambda each: (each.violation > 0, each.merit + penalty * each.basis.cross_count))


def _extended(problem: TuningProblem, solution: Solution, count: int) -> Solution:
    """Add the `count` terms that the gradient favours. On a small plant, try each of the leading ones."""
    basis = solution.basis
    unused = np.flatnonzero(~basis.terms)
    likeliest = unused[np.argsort(-solution.benefit.ravel()[unused], kind="stable")]
    choices = likeliest[None, :count]
    if len(basis.paired) <= _MAX_LOOPS_TRIED:
        choices = likeliest[: 3 if len(basis.paired) < _MAX_LOOPS_TRIED else 2, None]
    bases = []
    for chosen in choices:
        terms = basis.terms.copy()
        terms.flat[chosen] = True
        bases.append(replace(basis, terms=terms))
    if len(bases) == 1:
        return _no_worse(problem, replace(solution, basis=bases[0]), solution)
    candidates = [solve_roughly(problem, each, solution.gains) for each in bases]
    return _no_worse(problem, min(candidates, key=lambda each: each.merit), solution)


def _no_worse(problem: TuningProblem, rough: Solution, before: Solution) -> Solution:
    """Solve with more terms, but keep the gains from `before` if that turns out worse."""
    kept = replace(before, basis=rough.basis)
    try:
        return min(solve(problem, rough.basis, rough.gains), kept, key=lambda each: each.rank)
    except Refusal:
        return kept


def trade_off(problem: TuningProblem, curve: Sequence[Solution], chosen: Solution) -> tuple[TradeOff, ...]:
    """Return the table of IAE against cross terms, by simulating the gains as they would be written."""
    paired, rows = problem.paired, []
    before = np.eye(len(paired), dtype=bool)
    for each in curve:
        problem.progress("simulating")
        tuning = paired.tuning(each.basis.to_terms(each.gains))
        steps = (*paired.pvs, *load_names(paired))
        iae = stable_responses(paired.plant, tuning, paired.closed(tuning.terms), steps).iae.sum(axis=1)
        added = tuple((paired.pvs[pv], paired.mvs[mv]) for mv, pv in np.argwhere(each.basis.terms & ~before))
        before = each.basis.terms
        setpoint, load = (float(part.sum()) for part in np.split(iae, [len(paired)]))
        cost, ms = float(np.exp(each.cost - curve[0].cost)), each.peaks["ms"]
        rows.append(TradeOff(each.basis.cross_count, added, setpoint, load, cost, ms, each is chosen))
    return tuple(rows)
