"""A plant with its loops paired, and the quantities that tuning methods need from it, each computed once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from loopwright.config import Plant, Refusal, Term, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import phase_crossover
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.linear.reduction import LowOrder, reduced
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.linear.sweep import first_grid
from loopwright.design.pairing.interaction import rga, steady_gain
from loopwright.design.pairing.ranking import Pairing, Pairings
from loopwright.design.verification.verdict import Verdict, verify_loops

_FIGURES = 5
_Array = TypeVar("_Array", Real, Complex)
_BY_HAND = "which no tuning method supports; write the tuning yourself and check it with `loopwright verify`"


@dataclass(frozen=True, eq=False)
class PairedPlant:
    """Loop n is the nth pair, and matrices have the pairs on their diagonal. Times are in seconds."""

    plant: Plant
    pairing: Mapping[str, str]
    period: float | None = None
    _elements: dict[tuple[int, int, int], LowOrder] = field(default_factory=dict, init=False, repr=False)
    _verdicts: dict[tuple[Term, ...], Verdict] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.pairing)

    @cached_property
    def pvs(self) -> tuple[str, ...]:
        return tuple(self.pairing)

    @cached_property
    def mvs(self) -> tuple[str, ...]:
        return tuple(self.pairing.values())

    @cached_property
    def pv_scales(self) -> Real:
        return np.array([self.plant.outputs[name].effective_scale for name in self.pvs])

    @cached_property
    def mv_scales(self) -> Real:
        return np.array([self.plant.inputs[name].effective_scale for name in self.mvs])

    @cached_property
    def _open(self) -> Feedback:
        return Feedback.of(self.plant, self.pairing, (), self.period)

    @property
    def matrix(self) -> TransferMatrix:
        return self._open.plant

    def scaled(self, gains: _Array) -> _Array:
        """Return plant gains, [...][pv][mv], between scaled signals."""
        return np.asarray(gains * self.mv_scales / self.pv_scales[:, None])

    def closed(self, terms: Iterable[Term]) -> Feedback:
        return self._open.retuned(terms, self.pairing)

    def tuning(self, terms: Sequence[Term]) -> Tuning:
        """Return the terms as they would be written: rounded, and in the plant's time unit."""
        unit, pairing = self.plant.unit_seconds, self.pairing
        own = {term.pv: term for term in terms if pairing[term.pv] == term.mv}
        loops = [_entry(own[pv], unit) for pv in pairing]
        cross = [_entry(term, unit) for term in terms if pairing[term.pv] != term.mv]
        fields = {"format": 1, "time_unit": self.plant.time_unit, "loops": loops, "cross": cross}
        return Tuning.parse(fields, "the designed tuning")

    def verdict(self, tuning: Tuning, loops: Feedback) -> Verdict:
        """Verify a tuning. The result is cached, since several methods often arrive at the same gains."""
        if tuning.terms not in self._verdicts:
            self._verdicts[tuning.terms] = verify_loops(self.plant, tuning, loops)
        return self._verdicts[tuning.terms]

    @property
    def scan_delay(self) -> float:
        """The dead time that scanning adds: half a period for the hold, and one from read to write."""
        return 1.5 * (self.period or 0.0)

    def element(self, pv: int, mv: int, order: int = 1) -> LowOrder:
        """Return an element, reduced to `order` poles and a dead time."""
        if (pv, mv, order) not in self._elements:
            self._elements[pv, mv, order] = reduced(self.matrix, pv, mv, order)
        return self._elements[pv, mv, order]

    def diagonal(self, order: int = 1) -> list[LowOrder]:
        """Return each loop's own element, reduced to `order` poles and a dead time."""
        return [self.element(n, n, order) for n in range(len(self))]

    def time_scale(self, pv: int, mv: int, element: LowOrder) -> float:
        """Return a response time for an element with no dead time.

        It is the element's lag, or else the plant's longest, or else the time that an integrator takes to
        move by one scale.
        """
        if element.a1 and not element.integrates:
            return element.a1
        if self.matrix.time_constants.size:
            return float(self.matrix.time_constants.max())
        return self.pv_scales[pv] / self.mv_scales[mv] / abs(element.gain) if element.integrates else 1.0

    def response_time(self, loop: int, element: LowOrder) -> float:
        """Return the usual closed-loop time constant τ: the dead time, including the scan's."""
        delay = element.delay + self.scan_delay
        return delay if element.delay else max(delay, self.time_scale(loop, loop, element))

    @cached_property
    def response_times(self) -> list[float]:
        """Each loop's `response_time`, on its first-order element."""
        return [self.response_time(n, each) for n, each in enumerate(self.diagonal())]

    @cached_property
    def relative_gains(self) -> Real:
        return rga(steady_gain(self.matrix))

    @cached_property
    def measures(self) -> Pairing:
        """The pairing's steady-state measures: whether it is admissible, and can have integrity."""
        return Pairings(steady_gain(self.matrix), self.pvs, self.mvs).assess(tuple(range(len(self))))

    @cached_property
    def omega(self) -> Real:
        """Frequencies from far below the slowest loop to well above the fastest, dense at resonances."""
        low = 1e-3 / max(*self.response_times, self.matrix.time_constants.max(initial=0.0))
        high = min(50 / min(self.response_times), np.pi / self.period if self.period else np.inf)
        even = np.geomspace(low, high, int(30 * np.log10(high / low)))
        return np.union1d(even, first_grid(self._open, low, high)) if self.matrix.lags.imag.any() else even

    @cached_property
    def response(self) -> Complex:
        """G(jω) at `omega`, with the scan's delay."""
        return self.matrix.delayed(self.scan_delay)(1j * self.omega)

    @cached_property
    def ultimate_points(self) -> tuple[Real, Real]:
        """Each loop's signed ultimate gain and its ultimate period, with the scan's delay."""
        alone = self.matrix.diagonal()
        omega = phase_crossover(alone)
        for pv in np.array(self.pvs, object)[np.isnan(omega[0])]:
            raise Refusal(f'"{pv}" has no ultimate gain, as its phase never reaches −180°; try --method etf')
        if self.period:
            omega = phase_crossover(alone.delayed(self.scan_delay))
        return 1 / (alone.gain * np.exp(alone.shape_at(omega).real))[0], 2 * np.pi / omega[0]

    def require_tunable_loops(self) -> None:
        """Refuse a plant that no tuning method supports."""
        unstable = self.matrix.unstable_rows
        for n, (pv, mv) in enumerate(self.pairing.items()):
            if unstable[n]:
                raise Refusal(f'"{pv}" is unstable in open loop, {_BY_HAND}')
            if self.matrix.integrators[n].max() > 1:
                raise Refusal(f'"{pv}" is a double integrator, {_BY_HAND}')
            if not self.matrix.gain[n, n] or self.matrix.integrators[n, n] < 0:
                raise Refusal(f'"{mv}" has no steady-state effect on "{pv}"; choose another pairing')

    def require_positive_relative_gains(self) -> None:
        for pv, gain in zip(self.pvs, np.diag(self.relative_gains), strict=True):
            if gain <= 0:
                raise Refusal(f'the loop "{pv}" has a relative gain of {gain:.3g}; choose another pairing')

    def require_steady_state(self) -> None:
        for pv in np.array(self.pvs, object)[self.matrix.integrating_rows]:
            raise Refusal(f'"{pv}" integrates, and the rule needs steady-state gains; try --method simc')


def rounded(value: float) -> float:
    return float(f"{value:.{_FIGURES}g}") + 0.0


def _entry(term: Term, unit: float) -> dict[str, object]:
    numbers = {"kp": term.kp, "ki": term.ki * unit, "b": term.b, "c": term.c}
    if term.kd:
        numbers |= {"kd": term.kd / unit, "tf": term.tf / unit}
    numbers |= {name: time / unit for name in ("lead", "lag", "delay") if (time := getattr(term, name))}
    return {"pv": term.pv, "mv": term.mv} | {name: rounded(value) for name, value in numbers.items()}
