"""What is to be minimised, and on which plants the limits must hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from loopwright.config import Term
from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Complex, Real
from loopwright.design.methods.paired import Paired
from loopwright.design.methods.task import Objective
from loopwright.design.optimal.errors import Errors
from loopwright.design.peaks import NEAR_AXIS
from loopwright.design.stability import instability

_MOST_LOOPS_EACH_OPENED = 4


@dataclass(frozen=True)
class Case:
    """One model, with these loops in automatic."""

    model: Feedback
    loops: tuple[int, ...]

    @property
    def is_whole(self) -> bool:
        return len(self.loops) == len(self.model)


@dataclass(frozen=True, eq=False)
class Problem:
    """`cases` begins with the operating points, and grows as the search finds more that need watching."""

    points: Sequence[Paired]  # one pairing, on each plant
    objective: Objective
    ms: float
    mt: float
    noise: Real  # the noise gain allowed to each mv
    keeps_integrity: bool
    errors: Sequence[Errors]
    tell: Callable[[str], None]
    cases: list[Case] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.cases:
            return
        everyone = self.everyone
        subsets = [everyone]
        if self.keeps_integrity and len(everyone) > 1:
            subsets += [(n,) for n in everyone]
            if 2 < len(everyone) <= _MOST_LOOPS_EACH_OPENED:
                subsets += [everyone[:n] + everyone[n + 1 :] for n in everyone]
        self.cases.extend(Case(model, loops) for loops in subsets for model in self.models)
        self.cases.extend(Case(model, everyone) for each in self.errors for model in each.liveliest())

    @property
    def paired(self) -> Paired:
        return self.points[0]

    @property
    def everyone(self) -> tuple[int, ...]:
        return tuple(range(len(self.paired)))

    @cached_property
    def models(self) -> list[Feedback]:
        return [point.closed(()) for point in self.points]

    @property
    def limits(self) -> dict[str, float]:
        """ks is measured against the noise allowed."""
        return {"ms": self.ms, "mt": self.mt, "ks": 1.0 if np.isfinite(self.noise).any() else np.inf}

    @property
    def ms_in_manual(self) -> float:
        """The limit with some loops in manual, so that integrity has a margin too."""
        return max(10.0, 2 * self.ms)

    def scaled(self, model: Feedback, omega: Real) -> Complex:
        """G between scaled signals, with the hold and the scan's delay."""
        return np.asarray(
            model(NEAR_AXIS * omega)[1] * self.paired.mv_scales / self.paired.pv_scales[:, None]
        )

    def is_stable(self, terms: Sequence[Term]) -> bool:
        """In every case, by the verifier's count."""
        if (question := (tuple(terms), len(self.cases))) not in self._verdicts:
            closed = {case.model: case.model.retuned(terms, self.paired.pairing) for case in self.cases}
            parts = (
                closed[case.model] if case.is_whole else closed[case.model].part(case.loops)
                for case in self.cases
            )
            self._verdicts[question] = not any(map(instability, parts))
        return self._verdicts[question]

    @cached_property
    def _verdicts(self) -> dict[tuple[tuple[Term, ...], int], bool]:
        return {}
