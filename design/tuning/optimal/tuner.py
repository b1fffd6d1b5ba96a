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
from loopwright.design.tuning.optimal.problem import ProgressReporter, TuningProblem, set_up_problem
from loopwright.design.tuning.optimal.solving import (
    LOW_PENALTY,
    MAX_PENALTY,
    NoStableStart,
    Solution,
    solve,
    solve_over_corners,
    solve_roughly,
)
from loopwright.design.tuning.optimal.sparse import trade_off
from loopwright.design.tuning.optimal.starts import response_times, starts
from loopwright.design.tuning.paired import PairedPlant
from loopwright.design.tuning.task import Method, Proposal, Task

_MIN_SAVING = 0.02  # what a runner-up pairing must save
_FAR_BEHIND = 0.4  # a runner-up this far behind gets no second start
_SAME_COST = 0.006  # two costs this close are taken for one optimum
_RELAXATIONS = (1.3, 10.0)  # how far default limits yield to stated ones
_UNBOUNDED = 1e4  # a loop this many times faster than its own lags has no optimum


def tune(task: Task) -> Proposal:
    progress = ProgressReporter(task.progress)
    problem, rough, notes, warnings = _best_pairing(task, progress)
    progress("decentralized")
    try:
        solution = solve(problem, rough.basis, rough.gains)
        curve = []
        if task.structure == "sparse":
            curve = list(sparse.add_cross_terms(problem, solution, task.max_cross))
            solution = sparse.best_trade_off(curve, task.max_cross)
        elif task.structure == "full":
            progress("full")
            solution = sparse.full(problem, solution)
        chosen = _within_limits(task, problem, solution) if solution.violation else solution
    except NoStableStart:
        raise Refusal(messages.no_stable_gains(task, problem)) from None
    _refuse_unbounded_gains(problem, chosen)
    return Proposal(
        chosen.basis.to_terms(chosen.gains),
        (*messages.notes(task, problem, chosen), *notes),
        paired=problem.paired,
        warnings=(*warnings, *messages.warnings(task, problem, chosen)),
        trade_off=trade_off(problem, [chosen if each is solution else each for each in curve], chosen),
    )


class _Choice(NamedTuple):
    problem: TuningProblem
    rough: Solution
    notes: list[str]
    warnings: list[str]


def _best_pairing(task: Task, progress: ProgressReporter) -> _Choice:
    """Close rivals are always tuned; the others only while nothing meets the limits."""
    found: list[tuple[TuningProblem, Solution]] = []
    first, to_beat = set_up_problem(task, task.paired, progress), np.inf
    for number, (paired, close) in enumerate(((task.paired, True), *task.alternatives), 1):
        if found and not (
            _comparable(paired, found[0][0].paired) and (close or found[0][1].violation > 0.01)
        ):
            continue
        progress(f"pairing {number}")
        problem = first if number == 1 else set_up_problem(task, paired, progress)
        if roughs := list(_rough_solutions(problem, to_beat)):
            # A tie goes to the first start, whose fast loops are fast though they add little to the cost.
            least = min(each.merit for each in roughs)
            rough = next(each for each in roughs if each.merit <= least + _SAME_COST)
            with suppress(NoStableStart):
                found.append((problem, _with_form_and_errors(task, problem, rough)))
                to_beat = min(to_beat, rough.merit)
    if not found:
        raise Refusal(messages.no_stable_gains(task, first))
    leader = found[0][1]
    problem, best = min(found, key=lambda each: each[1].merit + _MIN_SAVING * (each[1] is not leader))
    notes = [messages.pairings([each for _, each in found], best)] if len(found) > 1 else []
    warnings = [] if problem is first else [messages.pairing_rejected(first, was_tuned=found[0][0] is first)]
    return _Choice(problem, best, notes, warnings)


def _with_form_and_errors(task: Task, problem: TuningProblem, rough: Solution) -> Solution:
    """Derivatives and errors can each favour another pairing."""
    if task.form == "pid":
        rough = solve_roughly(problem, _with_derivatives(task, rough), rough.gains)
    return solve_over_corners(problem, rough.basis, rough.gains) if problem.errors else rough


def _comparable(first: PairedPlant, second: PairedPlant) -> bool:
    return set(first.pvs) == set(second.pvs)


def _rough_solutions(problem: TuningProblem, to_beat: float) -> Iterator[Solution]:
    """From one start after another, until two meet within the limits."""
    basis = GainBasis(problem.paired, np.eye(len(problem.paired), dtype=bool))
    least = np.inf
    for gains in starts(problem, basis):
        yield (rough := solve_roughly(problem, basis, gains))
        if rough.violation < 2e-3 and abs(rough.cost - least) < _SAME_COST:
            return
        if rough.cost > to_beat + _FAR_BEHIND:
            return
        least = min(least, rough.cost if rough.violation < 2e-3 else np.inf)


def _with_derivatives(task: Task, rough: Solution) -> GainBasis:
    """A derivative's filter is a tenth of the time in which its loop responds under PI."""
    paired = rough.basis.paired
    if task.derivative_filter is not None:
        return replace(rough.basis, filters=np.full(len(paired), task.derivative_filter, float))
    s = 1j * paired.omega[:, None]
    plant = np.diagonal(paired.response, axis1=1, axis2=2) * paired.mv_scales / paired.pv_scales
    gain = np.abs(plant * (np.diag(rough.gains[KP]) + np.diag(rough.gains[KI]) / s))
    crossover = np.where(gain >= 1, s.imag, s.imag[0]).max(axis=0)
    return replace(rough.basis, filters=0.1 * np.minimum(1 / crossover, 3 * response_times(paired)))


def _within_limits(task: Task, problem: TuningProblem, solution: Solution) -> Solution:
    """Try harder. Then a default limit gives way, with a warning; a stated one never does."""
    problem.progress("the limits are hard to meet")
    nearest = solve(problem, solution.basis, solution.gains, MAX_PENALTY)
    if not nearest.violation:
        return nearest
    limits = task.limits
    if not any(limit and limit < np.inf for limit in vars(limits).values()):
        return replace(solve(problem, solution.basis, solution.gains, LOW_PENALTY), nearest=nearest.peaks)
    for factor in () if all(vars(limits).values()) else _RELAXATIONS:
        relaxed = replace(
            problem,
            ms=limits.ms or problem.ms * factor,
            mt=limits.mt or problem.mt * factor,
            noise=problem.noise * (1 if limits.ks else factor),
        )
        nearest = solve(relaxed, solution.basis, solution.gains, MAX_PENALTY)
        if not nearest.violation:
            return replace(
                nearest, peaks=nearest.peaks | {"ks": nearest.peaks["ks"] * (1 if limits.ks else factor)}
            )
    raise Refusal(messages.limits_not_met(task, problem, nearest))


def _refuse_unbounded_gains(problem: TuningProblem, solution: Solution) -> None:
    paired = problem.paired
    if np.isfinite(problem.noise).any() or paired.period:
        return
    s = 1j * _UNBOUNDED / min(paired.matrix.time_constants.min(initial=np.inf), *response_times(paired))
    controller, plant = paired.closed(solution.basis.to_terms(solution.gains))(np.array([s]))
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
