"""The trade-off between cross terms and IAE, by time simulation of the gains as they would be written."""

from collections.abc import Sequence

import numpy as np

from loopwright.design.tuning.optimal.objective import load_names
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.optimal.solving import Solution
from loopwright.design.tuning.paired import drafted
from loopwright.design.tuning.task import TradeOff
from loopwright.design.verification.step_responses import stable_responses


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
