"""Sequential loop closing (Mayne, 1973; Hovd and Skogestad, 1994).

The fastest loop goes first. Each is tuned on the exact response that it sees with the tuned ones closed,
and on its own element too, since it must be safe alone. The round is repeated until the gains settle.
"""

import numpy as np

from loopwright.design.linear.matrices import Complex
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.tuning.rules.single_loop import loop_ms_limit, tune_for_peak

_MAX_ROUNDS = 12
_SETTLED = 0.01


def tune(task: Task) -> Proposal:
    paired = task.paired
    paired.require_positive_relative_gains()
    fastest_first = sorted(range(len(paired)), key=lambda n: paired.response_times[n])
    gains = np.zeros((len(paired), 3))
    controllers = np.zeros(paired.response.shape[:2], complex)
    for done in range(_MAX_ROUNDS):
        before = gains[:, 1].copy()
        for n in fastest_first:
            sign = np.sign(paired.matrix.gain[n, n])
            responses = effective_response(n, paired.response, controllers), paired.response[:, n, n]
            found = tune_for_peak(task, n, [sign * each for each in responses]).times(sign)
            # Ever shorter moves stop two loops' gains from oscillating between rounds.
            gains[n] += (found - gains[n]) / max(1, done - 1)
            controllers[:, n] = task.response(Gains(*gains[n]), 1j * paired.omega)
        if settled := np.allclose(gains[:, 1], before, rtol=_SETTLED, atol=0):
            break
    notes = (
        f"each loop tuned for Ms = {loop_ms_limit(task):.3g}, with the others closed",
        f"{'converged' if settled else 'not converged'} after {done + 1} rounds",
    )
    return Proposal(task.loops(Gains(*each) for each in gains), notes)


def effective_response(loop: int, plant: Complex, controllers: Complex) -> Complex:
    """Return what a loop sees with the others closed: ĝ = gᵢᵢ − g_io C_o (I + G_oo C_o)⁻¹ g_oi.

    `plant` is G, and `controllers` the diagonal of C, at each frequency.
    """
    others = controllers.copy()
    others[..., loop] = 0
    difference = np.eye(plant.shape[-1]) + plant * others[..., None, :]
    return np.asarray(np.linalg.solve(difference, plant[..., loop, None])[..., loop, 0])


METHOD = Method(tune)
