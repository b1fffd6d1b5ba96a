"""One tuning from one method, judged only as far as the search needs."""

from functools import cached_property

import numpy as np

from loopwright.design.drafting import drafted
from loopwright.design.integrity import integrity
from loopwright.design.matrices import Real
from loopwright.design.methods import METHODS
from loopwright.design.methods.task import Task
from loopwright.design.peaks import sensitivity_peak, sensitivity_peaks
from loopwright.design.signs import wrong_signs
from loopwright.design.verification import Verdict, judge, why_unstable

ROBUST_MS = 2.2
_MOST_EXHAUSTED_IN_SEARCH = 7


class Trial:
    """The rounded gains are the ones judged. With `likely`, the whole verdict is worked out at once."""

    def __init__(self, task: Task, method: str, *, likely: bool = False) -> None:
        self.task, self.method, self._likely = task, method, likely
        self.proposal = METHODS[method].tune(task)
        self.tuning = drafted(task.paired, self.proposal.terms)
        self.loops = task.paired.closed(self.tuning.terms)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.task.paired.plant, self.tuning, self.loops)

    @cached_property
    def glance(self) -> Verdict:
        """Stability and the peaks. Integrity costs twice as much with each loop, so it is left out."""
        if self._likely:
            return self.verdict
        if reason := why_unstable(self.task.paired.plant, self.tuning, self.loops):
            return Verdict(False, reason=reason)
        paired = self.task.paired
        return Verdict(True, False, *sensitivity_peaks(self.loops, paired.pv_scales, paired.mv_scales))

    @cached_property
    def keeps_integrity(self) -> bool:
        return integrity(self.loops, _MOST_EXHAUSTED_IN_SEARCH).fails_in_manual is None

    @cached_property
    def shortfall(self) -> str | None:
        """Why this tuning may not be written."""
        if not self.glance.stable:
            return f"is unstable: {self.glance.reason}"
        if broken := self.task.limits.broken_by(self.glance):
            return f"misses its limits: {'; '.join(broken)}"
        for pv, reason in wrong_signs(self.task.paired.plant, self.tuning).items():
            return f'pushes "{pv}" the wrong way: {reason}'
        return None

    @cached_property
    def fairer_scales(self) -> tuple[Real, float] | None:
        """Where the outputs' scales alone more than double a high ms: scales that do not, and ms with them.

        S becomes D⁻¹SD when the scales change. Its poles stay, and so does the error that each loop can bear.
        """
        if not self.glance.ms or self.glance.ms <= ROBUST_MS:
            return None
        from scipy.linalg import matrix_balance

        paired = self.task.paired
        controller, plant = self.loops(1j * paired.omega)
        largest = np.abs(np.linalg.inv(np.eye(len(paired)) + plant @ controller)).max(axis=0)
        scaled = largest * paired.pv_scales / paired.pv_scales[:, None]
        factors = matrix_balance(scaled, permute=False, separate=True)[1][0]
        if factors.max() <= 2 * factors.min():
            return None
        scales = paired.pv_scales * factors / factors.min()
        ms = sensitivity_peak(self.loops, scales)
        return (scales, ms) if 2 * ms < self.glance.ms else None

    @property
    def ms(self) -> float:
        return self.glance.ms or np.inf
