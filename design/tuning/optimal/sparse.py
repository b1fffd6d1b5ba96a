"""Cross terms, added in the order of what they buy.

The trade-off between cross terms and IAE, by time simulation of the gains as they would be written.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.optimal.objective import load_names
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.optimal.solving import Solution, sketched, solved
from loopwright.design.tuning.optimal.starts import decoupled_start
from loopwright.design.tuning.paired import drafted
from loopwright.design.tuning.task import TradeOff
from loopwright.design.verification.step_responses import stable_responses

MOST_LOOPS_TO_FULL = 8
_WORTH = 0.1  # a term must save this share of one loop's part of the cost
_MOST_LOOPS_TRIED = 4


def full(problem: TuningProblem, start: Solution) -> Solution:
    law = replace(start.law, terms=np.ones_like(start.law.terms))
    sketches = [sketched(problem, law, gains) for gains in (start.gains, *decoupled_start(problem, law))]
    return _no_worse(problem, min(sketches, key=lambda each: each.merit), start)


def growth(problem: TuningProblem, solution: Solution, most: int | None) -> Iterator[Solution]:
    """From decentralized to full; for many loops, only to `most` cross terms, or two for each loop."""
    size = len(problem.paired)
    every = size * (size - 1)
    last = every if size <= MOST_LOOPS_TO_FULL else min(every, 2 * size if most is None else most)
    yield solution
    while (count := solution.law.cross_count) < last:
        step = 1 if size <= _MOST_LOOPS_TRIED else max(size // 4, count // 2)
        stop = min(count + step, most if most is not None and count < most else last, last)
        problem.tell(f"{stop} of {last} cross terms")
        solution = full(problem, solution) if stop == every else _grown(problem, solution, stop - count)
        yield solution


def best_buy(curve: list[Solution], most: int | None) -> Solution:
    allowed = [each for each in curve if most is None or each.law.cross_count <= most]
    price = _WORTH / len(curve[0].law.paired)
    return min(allowed, key=lambda each: (each.excess > 0, each.merit + price * each.law.cross_count))


def _grown(problem: TuningProblem, solution: Solution, count: int) -> Solution:
    """The gradient names the likeliest terms. On a small plant, the leading ones are each tried."""
    law = solution.law
    unused = np.flatnonzero(~law.terms)
    likeliest = unused[np.argsort(-solution.promise.ravel()[unused], kind="stable")]
    choices = (
        likeliest[: 3 if len(law.paired) < _MOST_LOOPS_TRIED else 2, None]
        if len(law.paired) <= _MOST_LOOPS_TRIED
        else likeliest[None, :count]
    )
    laws = []
    for chosen in choices:
        terms = law.terms.copy()
        terms.flat[chosen] = True
        laws.append(replace(law, terms=terms))
    if len(laws) == 1:
        return _no_worse(problem, replace(solution, law=laws[0]), solution)
    sketches = [sketched(problem, each, solution.gains) for each in laws]
    return _no_worse(problem, min(sketches, key=lambda each: each.merit), solution)


def _no_worse(problem: TuningProblem, sketch: Solution, before: Solution) -> Solution:
    """More terms can always do what fewer did."""
    kept = replace(before, law=sketch.law)
    try:
        return min(solved(problem, sketch.law, sketch.gains), kept, key=lambda each: each.rank)
    except Refusal:
        return kept


def trade_off(problem: TuningProblem, curve: Sequence[Solution], chosen: Solution) -> tuple[TradeOff, ...]:
    paired, rows = problem.paired, []
    before = np.eye(len(paired), dtype=bool)
    for each in curve:
        problem.tell("simulating")
        tuning = drafted(paired, each.law.written(each.gains))
        steps = (*paired.pvs, *load_names(paired))
        iae = stable_responses(paired.plant, tuning, paired.closed(tuning.terms), steps).iae.sum(axis=1)
        added = tuple((paired.pvs[pv], paired.mvs[mv]) for mv, pv in np.argwhere(each.law.terms & ~before))
        before = each.law.terms
        rows.append(
            TradeOff(
                each.law.cross_count,
                added,
                float(iae[: len(paired)].sum()),
                float(iae[len(paired) :].sum()),
                float(np.exp(each.cost - curve[0].cost)),
                each.peaks["ms"],
                each is chosen,
            )
        )
    return tuple(rows)
