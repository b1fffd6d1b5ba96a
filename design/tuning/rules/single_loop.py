"""Two ways to tune one loop from its frequency response, which several rules share.

`tune_for_peak` finds the most integral action that keeps the Nyquist curve outside a circle round −1 (after
Åström, Panagopoulos and Hägglund, 1998). It needs no model, so it suits a loop seen through other loops or a
decoupler. `detuned_until` detunes SIMC until the loop meets a bound that makes all the loops stable together.
"""

from collections.abc import Callable, Sequence

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Complex, Mask, Real
from loopwright.design.tuning.method_interface import Gains, NoSolutionAtThisDetuning, Proposal, Task
from loopwright.design.tuning.rules.simc import in_series, modelling_notes, second_lag, simc

_SHARES = np.linspace(0.0, 0.98, 25)  # of the largest proportional gain
_TAU_FACTORS = 1.15 ** np.arange(46)


def loop_ms_limit(task: Task) -> float:
    """Return the limit on a single loop's Ms: 1.4, and nearer to 1 with more detuning."""
    return 1 + 0.4 / task.detuning_factor


def tune_for_peak(task: Task, loop: int, responses: Sequence[Complex]) -> Gains:
    """Return gains that suit all the `responses`, which are at `task.paired.omega` and have positive gains.

    kp rises from 0, and then ki from 0, without touching the circle, so the loop never leaves stability.
    """
    paired = task.paired
    s, seen = np.tile(1j * paired.omega, len(responses)), np.concatenate(responses)
    element = paired.element(loop, loop, task.order)
    if not element.delay:  # nothing else would bound the gain
        seen = seen * np.exp(-s * paired.time_scale(loop, loop, element) / 4)
    td = second_lag(element) + element.delay / 3 if task.options.form == "pid" else 0.0
    seen = seen * task.response(Gains(1.0, 0.0, td), s)
    radius = 1 / loop_ms_limit(task)
    # The second bound, a loop gain of 1 at the top of the grid, serves a curve that never nears −1.
    most = min(float(_first_touch(np.ones_like(seen), seen, radius)), 1 / abs(seen[-1]))
    kp = most * _SHARES
    ki = _first_touch(1 + kp[:, None] * seen, seen / s, radius)
    if not np.isfinite(ki).all():
        raise NoSolutionAtThisDetuning(f'nothing in the model limits the gain of "{paired.pvs[loop]}"')
    best = int(ki.argmax())
    return in_series(float(kp[best]), float(ki[best]), td)


def _first_touch(start: Complex, direction: Complex, radius: float) -> Real:
    """Return the least k > 0 at which |start + k·direction| = radius, anywhere along the last axis."""
    approach, clearance = -(start * direction.conj()).real, np.abs(start) ** 2 - radius**2
    discriminant = approach**2 - np.abs(direction) ** 2 * clearance
    touches = (approach > 0) & (discriminant >= 0)
    roots = np.full(touches.shape, np.inf)
    np.divide(clearance, approach + np.sqrt(np.abs(discriminant)), out=roots, where=touches)
    return np.asarray(roots.min(axis=-1))


def relative_interaction(task: Task) -> Complex:
    """Return E = (G − Ḡ)Ḡ⁻¹ over frequency, where Ḡ = diag G."""
    response = task.paired.response
    diagonal = np.diagonal(response, axis1=1, axis2=2)[:, None, :]
    return np.asarray(response * (1 - np.eye(len(task.paired))) / diagonal)


def detuned_until(task: Task, holds: Callable[[Complex], Mask], aim: str) -> Proposal:
    """SIMC, with each loop's τ raised until `holds` is true of its loop gain gc at every frequency."""
    paired, s = task.paired, 1j * task.paired.omega
    elements = paired.diagonal(task.order)
    gains, tau_factors = [], []
    for n, element in enumerate(elements):
        tau = paired.response_time(n, element)
        candidates = [simc(element, tau * each, paired.scan_delay) for each in _TAU_FACTORS.tolist()]
        fails = np.count_nonzero(~holds(task.responses(candidates, s) * paired.response[:, n, n]), axis=-1)
        if fails[-1]:
            raise Refusal(f'no detuning of the loop "{paired.pvs[n]}" ensures that {aim}')
        tau_factors.append(_TAU_FACTORS[np.flatnonzero(fails).max(initial=-1) + 1] * task.detuning_factor)
        gains.append(simc(element, tau * tau_factors[-1], paired.scan_delay))
    note = f"SIMC detuned by factors of {min(tau_factors):.3g} to {max(tau_factors):.3g}, so that {aim}"
    return Proposal(task.loops(gains), (note, *modelling_notes(elements, task.order)))
