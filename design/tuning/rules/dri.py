"""SIMC corrected by the dynamic relative interaction (He, Cai, Wu and He, 2005).

With each other loop k closed as e^(−Lₖs)/(τₖs + 1), loop i's element is multiplied by

    ρ = 1 − g_io (G_oo ∘ P)⁻¹ g_oi / gᵢᵢ

where P is all ones but for the inverses of those closed loops on its diagonal. At ω = 1/(τ + L), the gain is
multiplied by max(1, |ρ|), and max(0, −arg ρ / ω) joins the dead time.
"""

from dataclasses import replace

import numpy as np

from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.tuning.method_interface import Method, Proposal, Task
from loopwright.design.tuning.rules.simc import modelling_notes, simc


def tune(task: Task) -> Proposal:
    paired = task.paired
    elements = paired.diagonal(task.order)
    gains = []
    for n, (element, factor, omega) in enumerate(zip(elements, *interaction_factors(task), strict=True)):
        added = max(0.0, -np.angle(factor) / omega)
        worse = replace(element, gain=element.gain * max(1.0, abs(factor)), delay=element.delay + added)
        tau = task.detuning_factor * (paired.response_time(n, element) + added)
        gains.append(simc(worse, tau, paired.scan_delay))
    speed = f"a closed-loop time constant of {task.detuning_factor:.3g} × dead time"
    note = f"SIMC with {speed}, on models corrected for interaction"
    return Proposal(task.loops(gains), (note, *modelling_notes(elements, task.order)))


def interaction_factors(task: Task) -> tuple[Complex, Real]:
    """Return each loop's ρ, and the frequency at which it is evaluated."""
    paired = task.paired
    elements = paired.diagonal(task.order)
    delays = np.array([element.delay for element in elements]) + paired.scan_delay
    taus = task.detuning_factor * np.array([paired.response_time(n, each) for n, each in enumerate(elements)])
    omega = 1 / (taus + delays)
    factors = []
    for n, s in enumerate(1j * omega):
        plant, others = paired.matrix(s), np.arange(len(paired)) != n
        closed = plant + np.diag(np.diag(plant) * ((taus * s + 1) * np.exp(delays * s) - 1))
        detour = plant[n, others] @ np.linalg.solve(closed[np.ix_(others, others)], plant[others, n])
        factors.append(1 - detour / plant[n, n])
    return np.array(factors), omega


METHOD = Method(tune, published=True)
