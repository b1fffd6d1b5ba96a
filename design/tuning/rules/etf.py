"""Tuning on equivalent transfer functions (Shen, Cai and Li, 2010).

G⁻¹ is roughly the transpose of 1 ⊘ Ĝ, so the term from pv j to mv i is tuned on ĝⱼᵢ. For gain margin A,

    ki = π / (2 A L̂ k̂),    kp = ki a₁,    kd = ki a₂

which cancels the element's lags. Without dead time, or on request where a₁ > 8 L̂, direct synthesis:
ki = 1/(k̂ τ), kp = ki (a₁ + L̂/2), τ = a₁ A/3.

`etf` takes each element's change in speed, γ, from the RNGA. `etf-erga` takes it from the effective RGA by
bandwidth (Xiong and Cai, 2006): γ = Φ ⊘ Λ.
"""

from dataclasses import replace

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Mask, Real
from loopwright.design.linear.reduction import LowOrder, cautious_equivalent
from loopwright.design.pairing.interaction import erga, interaction_index, rnga
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.tuning.rules.simc import in_series, modelling_notes

GAIN_MARGIN = 3.0
EPSILON = 0.15


def tune(task: Task) -> Proposal:
    try:
        normalised = rnga(task.paired.matrix, (task.paired.pvs, task.paired.mvs))
    except Refusal as reason:
        return on_equivalents(task, task.paired.relative_gains, f"{reason}; the RGA is used instead")
    return on_equivalents(task, normalised)


def tune_with_erga(task: Task) -> Proposal:
    return on_equivalents(task, erga(task.paired.matrix, (task.paired.pvs, task.paired.mvs)))


def on_equivalents(task: Task, weighted: Real, *remarks: str) -> Proposal:
    """Apply the rule, with γ = `weighted` ⊘ Λ, where `weighted` is an RGA weighted by speed."""
    paired, margin = task.paired, task.options.gain_margin or GAIN_MARGIN
    relative = paired.relative_gains
    for name, gain in zip(paired.pvs, np.diag(relative), strict=True):
        if gain == 0:
            raise Refusal(f'the loop "{name}" has a relative gain of 0; choose another pairing')
    terms, elements = [], []
    for mv, pv in np.argwhere(_kept(task, weighted) & (relative.T != 0)).tolist():
        element = paired.element(pv, mv, task.order)
        element = cautious_equivalent(element, relative[pv, mv], weighted[pv, mv] / relative[pv, mv])
        terms.append(task.term(pv, mv, _gains(task, element, margin, paired.time_scale(pv, mv, element))))
        elements.append(element)
    notes = [f"tuned for a gain margin of {margin:.3g}", *remarks]
    if task.options.structure == "sparse":
        notes.append(f"cross terms kept where the interaction index is at least {_epsilon(task):g}")
    if task.options.lag_dominant:
        notes.append(f"lag-dominant elements: {sum(_lag_dominant(task, each) for each in elements)}")
    return Proposal(tuple(terms), (*notes, *modelling_notes(elements, task.order)), margin)


def _epsilon(task: Task) -> float:
    if task.options.structure == "sparse":
        return EPSILON if task.options.epsilon is None else task.options.epsilon
    return 0.0 if task.options.structure == "full" else 1.0


def _kept(task: Task, weighted: Real) -> Mask:
    strong = (interaction_index(weighted) >= _epsilon(task)) & (_epsilon(task) < 1)
    return np.asarray(np.eye(len(weighted), dtype=bool) | strong)


def _lag_dominant(task: Task, element: LowOrder) -> bool:
    return not element.integrates and element.a1 > 8 * (element.delay + task.paired.scan_delay)


def _gains(task: Task, element: LowOrder, margin: float, time_scale: float) -> Gains:
    delay = element.delay + task.paired.scan_delay
    response_time, lag = 2 * margin * delay / np.pi, element.a1
    if not element.delay or (task.options.lag_dominant and _lag_dominant(task, element)):
        response_time, lag = max(response_time, time_scale * margin / GAIN_MARGIN), lag + delay / 2
    scale = 1 / (element.gain * response_time)
    if element.integrates:
        # The rule alone gives a level no integral action. This is the most that leaves it critically damped.
        return in_series(scale, scale / (4 * response_time), element.a1)
    return Gains(lag, 1.0, element.a2).times(scale)


METHOD = Method(
    tune,
    detuning_option="gain_margin",
    published=True,
    structures=("decentralized", "sparse", "full"),
    extra_options=("epsilon", "lag_dominant"),
    variants={"sparse": {"structure": "sparse"}, "full": {"structure": "full"}},
)
ERGA_METHOD = replace(METHOD, tune=tune_with_erga, variants={})
