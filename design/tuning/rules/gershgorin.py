"""Detunes each loop until its Gershgorin band clears −1.

By a distance, after the idea of Chen and Seborg (2002); or by a gain and a phase margin, after that of Ho,
Lee and Gan (1997). The band's radius is ρ(|E|)·|gᵢᵢcᵢ|: that of the columns once the outputs are scaled
to share it equally, so that it does not depend on units.
"""

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Complex, Mask
from loopwright.design.tuning.method_interface import Method, Proposal, Task
from loopwright.design.tuning.rules.single_loop import detuned_until, relative_interaction

DISTANCE = 0.3
GAIN_MARGIN = 2.0
PHASE_MARGIN = 20.0


def tune(task: Task) -> Proposal:
    width = np.abs(np.linalg.eigvals(np.abs(relative_interaction(task)))).max(axis=-1)
    if width[0] >= 1:
        raise Refusal(
            f"no scaling makes the gain matrix diagonally dominant: the Gershgorin radii are {width[0]:.3g} "
            "times the diagonal gains, and must be smaller; try --method sequential"
        )
    avoided, distance, by = np.array([-1.0 + 0j]), DISTANCE, f"{DISTANCE:g}"
    gain_margin, phase_margin = task.options.gain_margin, task.options.phase_margin
    if gain_margin or phase_margin:
        gain_margin, phase_margin = gain_margin or GAIN_MARGIN, phase_margin or PHASE_MARGIN
        along = np.linspace(0, 1, 12)
        avoided = -np.concatenate([gain_margin**-along, np.exp(1j * np.radians(phase_margin) * along)])
        distance, by = 0.0, f"a gain margin of {gain_margin:g} and a phase margin of {phase_margin:g}°"

    def clears(gain: Complex) -> Mask:
        # Half a step of the grid widens the band, so that a narrow one cannot pass between two frequencies.
        radius = width * np.abs(gain) + np.abs(np.gradient(gain, axis=-1)) / 2 * (distance == 0)
        return np.asarray(np.abs(gain[..., None] - avoided).min(axis=-1) - radius > distance)

    return detuned_until(task, clears, f"the Gershgorin band clears −1 by {by}")


METHOD = Method(tune, extra_options=("gain_margin", "phase_margin"))
