"""The noise limit where none is stated. Without one, a loop with no dead time has no best gain.

No single number would do: ks depends on the scales, and is at least the norm of K⁻¹. So each mv has its own.
"""

import numpy as np

from loopwright.design.frequencies import phase_crossover
from loopwright.design.interaction import steady_gain
from loopwright.design.matrices import Real
from loopwright.design.methods.paired import Paired

LEAST, MOST = 10.0, 50.0


def allowed_noise(paired: Paired) -> Real:
    """Ten times the steady move that set points need of each mv; up to fifty where dead time is the limit."""
    size, alone = len(paired), paired.matrix.diagonal()
    paces = np.array([paired.pace(n, n, paired.element(n, n)) for n in range(size)])
    gain = steady_gain(paired.matrix) * np.where(paired.matrix.integrating_rows, paces, 1)[:, None]
    scaling = paired.mv_scales / paired.pv_scales[:, None]
    needed = np.linalg.norm(np.linalg.pinv(gain * scaling, rcond=0), axis=1)
    omega = phase_crossover(alone)
    at_crossover = np.abs(alone.gain) * np.exp(alone.shape_at(np.nan_to_num(omega, nan=1.0)).real)
    ultimate = np.where(np.isnan(omega), 0, 1 / at_crossover)[0] / np.diag(scaling)
    return np.asarray(np.clip(2 * ultimate, max(LEAST, 2 * np.sqrt(size)) * needed, MOST * needed))
