"""The default where the optimiser does not apply: BLT if it is robust, or else ETF with its knob turned."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

from loopwright.config import Refusal
from loopwright.design.tuning.detuning import turned
from loopwright.design.tuning.options import unhonoured
from loopwright.design.tuning.paired import Paired
from loopwright.design.tuning.rules import etf
from loopwright.design.tuning.task import Task
from loopwright.design.tuning.trial import ROBUST_MS, Trial
from loopwright.design.verification.integrity import MOST_LOOPS_EXHAUSTED

_EPSILONS = (etf.EPSILON, 0.3, 0.6, 1.0)


def first_robust(task: Task, pairings: Sequence[Paired]) -> Trial:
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
    task.paired.require_ordinary_loops()
    if unhonoured(task, "etf"):
        return turned(task, "blt", cautious=True)
    blt = None
    if not unhonoured(task, "blt") and len(task.paired) <= MOST_LOOPS_EXHAUSTED:  # beyond, 2n dB is no limit
        with suppress(Refusal):
            blt = Trial(task, "blt")
    if blt is None or blt.shortfall:
        return turned(task, "etf", cautious=True)
    if blt.keeps_integrity and (task.limits.ms or blt.ms <= ROBUST_MS):
        return blt
    try:
        rival = turned(task, "etf", cautious=True)
    except Refusal:
        return blt
    return min(blt, rival, key=lambda trial: (not trial.keeps_integrity, trial.ms))
