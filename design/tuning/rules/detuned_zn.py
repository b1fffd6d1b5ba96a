"""After the idea of McAvoy (1983): Ziegler-Nichols, with each gain times |λ − √(λ² − λ)|.

The root is complex where λ < 1, and the factor is then √λ. Detuning divides kp and multiplies ti.
"""

import numpy as np

from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task

# kp/Ku, ti/Pu and td/Pu
_ZIEGLER_NICHOLS = {"pi": (1 / 2.2, 1 / 1.2, 0.0), "pid": (0.6, 0.5, 0.125)}


def tune(task: Task) -> Proposal:
    factor = task.detuning_factor
    task.paired.require_positive_relative_gains()
    ultimate_gains, periods = task.paired.ultimate_points
    relative = np.diag(task.paired.relative_gains)
    gain, reset, rate = _ZIEGLER_NICHOLS[task.options.form]
    kp = gain * ultimate_gains * np.abs(relative - np.emath.sqrt(relative**2 - relative)) / factor
    gains = map(Gains, kp, kp / (reset * periods * factor), kp * rate * periods)
    note = "Ziegler-Nichols gains reduced for interaction, from the relative gains"
    return Proposal(task.loops(gains), (note + f", and detuned by {factor:.3g}" * bool(task.options.detune),))


METHOD = Method(tune, published=True)
