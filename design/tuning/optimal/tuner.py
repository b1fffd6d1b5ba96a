"""The whole design: the pairing, the form, the structure, and what to do where the limits cannot be met.

The gains with the least cost, within limits on the peaks. See docs/optimal.md.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.optimal import messages, sparse
from loopwright.design.tuning.optimal.gain_basis import KI, KP, GainBasis
from loopwright.design.tuning.optimal.problem import TuningProblem, Voice, posed
from loopwright.design.tuning.optimal.solving import (
    ANY_PRICE,
    FAIR_PRICE,
    NoStableStart,
    Solution,
    cornered,
    sketched,
    solved,
)
from loopwright.design.tuning.optimal.sparse import trade_off
from loopwright.design.tuning.optimal.starts import response_times, starts
from loopwright.design.tuning.paired import Paired
from loopwright.design.tuning.task import Method, Proposal, Task

_CLEAR_WIN = 0.02  # what a runner-up pairing must save
_HOPELESS = 0.4  # a runner-up this far behind gets no second start
_ALIKE = 0.006  # two costs this close are taken for one optimum
_GIVING_WAY = (1.3, 10.0)  # how far default limits yield to stated ones
_RUNAWAY = 1e4  # a loop this many times faster than its own lags has no optimum


def tune(task: Task) -> Proposal:
    voice = Voice(task.progress)
    problem, sketch, notes, warnings = _best_pairing(task, voice)
    voice("decentralized")
    try:
        solution = solved(problem, sketch.law, sketch.gains)
        curve = []
        if task.structure == "sparse":
            curve = list(sparse.growth(problem, solution, task.max_cross))
            solution = sparse.best_buy(curve, task.max_cross)
        elif task.structure == "full":
            voice("full")
            solution = sparse.full(problem, solution)
        chosen = _within_limits(task, problem, solution) if solution.excess else solution
    except NoStableStart:
        raise Refusal(messages.no_start(task, problem)) from None
    _refuse_runaway(problem, chosen)
    return Proposal(
        chosen.law.written(chosen.gains),
        (*messages.notes(task, problem, chosen), *notes),
        paired=problem.paired,
        warnings=(*warnings, *messages.warnings(task, problem, chosen)),
        trade_off=trade_off(problem, [chosen if each is solution else each for each in curve], chosen),
    )


class _Choice(NamedTuple):
    problem: TuningProblem
    sketch: Solution
    notes: list[str]
    warnings: list[str]


def _best_pairing(task: Task, voice: Voice) -> _Choice:
    """Close rivals are always tuned; the others only while nothing meets the limits."""
    found: list[tuple[TuningProblem, Solution]] = []
    first, to_beat = posed(task, task.paired, voice), np.inf
    for number, (paired, close) in enumerate(((task.paired, True), *task.rivals), 1):
        if found and not (_comparable(paired, found[0][0].paired) and (close or found[0][1].excess > 0.01)):
            continue
        voice(f"pairing {number}")
        problem = first if number == 1 else posed(task, paired, voice)
        if sketches := list(_sketches(problem, to_beat)):
            # A tie goes to the first start, whose fast loops are fast though they add little to the cost.
            least = min(each.merit for each in sketches)
            sketch = next(each for each in sketches if each.merit <= least + _ALIKE)
            with suppress(NoStableStart):
                found.append((problem, _as_asked(task, problem, sketch)))
                to_beat = min(to_beat, sketch.merit)
    if not found:
        raise Refusal(messages.no_start(task, first))
    leader = found[0][1]
    problem, best = min(found, key=lambda each: each[1].merit + _CLEAR_WIN * (each[1] is not leader))
    notes = [messages.pairings([each for _, each in found], best)] if len(found) > 1 else []
    warnings = [] if problem is first else [messages.passed_over(first, was_tuned=found[0][0] is first)]
    return _Choice(problem, best, notes, warnings)


def _as_asked(task: Task, problem: TuningProblem, sketch: Solution) -> Solution:
    """Derivatives and errors can each favour another pairing."""
    if task.form == "pid":
        sketch = sketched(problem, _with_derivatives(task, sketch), sketch.gains)
    return cornered(problem, sketch.law, sketch.gains) if problem.errors else sketch


def _comparable(first: Paired, second: Paired) -> bool:
    return set(first.pvs) == set(second.pvs)


def _sketches(problem: TuningProblem, to_beat: float) -> Iterator[Solution]:
    """From one start after another, until two meet within the limits."""
    law = GainBasis(problem.paired, np.eye(len(problem.paired), dtype=bool))
    least = np.inf
    for gains in starts(problem, law):
        yield (sketch := sketched(problem, law, gains))
        if sketch.excess < 2e-3 and abs(sketch.cost - least) < _ALIKE:
            return
        if sketch.cost > to_beat + _HOPELESS:
            return
        least = min(least, sketch.cost if sketch.excess < 2e-3 else np.inf)


def _with_derivatives(task: Task, sketch: Solution) -> GainBasis:
    """A derivative's filter is a tenth of the time in which its loop responds under PI."""
    paired = sketch.law.paired
    if task.derivative_filter is not None:
        return replace(sketch.law, filters=np.full(len(paired), task.derivative_filter, float))
    s = 1j * paired.omega[:, None]
    plant = np.diagonal(paired.response, axis1=1, axis2=2) * paired.mv_scales / paired.pv_scales
    gain = np.abs(plant * (np.diag(sketch.gains[KP]) + np.diag(sketch.gains[KI]) / s))
    crossover = np.where(gain >= 1, s.imag, s.imag[0]).max(axis=0)
    return replace(sketch.law, filters=0.1 * np.minimum(1 / crossover, 3 * response_times(paired)))


def _within_limits(task: Task, problem: TuningProblem, solution: Solution) -> Solution:
    """Try harder. Then a default limit gives way, with a warning; a stated one never does."""
    problem.tell("the limits are hard to meet")
    nearest = solved(problem, solution.law, solution.gains, ANY_PRICE)
    if not nearest.excess:
        return nearest
    limits = task.limits
    if not any(limit and limit < np.inf for limit in vars(limits).values()):
        return replace(solved(problem, solution.law, solution.gains, FAIR_PRICE), nearest=nearest.peaks)
    for factor in () if all(vars(limits).values()) else _GIVING_WAY:
        yielding = replace(
            problem,
            ms=limits.ms or problem.ms * factor,
            mt=limits.mt or problem.mt * factor,
            noise=problem.noise * (1 if limits.ks else factor),
        )
        nearest = solved(yielding, solution.law, solution.gains, ANY_PRICE)
        if not nearest.excess:
            return replace(
                nearest, peaks=nearest.peaks | {"ks": nearest.peaks["ks"] * (1 if limits.ks else factor)}
            )
    raise Refusal(messages.out_of_reach(task, problem, nearest))


def _refuse_runaway(problem: TuningProblem, solution: Solution) -> None:
    paired = problem.paired
    if np.isfinite(problem.noise).any() or paired.period:
        return
    s = 1j * _RUNAWAY / min(paired.matrix.time_constants.min(initial=np.inf), *response_times(paired))
    controller, plant = paired.closed(solution.law.written(solution.gains))(np.array([s]))
    if np.abs(np.diag((plant @ controller)[0])).max() > 1:
        raise Refusal(
            "with no dead time and no noise limit, higher gains are always better; give --max-ks or --period"
        )


METHOD = Method(
    tune,
    knob=None,
    structures=("decentralized", "sparse", "full"),
    settings=(
        "objective",
        "max_cross",
        "waive_integrity",
        "also",
        "gain_error",
        "lag_error",
        "delay_error",
        "alike",
    ),
)
