"""A decoupler D with ones on its diagonal, behind loops that are tuned on the diagonal of G·D.

Static: D is K⁻¹ with its columns rescaled. Dynamic: each cross term also has the lead, lag and delay of
−gᵢⱼ/gᵢᵢ (Luyben, 1970), which makes G·D diagonal for two loops of first order.
"""

from collections import defaultdict
from itertools import permutations

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.compensator import Compensator, shape_of_ratio, steady_moves
from loopwright.design.tuning.method_interface import Method, Proposal, Task
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.tuning.rules.single_loop import loop_ms_limit, tune_for_peak
from loopwright.design.wording import listed

_ONLY_STEADY = "the decoupler has no dynamics, so the loops are decoupled only at steady state"


def tune(task: Task) -> Proposal:
    paired, kind = task.paired, task.options.decoupling or "dynamic"
    paired.require_positive_relative_gains()
    static = _static(paired)
    shapes, omitted = _shapes(paired, static) if kind == "dynamic" else ({}, [_ONLY_STEADY])
    terms = []
    for pv in range(len(paired)):
        column = {mv: shapes.get((mv, pv), Compensator()) for mv in range(len(paired)) if static[mv, pv]}
        moves = np.transpose([static[mv, pv] * shape(1j * paired.omega) for mv, shape in column.items()])
        seen = (paired.response[:, pv, list(column)] * moves).sum(axis=1)
        sign = np.sign(paired.matrix.gain[pv, pv])
        # With the other loops in manual, the cross terms are off and the loop sees its own element.
        gains = tune_for_peak(task, pv, [sign * seen, sign * paired.response[:, pv, pv]]).times(sign)
        for mv, shape in column.items():
            terms.append(task.term(pv, mv, gains.times(static[mv, pv]), **shape._asdict()))
    note = f"{kind} decoupler, with each loop tuned for Ms = {loop_ms_limit(task):.3g}"
    return Proposal(tuple(terms), (note, *omitted))


def _static(paired: PairedPlant) -> Real:
    """Column j holds the moves of the other mvs that keep the other pvs still when mv j moves."""
    static = np.eye(len(paired))
    for loop in range(len(paired)) if len(paired) > 1 else ():
        others = [n for n in range(len(paired)) if n != loop]
        moves = steady_moves(paired.matrix.part(others, others), paired.matrix.part(others, [loop]))
        if moves is None:
            raise Refusal(
                f'"{paired.mvs[loop]}" causes a ramp in another pv, which no constant mv change can cancel'
            )
        static[others, loop] = moves
    return static


def _shapes(paired: PairedPlant, static: Real) -> tuple[dict[tuple[int, int], Compensator], list[str]]:
    shapes, omissions = {}, defaultdict(list)
    for mv, pv in permutations(range(len(paired)), 2):
        if not paired.matrix.gain[mv, pv]:
            continue
        omitted = ["the whole term, as its steady-state gain is 0"]
        if static[mv, pv]:
            shapes[mv, pv], omitted = shape_of_ratio(paired.matrix.part([mv], [pv, mv]))
        for part in omitted:
            omissions[part].append(f"{paired.pvs[pv]} → {paired.mvs[mv]}")
    notes = [f"omitted from the decoupler for {listed(terms)}: {part}" for part, terms in omissions.items()]
    if len(paired) > 2:
        notes.append("paths through a third loop are cancelled only at steady state")
    return shapes, notes or ["the decoupling is exact"]


METHOD = Method(
    tune, structures=("full",), extra_options=("decoupling",), variants={"static": {"decoupling": "static"}}
)
