"""After the idea of Zhang, Wang and Åström (2002): give each loop a pair of closed-loop poles p.

kp + ki/p = −1/ĝᵢ(p) is solved on the exact ĝ, loop after loop, until the gains settle. The poles have a
damping of 0.707. Their frequency is 0.8 of the one that gives the loop, alone, the most integral action,
beyond which other poles take over. Too low a frequency gives gains of the wrong sign.
"""

from itertools import pairwise

import numpy as np

from loopwright.design.cautions import listed
from loopwright.design.matrices import Complex, Real
from loopwright.design.methods.paired import Paired
from loopwright.design.methods.rules.effective import seen_by
from loopwright.design.methods.task import Gains, Method, NotAtThisSetting, Proposal, Task

_DIRECTION = np.exp(0.75j * np.pi)
_MOST_ROUNDS = 60
_SEPARATIONS = (1.05, 1.3, 1.6, 2.0)


def tune(task: Task) -> Proposal:
    paired = task.paired
    paired.require_positive_relative_gains()
    wished = np.array([0.8 * _most_integral_action(paired, n) for n in range(len(paired))]) / task.caution
    # Interaction splits the poles of like loops, which therefore cannot be placed close together.
    for separation in _SEPARATIONS:
        omega = _spread(wished, separation)
        gains = _settled(paired, omega * _DIRECTION)
        if gains is not None and (gains * np.diag(paired.matrix.gain) > 0).all():
            frequencies = listed([f"{each:.4g}" for each in omega * paired.plant.unit_seconds])
            note = f"poles of damping 0.707 placed at {frequencies} rad/{paired.plant.time_unit}"
            return Proposal(task.loops(map(Gains, *gains)), (note,))
    raise NotAtThisSetting("no gains of the right sign were found that place every loop's poles")


def _most_integral_action(paired: Paired, loop: int) -> float:
    omega = np.geomspace(0.02, 2.5, 120) / paired.response_time(loop, paired.element(loop, loop))
    alone = paired.matrix.part([loop], [loop]).delayed(paired.scan_delay)
    ki = _placing(omega * _DIRECTION, alone(omega * _DIRECTION)[:, 0, 0])[1] * np.sign(alone.gain[0, 0])
    return float(omega[np.append(np.diff(ki) < 0, True).argmax()])


def _spread(wished: Real, separation: float) -> Real:
    """Each frequency lowered until it is `separation` times below the next. Many loops share less room."""
    omega, ratio = wished.copy(), separation ** min(1.0, 3 / len(wished))
    for faster, slower in pairwise(np.argsort(-wished, kind="stable")):
        omega[slower] = min(omega[slower], omega[faster] / ratio)
    return omega


def _settled(paired: Paired, poles: Complex) -> Real | None:
    """Rows of kp and ki."""
    plants = paired.matrix.delayed(paired.scan_delay)(poles)
    gains = np.zeros((2, len(paired)))
    for done in range(_MOST_ROUNDS):
        before = gains.copy()
        for n, pole in enumerate(poles):
            placed = _placing(pole, seen_by(n, plants[n], gains[0] + gains[1] / pole))
            gains[:, n] += (placed - gains[:, n]) * (1.0 if done < 10 else 0.5)
        if (np.abs(gains - before) <= 1e-6 * np.abs(gains)).all():
            return gains
    return None


def _placing(pole: Complex, seen: Complex) -> Real:
    """kp and ki such that kp + ki/p = −1/ĝ(p)."""
    needed = -1 / seen
    ki = needed.imag / (1 / pole).imag
    return np.array([needed.real - ki * (1 / pole).real, ki])


METHOD = Method(tune, forms=("pi",))
