"""After the idea of Lee, Lee, Kim and Lee (2004): multi-loop IMC, here with τ = 2L.

    ki = (K⁻¹)ᵢᵢ / (τ + L),    kp = (T + L² / (2(τ + L))) / (k (τ + L))

Interaction matters most at low frequency, so only ki takes account of it.
"""

from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.tuning.rules.simc import modelling_notes


def tune(task: Task) -> Proposal:
    paired, dead_times = task.paired, 2 * task.detuning_factor
    paired.require_steady_state()
    paired.require_positive_relative_gains()
    elements = paired.diagonal()
    gains = []
    for n, element in enumerate(elements):
        delay = element.delay + paired.scan_delay
        span = dead_times * paired.response_time(n, element) + delay
        # (K⁻¹)ᵢᵢ is λᵢᵢ/kᵢᵢ.
        unscaled = Gains(element.a1 + delay**2 / (2 * span), paired.relative_gains[n, n])
        gains.append(unscaled.times(1 / (element.gain * span)))
    note = f"tuned for a closed-loop time constant of {dead_times:.3g} × dead time"
    return Proposal(task.loops(gains), (note, *modelling_notes(elements, 1)))


METHOD = Method(tune, forms=("pi",))
