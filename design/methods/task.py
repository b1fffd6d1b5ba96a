"""What a tuning method is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from loopwright.config import Plant, Refusal, Term
from loopwright.design.feedback import Feedback
from loopwright.design.response import TransferMatrix

Structure = Literal["decentralized", "sparse", "full"]
Form = Literal["pi", "pid"]


@dataclass(frozen=True)
class Task:
    """A paired plant and the engineer's wishes. Times are in seconds; None leaves a choice to the method."""

    plant: Plant
    pairing: Mapping[str, str]
    structure: Structure = "decentralized"
    form: Form = "pi"
    period: float | None = None
    derivative_filter: float | None = None
    gain_margin: float | None = None
    epsilon: float | None = None

    @cached_property
    def matrix(self) -> TransferMatrix:
        """The plant with its pairs on the diagonal."""
        return TransferMatrix.of(self.plant, self.pairing, self.pairing.values())

    @cached_property
    def pvs(self) -> tuple[str, ...]:
        return tuple(self.pairing)

    @cached_property
    def mvs(self) -> tuple[str, ...]:
        return tuple(self.pairing.values())

    @property
    def scan_delay(self) -> float:
        """The dead time that scanning adds: half a period for the hold, and one from read to write."""
        return 1.5 * (self.period or 0.0)

    def term(self, pv: int, mv: int, kp: float, ki: float, kd: float = 0.0) -> Term:
        tf = 0.0 if not kd else kd / kp / 10 if self.derivative_filter is None else self.derivative_filter
        return Term(self.pvs[pv], self.mvs[mv], float(kp), float(ki), float(kd), float(tf))

    def closed(self, terms: Iterable[Term]) -> Feedback:
        return Feedback.of(self.plant, self.pairing, terms, self.period)

    def require_ordinary_loops(self) -> None:
        """Refuse a plant that the classical rules do not cover."""
        for n, (pv, mv) in enumerate(self.pairing.items()):
            if self.matrix.unstable_rows[n]:
                raise Refusal(f'"{pv}" is unstable in open loop, {_BY_HAND}')
            if self.matrix.integrators[n].max() > 1:
                raise Refusal(f'"{pv}" integrates twice, {_BY_HAND}')
            if not self.matrix.gain[n, n] or self.matrix.integrators[n, n] < 0:
                raise Refusal(f'"{mv}" has no lasting effect on "{pv}"; choose another pairing')


_BY_HAND = "which the tuning rules do not cover; write a tuning by hand and judge it with `loopwright verify`"


@dataclass(frozen=True)
class Proposal:
    """Gains that have not been verified yet."""

    terms: tuple[Term, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Method:
    tune: Callable[[Task], Proposal]
    structures: tuple[Structure, ...]
    settings: tuple[str, ...]  # the fields of a Task that only some methods honour
    advice: str  # what to try when its gains fall short
