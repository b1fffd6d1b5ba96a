"""After the idea of Skogestad and Morari (1989): detune each loop until |Tᵢ| < 1/μ(E) at every frequency.

Loops that are stable alone are then stable together, and with any of them in manual. Integral action makes
Tᵢ(0) = 1, so this needs μ(E(0)) < 1.
"""

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.dominance import mu_upper_bound
from loopwright.design.tuning.method_interface import Method, Proposal, Task
from loopwright.design.tuning.rules.single_loop import detuned_until, relative_interaction


def tune(task: Task) -> Proposal:
    mu = mu_upper_bound(relative_interaction(task))
    if mu[0] >= 1:
        raise Refusal(f"the interaction measure μ(E(0)) is {mu[0]:.3g}, not below 1; try --method sequential")
    return detuned_until(task, lambda gain: mu * np.abs(gain) < np.abs(1 + gain), "|T| stays below 1/μ(E)")


METHOD = Method(tune)
