"""Detunes a classical rule until it is stable and meets the limits. A rule is never made faster.

`first_robust_rule` also picks the rule, when no method is named and the optimiser does not apply.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.bisection import smallest_sufficient
from loopwright.design.tuning.method_interface import NoSolutionAtThisDetuning, Task
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.tuning.rules import etf
from loopwright.design.tuning.trial import ROBUST_MS, Trial
from loopwright.design.tuning.validation import unsupported_flag
from loopwright.design.verification.integrity import MAX_LOOPS_EXHAUSTIVE

_EPSILONS = (etf.EPSILON, 0.3, 0.6, 1.0)
_FACTORS = (1.0, 4 / 3, 2.0, 3.0, 14 / 3, 20 / 3, 12.0, 20.0, 40.0, 100.0, 330.0)


def detuned(task: Task, name: str, *, require_robust: bool = False) -> Trial:
    """Return the method's tuning, detuned no further than stability and the limits require.

    A detuning that the user gave is used as it is. With no limit on Ms, a barely stable tuning is of no use,
    so detuning goes on until Ms is 2.2 or stops falling. A stable published rule is exempt from that.
    `require_robust` removes the exemption, and asks for integrity too.
    """
    series = _DetunedTrials(task, name, require_robust)
    own = series.at(1.0)
    keep_if_stable = series.keep_if_stable and own is not None and not own.instability
    any_ms_will_do = keep_if_stable or task.options.max_ms is not None

    def has_integrity(trial: Trial) -> bool:
        return not require_robust or trial.keeps_integrity

    def suffices(factor: float) -> bool:
        trial = series.acceptable(factor)
        return trial is not None and (any_ms_will_do or trial.ms <= ROBUST_MS) and has_integrity(trial)

    best: Trial | None = None
    for previous, factor in zip((1.0, *series.factors), series.factors, strict=False):
        if suffices(factor):
            if any(task.options.limits):
                factor = smallest_sufficient(suffices, previous, factor, 0.005)
            best = series.at(factor)
            break
        if trial := series.acceptable(factor):
            if best is None or _clearly_better(trial, best, has_integrity):
                best = trial
            elif has_integrity(best):
                break
    if best is None:
        raise Refusal(series.failure())
    if best is not own and (own is None or own.instability):
        remark = "the rule's own settings gave no stable tuning, so they were detuned"
        best.proposal = replace(best.proposal, notes=(*best.proposal.notes, remark))
    return best


def _clearly_better(trial: Trial, best: Trial, has_integrity: Callable[[Trial], bool]) -> bool:
    """Whether more detuning paid off. Near the floor of Ms, it costs much speed and gains little."""
    if has_integrity(trial) != has_integrity(best):
        return has_integrity(trial)
    return trial.ms < 0.9 * best.ms


class _DetunedTrials:
    """A method's tunings, by the factor on the rule's own value of its detuning option."""

    def __init__(self, task: Task, name: str, require_robust: bool) -> None:
        self.task, self.name, self.option = task, name, METHODS[name].detuning_option
        self.factors = _FACTORS if self.option and not task.options.is_given(self.option) else _FACTORS[:1]
        self.at = cache(self._trial)
        self.keep_if_stable = METHODS[name].published and not require_robust
        self._first_error = ""

    def _trial(self, factor: float) -> Trial | None:
        if progress := self.task.options.progress:
            progress(f"{self.name}, detuned by a factor of {factor:.3g}" if factor > 1 else self.name)
        try:
            if factor == 1:
                return Trial(self.task, self.name, keep_if_stable=self.keep_if_stable)
            own = self.at(1.0)
            value = factor * ((own and own.proposal.detuning) or 1.0)
            return Trial(self.task.with_options(**{str(self.option): value}), self.name)
        except NoSolutionAtThisDetuning as reason:
            self._first_error = self._first_error or str(reason)
        except np.linalg.LinAlgError:
            self._first_error = self._first_error or "this rule cannot be applied: a matrix is singular"
        return None

    def acceptable(self, factor: float) -> Trial | None:
        trial = self.at(factor)
        return trial if trial and not trial.rejection else None

    def failure(self) -> str:
        """Return a message: what is wrong with the tuning that came nearest, and what to try."""
        trials = [trial for factor in self.factors if (trial := self.at(factor))]
        stable = [trial for trial in trials if not trial.instability]
        limits, advice = self.task.options.limits, "another --method or --pairing"
        if not trials:
            return f"{self._first_error}; try {advice}"
        nearest = min(stable, key=lambda trial: limits.worst_ratio(trial.peaks), default=trials[0])
        if nearest.tuning.cross and len(METHODS[self.name].structures) > 1:
            advice = f"fewer cross terms, or {advice}"
        if stable and limits.violations(nearest.peaks):
            advice = f"looser limits, or {advice}"
            if limits.ms and nearest.balanced_scales:
                advice = f"a better `scale` for each output (the present ones inflate Ms), or {advice}"
        flag = f"--{self.option}".replace("_", "-")
        if len(self.factors) > 1:
            return f"even at the best {flag}, the {self.name} tuning {nearest.rejection}; try {advice}"
        advice = f"leaving out {flag}, or {advice}" if self.option else advice
        return f"the {self.name} tuning {nearest.rejection}; try {advice}"


def first_robust_rule(task: Task, pairings: Sequence[PairedPlant]) -> Trial:
    """Return BLT's tuning if it is robust, or else ETF's, detuned as needed.

    If neither is acceptable, cross terms are dropped from a sparse structure, then the next pairing is tried.
    """
    refusals = []
    may_drop_terms = task.options.structure == "sparse" and task.options.epsilon is None
    for paired, epsilon in product(pairings, _EPSILONS if may_drop_terms else (task.options.epsilon,)):
        try:
            return _blt_or_etf(Task(paired, replace(task.options, epsilon=epsilon)))
        except Refusal as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _blt_or_etf(task: Task) -> Trial:
    task.paired.require_tunable_loops()
    if unsupported_flag(task.options, "etf"):
        return detuned(task, "blt", require_robust=True)
    blt = None
    # With many loops, BLT's limit of 2n dB no longer restrains the gains.
    if not unsupported_flag(task.options, "blt") and len(task.paired) <= MAX_LOOPS_EXHAUSTIVE:
        with suppress(Refusal):
            blt = Trial(task, "blt")
    if blt is None or blt.rejection:
        return detuned(task, "etf", require_robust=True)
    if blt.keeps_integrity and (task.options.max_ms or blt.ms <= ROBUST_MS):
        return blt
    try:
        by_etf = detuned(task, "etf", require_robust=True)
    except Refusal:
        return blt
    return min(blt, by_etf, key=lambda trial: (not trial.keeps_integrity, trial.ms))
