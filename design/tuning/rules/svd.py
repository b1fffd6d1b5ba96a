"""After the idea of Lau, Alvarez and Jensen (1985): PI loops on the singular directions of the scaled gains.

With K = U Σ Vᵀ, the controller is C = V diag(cᵢ) Uᵀ, and cᵢ is tuned on the exact response uᵢᵀ G vᵢ.
"""

import numpy as np

from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.tuning.rules.single_loop import loop_ms_limit, tune_for_peak


def tune(task: Task) -> Proposal:
    paired = task.paired
    paired.require_steady_state()
    paired.require_positive_relative_gains()
    scaling = paired.mv_scales / paired.pv_scales[:, None]
    left, _, right = np.linalg.svd(steady_gain(paired.matrix) * scaling)
    rotated = left.T @ (paired.response * scaling) @ right.T
    # A direction with no dead time takes its time scale from the loop that it involves most.
    loops = np.abs(left).argmax(axis=0)
    kp, ki, _ = np.transpose([tune_for_peak(task, loop, [rotated[:, n, n]]) for n, loop in enumerate(loops)])
    kp, ki = ((right.T * each) @ left.T for each in (kp, ki))
    kept = np.eye(len(paired), dtype=bool) | (np.abs(ki) > 1e-12 * np.abs(ki).max())
    terms = (
        task.term(pv, mv, Gains(kp[mv, pv], ki[mv, pv]).times(scaling[pv, mv]))
        for mv, pv in np.argwhere(kept).tolist()
    )
    note = f"each singular direction tuned for Ms = {loop_ms_limit(task):.3g}"
    return Proposal(tuple(terms), (note,))


METHOD = Method(tune, structures=("full",), forms=("pi",))
