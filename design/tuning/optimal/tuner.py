"""The optimal method from the top: chooses the pairing, adds cross terms, and handles unmet limits."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.method_interface import Method, Proposal, Task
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
from loopwright.design.tuning.optimal.starts import response_times, starts

_MIN_SAVING = 0.02  # the fraction of the cost that an alternative pairing must save
_FAR_BEHIND = 0.4  # an alternative pairing whose cost is this much higher gets no second start
_SAME_COST = 0.006  # two costs this close are taken for one optimum
_RELAXATIONS = (1.3, 10.0)  # factors by which default limits are relaxed, so that the user's can be met
_ROBUSTNESS_OPTIONS = ("also", "gain_error", "lag_error", "delay_error", "alike")
_UNBOUNDED = 1e4  # a loop this many times faster than its own lags has no optimum


def tune(task: Task) -> Proposal:
    progress = ProgressReporter(task.options.progress)
    problem, rough, notes, warnings = _best_pairing(task, progress)
    progress("decentralized")
    try:
        solution = solve(problem, rough.basis, rough.gains)
        curve = []
        if task.options.structure == "sparse":
            curve = list(sparse.add_cross_terms(problem, solution, task.options.max_cross))
            solution = sparse.best_trade_off(curve, task.options.max_cross)
        elif task.options.structure == "full":
            progress("full")
            solution = sparse.full(problem, solution)
        chosen = _within_limits(problem, solution) if solution.violation else solution
    except NoStableStart:
        raise Refusal(messages.no_stable_gains(problem)) from None
    _refuse_unbounded_gains(problem, chosen)
    return Proposal(
        chosen.basis.to_terms(chosen.gains),
        (*messages.notes(problem, chosen), *notes),
        paired=problem.paired,
        warnings=(*warnings, *messages.warnings(problem, chosen)),
        trade_off=sparse.trade_off(problem, [chosen if each is solution else each for each in curve], chosen),
    )


def _best_pairing(
    task: Task, progress: ProgressReporter
) -> tuple[TuningProblem, Solution, list[str], list[str]]:
    """Tune the pairings roughly. Return the best one's problem and solution, with notes and warnings.

    Alternatives that rank close to the first are always tuned; the others only if it misses the limits.
    """
    found: list[tuple[TuningProblem, Solution]] = []
    first, to_beat = set_up_problem(task.paired, task.options, progress), np.inf
    for number, (paired, close) in enumerate(((task.paired, True), *task.alternatives), 1):
        if found and set(paired.pvs) != set(found[0][0].paired.pvs):
            continue  # the costs of different outputs cannot be compared
        if found and not (close or found[0][1].violation > 0.01):
            continue
        progress(f"pairing {number}")
        problem = first if number == 1 else set_up_problem(paired, task.options, progress)
        if candidates := list(_rough_solutions(problem, to_beat)):
            # A tie goes to the first start, whose fast loops are fast though they add little to the cost.
            least = min(each.merit for each in candidates)
            rough = next(each for each in candidates if each.merit <= least + _SAME_COST)
            with suppress(NoStableStart):
                found.append((problem, _with_form_and_errors(problem, rough)))
                to_beat = min(to_beat, rough.merit)
    if not found:
        raise Refusal(messages.no_stable_gains(first))
    leader = found[0][1]
    problem, best = min(found, key=lambda each: each[1].merit + _MIN_SAVING * (each[1] is not leader))
    notes = [messages.pairings([each for _, each in found], best)] if len(found) > 1 else []
    warnings = [] if problem is first else [messages.pairing_rejected(first, was_tuned=found[0][0] is first)]
    return problem, best, notes, warnings


def _with_form_and_errors(problem: TuningProblem, rough: Solution) -> Solution:
    """Add derivative action and model errors, since either can favour another pairing."""
    if problem.options.form == "pid":
        basis = _with_derivatives(rough, problem.options.derivative_filter)
        rough = solve_roughly(problem, basis, rough.gains)
    return solve_over_corners(problem, rough.basis, rough.gains) if problem.errors else rough


def _rough_solutions(problem: TuningProblem, to_beat: float) -> Iterator[Solution]:
    """Yield a solution from one start after another, until two agree and are within the limits."""
    basis = GainBasis(problem.paired, np.eye(len(problem.paired), dtype=bool))
    least = np.inf
    for gains in starts(problem, basis):
        yield (rough := solve_roughly(problem, basis, gains))
        if rough.violation < 2e-3 and abs(rough.cost - least) < _SAME_COST:
            return
        if rough.cost > to_beat + _FAR_BEHIND:
            return
        least = min(least, rough.cost if rough.violation < 2e-3 else np.inf)


def _with_derivatives(rough: Solution, filter_time: float | None) -> GainBasis:
    """Free the derivative gains. The default filter time is a tenth of the loop's response time under PI."""
    paired = rough.basis.paired
    if filter_time is not None:
        return replace(rough.basis, filters=np.full(len(paired), filter_time, float))
    s = 1j * paired.omega[:, None]
    plant = np.diagonal(paired.response, axis1=1, axis2=2) * paired.mv_scales / paired.pv_scales
    gain = np.abs(plant * (np.diag(rough.gains[KP]) + np.diag(rough.gains[KI]) / s))
    crossover = np.where(gain >= 1, s.imag, s.imag[0]).max(axis=0)
    return replace(rough.basis, filters=0.1 * np.minimum(1 / crossover, 3 * response_times(paired)))


def _within_limits(problem: TuningProblem, solution: Solution) -> Solution:
    """Retry with the highest penalty. If that fails, relax the default limits, but never the user's."""
    problem.progress("the limits are hard to meet")
    nearest = solve(problem, solution.basis, solution.gains, MAX_PENALTY)
    if not nearest.violation:
        return nearest
    limits = problem.options.limits
    if not any(limit and limit < np.inf for limit in limits):
        return replace(solve(problem, solution.basis, solution.gains, LOW_PENALTY), nearest=nearest.peaks)
    for factor in () if all(limits) else _RELAXATIONS:
        ms, mt = limits.ms or problem.ms * factor, limits.mt or problem.mt * factor
        noise_factor = 1 if limits.ks else factor
        relaxed = replace(problem, ms=ms, mt=mt, noise=problem.noise * noise_factor)
        nearest = solve(relaxed, solution.basis, solution.gains, MAX_PENALTY)
        if not nearest.violation:
            return replace(nearest, peaks=nearest.peaks | {"ks": nearest.peaks["ks"] * noise_factor})
    raise Refusal(messages.limits_not_met(problem, nearest))


def _refuse_unbounded_gains(problem: TuningProblem, solution: Solution) -> None:
    paired = problem.paired
    if np.isfinite(problem.noise).any() or paired.period:
        return
    s = 1j * _UNBOUNDED / min(paired.matrix.time_constants.min(initial=np.inf), *response_times(paired))
    controller, plant = paired.closed(solution.basis.to_terms(solution.gains))(np.array([s]))
    if np.abs(np.diag((plant @ controller)[0])).max() > 1:
        raise Refusal("with no dead time or noise limit, the best gain is infinite; add --max-ks or --period")


METHOD = Method(
    tune,
    detuning_option=None,
    structures=("decentralized", "sparse", "full"),
    extra_options=("objective", "max_cross", "waive_integrity", *_ROBUSTNESS_OPTIONS),
)
