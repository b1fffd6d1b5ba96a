"""What a tuning method is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Term
from loopwright.design.linear.matrices import Complex
from loopwright.design.tuning.paired import PairedPlant

Structure = Literal["decentralized", "sparse", "full"]
Form = Literal["pi", "pid"]
Objective = Literal["balanced", "setpoint", "load", "low-frequency"]
Decoupling = Literal["dynamic", "static"]


@dataclass(frozen=True)
class PeakLimits:
    """The highest peaks that the engineer accepts."""

    ms: float | None = None
    mt: float | None = None
    ks: float | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None and not limit > 0:
                raise InputError(f"--max-{name} must be above 0, not {limit:g}")

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def excess(self, peaks: Mapping[str, float]) -> float:
        """The largest ratio of a peak to its limit."""
        return max((peaks[name] / limit for name, limit in vars(self).items() if limit), default=0.0)

    def violations(self, peaks: Mapping[str, float]) -> list[str]:
        return [
            f"{name} is {peaks[name]:.4g}, above the limit of {limit:g}"
            for name, limit in vars(self).items()
            if limit is not None and peaks[name] > limit * (1 + 1e-6)
        ]


class Gains(NamedTuple):
    """kp + ki/s + kd·s"""

    kp: float
    ki: float
    kd: float = 0.0

    def times(self, factor: float) -> "Gains":
        return Gains(*(gain * factor for gain in self))


@dataclass(frozen=True)
class Task:
    """A paired plant and the engineer's wishes. Times are in seconds; None leaves a choice to the method."""

    paired: PairedPlant
    structure: Structure | None = None
    form: Form = "pi"
    derivative_filter: float | None = None
    limits: PeakLimits = field(default_factory=PeakLimits)
    detune: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None  # degrees
    epsilon: float | None = None
    lag_dominant: Literal[True] | None = None
    weights: Mapping[str, float] | None = None
    decoupling: Decoupling | None = None
    objective: Objective | None = None
    max_cross: int | None = None
    waive_integrity: Literal[True] | None = None
    also: Sequence[Plant] | None = None  # the plant at its other operating points
    gain_error: float | None = None
    lag_error: float | None = None
    delay_error: float | None = None
    alike: Literal[True] | None = None
    ignore_uncertainty: bool = False
    alternatives: Sequence[
        tuple[PairedPlant, bool]
    ] = ()  # the next pairings, and whether each ranks close to the first
    progress: Callable[[str], None] | None = None  # told how far a long search is

    @property
    def order(self) -> int:
        """How many of an element's poles the form can deal with."""
        return 2 if self.form == "pid" else 1

    @property
    def detuning_factor(self) -> float:
        """`detune`, for the methods whose own rule is 1."""
        return self.detune or 1.0

    def filter_for(self, gains: Gains) -> float:
        if not gains.kd:
            return 0.0
        return gains.kd / gains.kp / 10 if self.derivative_filter is None else self.derivative_filter

    def response(self, gains: Gains, s: Complex) -> Complex:
        return np.asarray(gains.kp + gains.ki / s + gains.kd * s / (self.filter_for(gains) * s + 1))

    def responses(self, candidates: Sequence[Gains], s: Complex) -> Complex:
        """`response`, with a row for each of many gains."""
        kp, ki, kd, tf = np.array([(*gains, self.filter_for(gains)) for gains in candidates]).T[..., None]
        return np.asarray(kp + ki * (1 / s) + (kd * s / (tf * s + 1) if kd.any() else 0))

    def term(self, pv: int, mv: int, gains: Gains, **others: float) -> Term:
        kp, ki, kd, tf = map(float, (*gains, self.filter_for(gains)))
        return Term(self.paired.pvs[pv], self.paired.mvs[mv], kp, ki, kd, tf, **others)

    def loops(self, gains: Iterable[Gains], **others: float) -> tuple[Term, ...]:
        """A term for each loop, in order."""
        return tuple(self.term(n, n, each, **others) for n, each in enumerate(gains))


@dataclass(frozen=True)
class TradeOff:
    """The best tuning found with so many cross terms. IAE is of scaled signals, in seconds."""

    cross_terms: int
    added: tuple[tuple[str, str], ...]  # each a pv and an mv
    setpoint_iae: float
    load_iae: float
    cost: float  # the objective, over that with no cross terms
    ms: float
    chosen: bool


@dataclass(frozen=True)
class Proposal:
    """Gains that have not been verified yet."""

    terms: tuple[Term, ...]
    notes: tuple[str, ...] = ()
    knob: float | None = None  # where the method put its knob, if left to choose and not at 1
    paired: PairedPlant | None = None  # from a method that chooses among the task's rivals
    warnings: tuple[str, ...] = ()
    trade_off: tuple[TradeOff, ...] = ()


class NoSolutionAtThisDetuning(Refusal):
    """The method has no answer with its knob here, but may have one elsewhere."""


@dataclass(frozen=True)
class Method:
    """A line of the registry."""

    tune: Callable[[Task], Proposal]
    # The field of a Task that the shared search raises for a gentler tuning. None if `tune` meets the limits.
    knob: Literal["detune", "gain_margin"] | None = "detune"
    published: bool = False  # its source fixes the knob, so a stable result stands however fragile it is
    structures: tuple[Structure, ...] = ("decentralized",)  # the first is its default
    forms: tuple[Form, ...] = ("pi", "pid")
    settings: tuple[str, ...] = ()  # the other fields of a Task that only some methods honour
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # more rows for `compare`
