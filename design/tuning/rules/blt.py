"""Biggest log-modulus tuning (Luyben, 1986; with derivative, Monica, Yu and Luyben, 1988).

Ziegler-Nichols settings for each loop, detuned by one factor F: kp = Ku/2.2/F, ti = F·Pu/1.2, td = Pu/8/F_D.
F is the least, from 1 up, at which n loops are stable and |W/(1 + W)| peaks at 2n dB, W = det(I + GC) − 1.
A loop's weight multiplies its F.
"""

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.linear.frequencies import log_grid
from loopwright.design.linear.matrices import identity, log_determinant
from loopwright.design.linear.sweep import first_grid
from loopwright.design.tuning.bisection import smallest_sufficient
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task
from loopwright.design.verification.nyquist_stability import instability

_STEP = 1.25
_DETUNINGS = _STEP ** np.arange(32)
_DERIVATIVE_DETUNINGS = _STEP ** np.arange(14)


def tune(task: Task) -> Proposal:
    family = BltFamily(task)
    factor, derivative = task.options.detune or family.least_detuning(np.inf), np.inf
    for _ in range(6 if task.options.form == "pid" else 0):
        best = min(_DERIVATIVE_DETUNINGS, key=lambda each: family.log_modulus(factor, each))
        if best == derivative:
            break
        factor, derivative = task.options.detune or family.least_detuning(best), best
    note = f"Ziegler-Nichols settings detuned by a factor F = {factor:.3g}"
    note += " times each loop's weight" * bool(task.options.weights)
    note += f", and the derivative by {derivative:.3g}" * (task.options.form == "pid")
    return Proposal(family.terms(factor, derivative), (note,), factor)


class BltFamily:
    """The tunings for every pair of detuning factors, F and F_D."""

    def __init__(self, task: Task) -> None:
        self.task, self.paired = task, task.paired
        self.gains, self.periods = self.paired.ultimate_points
        self.weights = np.array([(task.options.weights or {}).get(pv, 1.0) for pv in self.paired.pvs])
        self.limit = 2 * len(self.paired)
        self.loops = self.paired.closed(self.terms(1.0, np.inf))
        low = 2 * np.pi / self.periods.max() / 1e4
        high = min(20 * np.pi / self.periods.min(), np.pi / (self.paired.period or 1e-300))
        self.omega = log_grid(low, high, 160 if len(self.loops) <= 12 else 20)
        if self.paired.matrix.lags.imag.any():
            self.omega = np.union1d(self.omega, first_grid(self.loops, low, high))
        self.plant = self.loops(1j * self.omega)[1]

    def terms(self, factor: float, derivative: float) -> tuple[Term, ...]:
        kp = self.gains / 2.2 / (factor * self.weights)
        ki, kd = kp / (factor * self.weights * self.periods / 1.2), kp * self.periods / 8 / derivative
        return self.task.loops(map(Gains, kp, ki, kd))

    def log_modulus(self, factor: float, derivative: float) -> float:
        """Return the peak of 20 log|W/(1 + W)|, from a parabola through the three points around it."""
        loops = self.paired.closed(self.terms(factor, derivative))
        controller = np.diagonal(loops.controller.undelayed(1j * self.omega), axis1=1, axis2=2)
        difference = identity(len(loops)) + self.plant * controller[:, None, :]
        modulus = np.abs(1 - np.exp(-log_determinant(difference)))
        top = int(modulus.argmax())
        if not 0 < top < len(modulus) - 1:
            return float(20 * np.log10(modulus[top]))
        offsets = np.log(self.omega[top - 1 : top + 2] / self.omega[top])
        bend, slope, height = np.linalg.solve(np.vander(offsets), 20 * np.log10(modulus[top - 1 : top + 2]))
        return float(height - slope**2 / (4 * bend) if bend < 0 else height)

    def least_detuning(self, derivative: float) -> float:
        def low_enough(factor: float) -> bool:
            return self.log_modulus(factor, derivative) <= self.limit

        def stable(factor: float) -> bool:
            return instability(self.paired.closed(self.terms(factor, derivative))) is None

        for enough in filter(low_enough, _DETUNINGS):
            too_little = max(enough / _STEP, 1.0)
            if stable(factor := smallest_sufficient(low_enough, too_little, enough, 2e-4)):
                return factor
            if stable(enough):  # an unstable loop can have a low peak too
                return smallest_sufficient(
                    lambda each: low_enough(each) and stable(each), factor, enough, 2e-4
                )
        raise Refusal(
            f"no detuning factor makes the loops stable with a log modulus of at most {self.limit} dB; "
            "try --method etf, or another --pairing"
        )


METHOD = Method(tune, published=True, extra_options=("weights",))
