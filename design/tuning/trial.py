"""One candidate tuning from one method, verified only as far as the detuning search needs."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from loopwright.design.linear.matrices import (
    Complex,
    Real,
    identity,
    inverse,
    largest_singular_value,
    product,
)
from loopwright.design.tuning.method_interface import Task
from loopwright.design.tuning.methods import METHODS
from loopwright.design.verification.integrity import integrity
from loopwright.design.verification.sensitivity import sensitivity_peak, sensitivity_peaks
from loopwright.design.verification.signs import contradicted_signs
from loopwright.design.verification.verdict import Verdict, why_unstable

ROBUST_MS = 2.2
_MAX_LOOPS_ALL_SUBSETS = 7
_MAX_LOOPS_FULL_VERDICT = 4


class Trial:
    """A method's gains, rounded and then checked. With `keep_if_stable`, a high Ms will not reject them."""

    def __init__(self, task: Task, method: str, *, keep_if_stable: bool = False) -> None:
        self.method, self._keep_if_stable = method, keep_if_stable
        self.proposal = METHODS[method].tune(task)
        self.task = task = replace(task, paired=self.proposal.paired or task.paired)
        self.tuning = task.paired.tuning(self.proposal.terms)
        self.loops = task.paired.closed(self.tuning.terms)

    @cached_property
    def verdict(self) -> Verdict:
        return self.task.paired.verdict(self.tuning, self.loops)

    @cached_property
    def instability(self) -> str | None:
        if self._uses_full_verdict:
            return self.verdict.reason
        return why_unstable(self.task.paired.plant, self.tuning, self.loops)

    @cached_property
    def peaks(self) -> dict[str, float]:
        """Ms, Mt and Ks of a stable tuning."""
        if self._uses_full_verdict:
            return {name: getattr(self.verdict, name) for name in ("ms", "mt", "ks")}
        ms, mt, ks = sensitivity_peaks(self.loops, self.task.paired.pv_scales, self.task.paired.mv_scales)
        return {"ms": ms, "mt": mt, "ks": ks}

    @property
    def ms(self) -> float:
        """Ms: exact if the tuning may be robust, and otherwise a close lower bound, which is cheaper."""
        return self._ms_lower_bound if self._ms_lower_bound > ROBUST_MS else self.peaks["ms"]

    @cached_property
    def keeps_integrity(self) -> bool:
        if self._uses_full_verdict:
            return self.verdict.integrity
        return integrity(self.loops, _MAX_LOOPS_ALL_SUBSETS).fails_in_manual is None

    @cached_property
    def rejection(self) -> str | None:
        """Why this tuning must not be written, or None if it may be."""
        if self.instability:
            return f"is unstable: {self.instability}"
        if any(limits := self.task.options.limits) and (broken := limits.violations(self.peaks)):
            return f"exceeds the limits: {'; '.join(broken)}"
        for pv, reason in contradicted_signs(self.tuning, self.loops).items():
            return f'has the wrong control action for "{pv}": {reason}'
        return None

    @cached_property
    def balanced_scales(self) -> tuple[Real, float] | None:
        """Better output scales and the Ms with them, if the present scales alone more than double a high Ms.

        A change of scales turns S into D⁻¹SD. That changes neither its poles nor the model error that each
        loop tolerates.
        """
        if self._ms_lower_bound <= ROBUST_MS:
            return None
        from scipy.linalg import matrix_balance  # slow to import, and seldom needed

        largest = np.abs(self._sensitivity).max(axis=0)
        factors = matrix_balance(largest, permute=False, separate=True)[1][0]
        if factors.max() <= 2 * factors.min():
            return None
        scales = self.task.paired.pv_scales * factors / factors.min()
        ms = sensitivity_peak(self.loops, scales)
        return (scales, ms) if 2 * ms < self._ms_lower_bound else None

    @cached_property
    def _uses_full_verdict(self) -> bool:
        """Whether this trial is likely to be chosen. Its full verdict, needed anyway, then answers all."""
        affordable = len(self.loops) <= _MAX_LOOPS_FULL_VERDICT and not any(self.task.options.limits)
        return affordable and (self._keep_if_stable or self._ms_lower_bound <= ROBUST_MS)

    @cached_property
    def _sensitivity(self) -> Complex:
        """S between scaled signals, on the paired plant's fixed grid."""
        paired = self.task.paired
        controller, plant = self.loops(1j * paired.omega)
        unscaled = inverse(identity(len(paired)) + product(plant, controller))
        return np.asarray(unscaled * paired.pv_scales / paired.pv_scales[:, None])

    @cached_property
    def _ms_lower_bound(self) -> float:
        return float(largest_singular_value(self._sensitivity).max())
