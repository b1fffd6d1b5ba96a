"""After the idea of Chien, Huang and Yang (1999): PI with no proportional kick (b = 0).

    N = LT + 1.414 τT − τ²,    kp = N / (k (τ² + 1.414 τL + L²)),    ti = N / (T + L)

Where λ < 1, kp is multiplied and ti divided by λ. τ is 2L up to L/T = 0.2, and falls to L at L/T = 0.5.
"""

import numpy as np

from loopwright.design.linear.reduction import LowOrder
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.tuning.rules.simc import modelling_notes


def tune(task: Task) -> Proposal:
    paired = task.paired
    paired.require_positive_relative_gains()
    elements = paired.diagonal()
    gains = []
    for n, element in enumerate(elements):
        tau = task.detuning_factor * _dead_times_in_tau(element) * paired.response_time(n, element)
        kp, ki, _ = _alone(element, tau, element.delay + paired.scan_delay)
        share = min(paired.relative_gains[n, n], 1.0)
        gains.append(Gains(kp * share, ki * share**2))
    notes = [f"no proportional kick on set-point steps; detuning factor {task.detuning_factor:.3g}"]
    if integral_only := sum(not each.kp for each in gains):
        notes.append(f"number of loops with kp = 0, as the rule's kp had the wrong sign: {integral_only}")
    return Proposal(task.loops(gains, b=0.0), (*notes, *modelling_notes(elements, 1)))


def _dead_times_in_tau(element: LowOrder) -> float:
    """Return τ/L."""
    if not element.delay:
        return 1.0
    ratio = 0.0 if element.integrates else element.delay / (element.a1 or 1e-300)
    return float(np.interp(ratio, (0.2, 0.5), (2, 1)))


def _alone(element: LowOrder, tau: float, delay: float) -> Gains:
    scale, lag = 1 / (element.gain * (tau**2 + 1.414 * tau * delay + delay**2)), element.a1
    if element.integrates:
        return Gains(delay + 1.414 * tau, 1.0).times(scale)
    return Gains(max(delay * lag + 1.414 * tau * lag - tau**2, 0.0), lag + delay).times(scale)


METHOD = Method(tune, forms=("pi",))
