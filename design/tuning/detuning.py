"""The search that every method shares. It only ever makes a method gentler than its own rule.

The default where the optimiser does not apply: BLT if it is robust, or else ETF with its knob turned.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from loopwright.config import Refusal
from loopwright.design.tuning.bisection import smallest_sufficient
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.paired import PairedPlant
from loopwright.design.tuning.rules import etf
from loopwright.design.tuning.task import NoSolutionAtThisDetuning, Task
from loopwright.design.tuning.trial import ROBUST_MS, Trial
from loopwright.design.tuning.validation import unsupported_flag
from loopwright.design.verification.integrity import MOST_LOOPS_EXHAUSTED

_FACTORS = (1.0, 4 / 3, 2.0, 3.0, 14 / 3, 20 / 3, 12.0, 20.0, 40.0, 100.0, 330.0)


def detuned(task: Task, name: str, *, cautious: bool = False) -> Trial:
    """The method's tuning, with its knob turned no further than stability and the limits need.

    A knob that the engineer set stays there. With no limit on ms, a tuning that is only just stable is no
    answer, so the knob goes on until ms is 2.2 or stops falling; a stable published rule is exempt.
    `cautious` ends that exemption, and asks for integrity too.
    """
    series = _DetunedTrials(task, name, cautious)
    own = series.at(1.0)
    keep_if_stable = series.keep_if_stable and own is not None and not own.instability
    any_ms_will_do = keep_if_stable or task.limits.ms is not None

    def has_integrity(trial: Trial) -> bool:
        return not cautious or trial.keeps_integrity

    def suffices(factor: float) -> bool:
        trial = series.acceptable(factor)
        return trial is not None and (any_ms_will_do or trial.ms <= ROBUST_MS) and has_integrity(trial)

    best: Trial | None = None
    for previous, factor in zip((1.0, *series.factors), series.factors, strict=False):
        if suffices(factor):
            best = series.at(
                smallest_sufficient(suffices, previous, factor, 0.005) if task.limits else factor
            )
            break
        if trial := series.acceptable(factor):
            if best is None or _clearly_better(trial, best, has_integrity):
                best = trial
            elif has_integrity(best):
                break
    if best is None:
        raise Refusal(series.failure())
    if best is not own and (own is None or own.instability):
        remark = "the rule's own setting gave no stable tuning"
        best.proposal = replace(best.proposal, notes=(*best.proposal.notes, remark))
    return best


def _clearly_better(trial: Trial, best: Trial, has_integrity: Callable[[Trial], bool]) -> bool:
    """Where ms has a floor, more detuning would cost much speed and buy little."""
    if has_integrity(trial) != has_integrity(best):
        return has_integrity(trial)
    return trial.ms < 0.9 * best.ms


class _DetunedTrials:
    """A method's tunings, by how many times its knob's own value it is turned to."""

    def __init__(self, task: Task, name: str, cautious: bool) -> None:
        self.task, self.name, self.knob = task, name, METHODS[name].knob
        self.factors = _FACTORS if self.knob and getattr(task, self.knob) is None else _FACTORS[:1]
        self.at = cache(self._trial)
        self.keep_if_stable = METHODS[name].published and not cautious
        self._no_answer = ""

    def _trial(self, factor: float) -> Trial | None:
        if self.task.progress:
            self.task.progress(f"{self.name}, detuned {factor:.3g} times" if factor > 1 else self.name)
        try:
            if factor == 1:
                return Trial(self.task, self.name, keep_if_stable=self.keep_if_stable)
            own = self.at(1.0)
            setting: dict[str, Any] = {str(self.knob): factor * ((own and own.proposal.knob) or 1.0)}
            return Trial(replace(self.task, **setting), self.name)
        except NoSolutionAtThisDetuning as reason:
            self._no_answer = self._no_answer or str(reason)
        except np.linalg.LinAlgError:
            self._no_answer = self._no_answer or "the rule meets a singular matrix on this plant"
        return None

    def acceptable(self, factor: float) -> Trial | None:
        trial = self.at(factor)
        return trial if trial and not trial.rejection else None

    def failure(self) -> str:
        """What is wrong with the setting that came nearest, and what to try."""
        trials = [trial for factor in self.factors if (trial := self.at(factor))]
        stable = [trial for trial in trials if not trial.instability]
        limits, advice = self.task.limits, "another --method or --pairing"
        if not trials:
            return f"{self._no_answer}; try {advice}"
        nearest = min(stable, key=lambda trial: limits.excess(trial.peaks), default=trials[0])
        if nearest.tuning.cross and len(METHODS[self.name].structures) > 1:
            advice = f"fewer cross terms, or {advice}"
        if stable and limits.violations(nearest.peaks):
            advice = f"looser limits, or {advice}"
            if limits.ms and nearest.balanced_scales:
                advice = f"setting the outputs' scales, which inflate ms, or {advice}"
        flag = f"--{self.knob}".replace("_", "-")
        if len(self.factors) > 1:
            return f"no {flag} is enough: at best, the {self.name} tuning {nearest.rejection}; try {advice}"
        advice = f"leaving out {flag}, or {advice}" if self.knob else advice
        return f"the {self.name} tuning {nearest.rejection}; try {advice}"


_EPSILONS = (etf.EPSILON, 0.3, 0.6, 1.0)


def first_robust_rule(task: Task, pairings: Sequence[PairedPlant]) -> Trial:
    """If nothing is acceptable, a sparse structure is thinned, and then the next pairing is tried."""
    refusals = []
    free_to_thin = task.structure == "sparse" and task.epsilon is None
    for paired, epsilon in product(pairings, _EPSILONS if free_to_thin else (task.epsilon,)):
        try:
            return _blt_or_etf(replace(task, paired=paired, epsilon=epsilon))
        except Refusal as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _blt_or_etf(task: Task) -> Trial:
    task.paired.require_tunable_loops()
    if unsupported_flag(task, "etf"):
        return detuned(task, "blt", cautious=True)
    blt = None
    if (
        not unsupported_flag(task, "blt") and len(task.paired) <= MOST_LOOPS_EXHAUSTED
    ):  # beyond, 2n dB is no limit
        with suppress(Refusal):
            blt = Trial(task, "blt")
    if blt is None or blt.rejection:
        return detuned(task, "etf", cautious=True)
    if blt.keeps_integrity and (task.limits.ms or blt.ms <= ROBUST_MS):
        return blt
    try:
        by_etf = detuned(task, "etf", cautious=True)
    except Refusal:
        return blt
    return min(blt, by_etf, key=lambda trial: (not trial.keeps_integrity, trial.ms))
