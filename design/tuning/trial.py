"""One tuning from one method, judged only as far as the search needs."""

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
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.paired import rounded_tuning
from loopwright.design.tuning.task import Task
from loopwright.design.verification.integrity import integrity
from loopwright.design.verification.peaks import sensitivity_peak, sensitivity_peaks
from loopwright.design.verification.signs import contradicted_signs
from loopwright.design.verification.verdict import Verdict, why_unstable

ROBUST_MS = 2.2
_MAX_LOOPS_ALL_SUBSETS = 7
_MAX_LOOPS_FULL_VERDICT = 4


class Trial:
    """The rounded gains are the ones judged. One that `keep_if_stable` is kept however fragile it is."""

    def __init__(self, task: Task, method: str, *, keep_if_stable: bool = False) -> None:
        self.method, self._keep_if_stable = method, keep_if_stable
        self.proposal = METHODS[method].tune(task)
        self.task = task = replace(task, paired=self.proposal.paired or task.paired)
        self.tuning = rounded_tuning(task.paired, self.proposal.terms)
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
        """ms, mt and ks of a stable tuning."""
        if self._uses_full_verdict:
            return {name: getattr(self.verdict, name) for name in ("ms", "mt", "ks")}
        ms, mt, ks = sensitivity_peaks(self.loops, self.task.paired.pv_scales, self.task.paired.mv_scales)
        return {"ms": ms, "mt": mt, "ks": ks}

    @property
    def ms(self) -> float:
        """Exact where it may be robust; where it cannot be, a close lower bound."""
        return self._ms_lower_bound if self._ms_lower_bound > ROBUST_MS else self.peaks["ms"]

    @cached_property
    def keeps_integrity(self) -> bool:
        if self._uses_full_verdict:
            return self.verdict.integrity
        return integrity(self.loops, _MAX_LOOPS_ALL_SUBSETS).fails_in_manual is None

    @cached_property
    def rejection(self) -> str | None:
        """Why this tuning may not be written."""
        if self.instability:
            return f"is unstable: {self.instability}"
        if self.task.limits and (broken := self.task.limits.violations(self.peaks)):
            return f"misses its limits: {'; '.join(broken)}"
        for pv, reason in contradicted_signs(self.tuning, self.loops).items():
            return f'pushes "{pv}" the wrong way: {reason}'
        return None

    @cached_property
    def balanced_scales(self) -> tuple[Real, float] | None:
        """Where the outputs' scales alone more than double a high ms: scales that do not, and ms with them.

        S becomes D⁻¹SD when the scales change. Its poles stay, and so does the error that each loop can bear.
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
        """Then the whole verdict, which would be needed anyway, answers every question."""
        affordable = len(self.loops) <= _MAX_LOOPS_FULL_VERDICT and not self.task.limits
        return affordable and (self._keep_if_stable or self._ms_lower_bound <= ROBUST_MS)

    @cached_property
    def _sensitivity(self) -> Complex:
        """S, scaled, on the methods' fixed grid."""
        paired = self.task.paired
        controller, plant = self.loops(1j * paired.omega)
        unscaled = inverse(identity(len(paired)) + product(plant, controller))
        return np.asarray(unscaled * paired.pv_scales / paired.pv_scales[:, None])

    @cached_property
    def _ms_lower_bound(self) -> float:
        return float(largest_singular_value(self._sensitivity).max())
