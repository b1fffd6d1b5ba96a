"""The most integral action that keeps a loop's Nyquist curve outside a circle round −1.

This needs only a frequency response, so it suits what a loop sees through other loops or a decoupler.
After Åström, Panagopoulos and Hägglund (1998).
"""

from collections.abc import Sequence

import numpy as np

from loopwright.design.matrices import Complex, Real
from loopwright.design.methods.rules.simc import in_series, second_lag
from loopwright.design.methods.task import Gains, NotAtThisSetting, Task

_SHARES = np.linspace(0.0, 0.98, 25)  # of the largest proportional gain


def peak_allowed(task: Task) -> float:
    """The loop's own sensitivity peak: 1.4, and nearer 1 as the knob is turned."""
    return 1 + 0.4 / task.caution


def outside_circle(task: Task, loop: int, responses: Sequence[Complex]) -> Gains:
    """Gains that suit all the `responses`, which are at `task.paired.omega` and have positive gains.

    kp rises from 0, and then ki from 0, without touching the circle, so the loop never leaves stability.
    """
    paired = task.paired
    s, seen = np.tile(1j * paired.omega, len(responses)), np.concatenate(responses)
    element = paired.element(loop, loop, task.order)
    if not element.delay:  # nothing else would bound the gain
        seen = seen * np.exp(-s * paired.pace(loop, loop, element) / 4)
    td = second_lag(element) + element.delay / 3 if task.form == "pid" else 0.0
    seen = seen * task.response(Gains(1.0, 0.0, td), s)
    radius = 1 / peak_allowed(task)
    # The second bound, a loop gain of 1 at the top of the grid, serves a curve that never nears −1.
    most = min(float(_first_touch(np.ones_like(seen), seen, radius)), 1 / abs(seen[-1]))
    kp = most * _SHARES
    ki = _first_touch(1 + kp[:, None] * seen, seen / s, radius)
    if not np.isfinite(ki).all():
        raise NotAtThisSetting(f'nothing in the model limits the gain of "{paired.pvs[loop]}"')
    best = int(ki.argmax())
    return in_series(float(kp[best]), float(ki[best]), td)


def _first_touch(start: Complex, direction: Complex, radius: float) -> Real:
    """The least k > 0 at which |start + k·direction| = radius, anywhere along the last axis."""
    approach, clearance = -(start * direction.conj()).real, np.abs(start) ** 2 - radius**2
    discriminant = approach**2 - np.abs(direction) ** 2 * clearance
    touches = (approach > 0) & (discriminant >= 0)
    roots = np.full(touches.shape, np.inf)
    np.divide(clearance, approach + np.sqrt(np.abs(discriminant)), out=roots, where=touches)
    return np.asarray(roots.min(axis=-1))
