"""Biggest log-modulus tuning (Luyben, 1986; with derivative, Monica, Yu and Luyben, 1988).

Ziegler-Nichols settings for each loop, detuned by one factor F: kp = Ku/2.2/F, ti = F·Pu/1.2, td = Pu/8/F_D.
F is the least, from 1 up, at which n loops are stable and |W/(1 + W)| peaks at 2n dB, W = det(I + GC) − 1.
"""

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.frequencies import phase_crossover
from loopwright.design.matrices import Real, batches
from loopwright.design.methods.task import Method, Proposal, Task
from loopwright.design.peaks import peak
from loopwright.design.stability import instability
from loopwright.design.sweep import first_grid

_DETUNINGS = 1.25 ** np.arange(32)
_DERIVATIVE_DETUNINGS = 1.25 ** np.arange(14)


def tune(task: Task) -> Proposal:
    task.require_ordinary_loops()
    family = _Family(task)
    factor, derivative = family.least_detuning(np.inf), np.inf
    for _ in range(6 if task.form == "pid" else 0):
        best = min(_DERIVATIVE_DETUNINGS, key=lambda each: family.log_modulus(factor, each))
        if best == derivative:
            break
        factor, derivative = family.least_detuning(best), best
    note = f"Ziegler-Nichols settings detuned by F = {factor:.3g}"
    if task.form == "pid":
        note += f", and the derivative by {derivative:.3g}"
    return Proposal(family.terms(factor, derivative), (note,))


def ultimate_points(task: Task) -> tuple[Real, Real]:
    """Each loop's signed ultimate gain, and its ultimate frequency, with the scan's delay."""
    alone = task.matrix.diagonal()
    for pv, omega in zip(task.pvs, phase_crossover(alone)[0], strict=True):
        if np.isnan(omega):
            raise Refusal(
                f'the phase of "{pv}" never reaches −180°, so it has no ultimate gain; try --method etf'
            )
    scanned = alone.delayed(task.scan_delay)
    omega = phase_crossover(scanned)
    return 1 / (alone.gain * np.exp(scanned.shape_at(omega).real))[0], omega[0]


class _Family:
    """The tunings that F and F_D span."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.gains, frequencies = ultimate_points(task)
        self.periods = 2 * np.pi / frequencies
        self.loops = task.closed(self.terms(1.0, np.inf))
        low, high = frequencies.min() / 1e4, min(frequencies.max() * 10, np.pi / (task.period or 1e-300))
        fine = np.geomspace(low, high, int(np.log10(high / low) * (80 if len(self.loops) <= 12 else 20)))
        self.omega = np.union1d(fine, first_grid(self.loops, low, high))

    def terms(self, factor: float, derivative: float) -> tuple[Term, ...]:
        kp = self.gains / 2.2 / factor
        ki, kd = kp / (factor * self.periods / 1.2), kp * self.periods / 8 / derivative
        return tuple(self.task.term(n, n, kp[n], ki[n], kd[n]) for n in range(len(kp)))

    def log_modulus(self, factor: float, derivative: float) -> float:
        loops = self.loops.retuned(self.terms(factor, derivative), self.task.pairing)

        def modulus(omega: Real) -> Real:
            responses = (loops(1j * part) for part in batches(omega, len(loops)))
            found = [np.linalg.slogdet(np.eye(len(loops)) + c @ g) for c, g in responses]
            return np.concatenate([np.abs(1 - np.exp(-size) / sign) for sign, size in found])

        return float(20 * np.log10(peak(modulus, self.omega, summits=3)))

    def least_detuning(self, derivative: float) -> float:
        limit = 2 * len(self.loops)

        def suffices(factor: float) -> bool:
            loops = self.loops.retuned(self.terms(factor, derivative), self.task.pairing)
            return self.log_modulus(factor, derivative) <= limit and instability(loops) is None

        enough = next(filter(suffices, _DETUNINGS), None)
        if enough is None:
            raise Refusal(f"no detuning makes the loops stable with a peak of {limit} dB; {METHOD.advice}")
        step = 1.25
        for _ in range(12 if enough > 1 else 0):
            step = np.sqrt(step)
            enough = enough / step if suffices(enough / step) else enough
        return float(enough)


METHOD = Method(
    tune, ("decentralized",), (), "try --method etf with a --gain-margin above 3, or another --pairing"
)
