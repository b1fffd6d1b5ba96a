"""Tuning on equivalent transfer functions (Shen, Cai and Li, 2010).

G⁻¹ is roughly the transpose of 1 ⊘ Ĝ, so the term from pv j to mv i is tuned on ĝⱼᵢ. For gain margin A,

    ki = π / (2 A L̂ k̂),    kp = ki a₁,    kd = ki a₂

which cancels the element's lags. Without dead time, direct synthesis: ki = 1/(k̂ τ), τ = a₁ A/3.
"""

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.equivalent import cautious_equivalent
from loopwright.design.interaction import interaction_index, rga, rnga, steady_gain
from loopwright.design.matrices import Mask, Real
from loopwright.design.methods.task import Method, Proposal, Task
from loopwright.design.reduction import LowOrder, reduced

GAIN_MARGIN = 3.0
EPSILON = 0.15


def tune(task: Task) -> Proposal:
    task.require_ordinary_loops()
    margin = task.gain_margin or GAIN_MARGIN
    notes = [f"tuned for a gain margin of {margin:g}"]
    if task.structure == "sparse":
        notes.append(f"cross terms kept from an interaction index of {_epsilon(task):g}")
    relative = rga(steady_gain(task.matrix))
    for name, gain in zip(task.pvs, np.diag(relative), strict=True):
        if gain == 0:
            raise Refusal(f'the loop "{name}" has a relative gain of 0; choose another pairing')
    try:
        normalised = rnga(task.matrix)
    except Refusal as reason:
        normalised = relative
        notes.append(f"{reason}; the RGA stands in for it")

    terms, elements = [], []
    for mv, pv in np.argwhere(_kept(task, normalised) & (relative.T != 0)).tolist():
        element = reduced(task.matrix, pv, mv, order=2 if task.form == "pid" else 1)
        element = cautious_equivalent(element, relative[pv, mv], normalised[pv, mv] / relative[pv, mv])
        terms.append(_term(task, pv, mv, element, margin))
        elements.append(element)
    if inexact := sum(not element.exact for element in elements):
        notes.append(
            f"elements reduced to {'second' if task.form == 'pid' else 'first'} order with delay: {inexact}"
        )
    if prompt := sum(not element.delay for element in elements):
        notes.append(f"elements with no dead time, tuned by direct synthesis: {prompt}")
    if task.form == "pid" and not any(term.kd for term in terms):
        notes.append("every element is of first order, for which the rule gives no derivative")
    return Proposal(tuple(terms), tuple(notes))


def _epsilon(task: Task) -> float:
    sparse = EPSILON if task.epsilon is None else task.epsilon
    return {"decentralized": 1.0, "sparse": sparse, "full": 0.0}[task.structure]


def _kept(task: Task, normalised: Real) -> Mask:
    strong = (interaction_index(normalised) >= _epsilon(task)) & (_epsilon(task) < 1)
    return np.asarray(np.eye(len(normalised), dtype=bool) | strong)


def _term(task: Task, pv: int, mv: int, element: LowOrder, margin: float) -> Term:
    delay = element.delay + task.scan_delay
    response_time = 2 * margin * delay / np.pi
    lag = element.a1
    if not element.delay:
        own_pace = _pace(task, pv, mv, element) if element.integrates or not lag else lag
        response_time = max(response_time, own_pace * margin / GAIN_MARGIN)
        lag += delay / 2
    strength = 1 / (element.gain * response_time)
    if not element.integrates:
        return task.term(pv, mv, strength * lag, strength, strength * element.a2)
    # The rule alone gives a level no integral action. This is the most that leaves it critically damped.
    reset = 4 * response_time
    return task.term(pv, mv, strength * (1 + element.a1 / reset), strength / reset, strength * element.a1)


def _pace(task: Task, pv: int, mv: int, element: LowOrder) -> float:
    """A response time for an element that suggests none: the plant's, else the time to move one scale."""
    if task.matrix.time_constants.size:
        return float(task.matrix.time_constants.max())
    scales = (
        task.plant.outputs[task.pvs[pv]].effective_scale / task.plant.inputs[task.mvs[mv]].effective_scale
    )
    return scales / abs(element.gain) if element.integrates else 1.0


METHOD = Method(
    tune,
    ("decentralized", "sparse", "full"),
    ("gain_margin", "epsilon"),
    "try a larger --gain-margin, fewer cross terms, another --pairing, or leave --method out",
)
