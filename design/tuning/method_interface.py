"""The interface of a tuning method: it is given a `Task`, and returns a `Proposal`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.linear.matrices import Complex
from loopwright.design.tuning.options import DesignOptions, Form, Structure
from loopwright.design.tuning.paired_plant import PairedPlant


class Gains(NamedTuple):
    """PID gains in parallel form: kp + ki/s + kd·s."""

    kp: float
    ki: float
    kd: float = 0.0

    def times(self, factor: float) -> "Gains":
        return Gains(*(gain * factor for gain in self))


@dataclass(frozen=True)
class Task:
    """A paired plant and the user's options. Times are in seconds."""

    paired: PairedPlant
    options: DesignOptions
    alternatives: Sequence[tuple[PairedPlant, bool]] = ()  # each with whether it ranks close to `paired`

    def with_options(self, **changes: Any) -> "Task":
        return replace(self, options=replace(self.options, **changes))

    @property
    def order(self) -> int:
        """The order to which elements are reduced: first for PI, second for PID."""
        return 2 if self.options.form == "pid" else 1

    @property
    def detuning_factor(self) -> float:
        """The option `detune`, or 1 for the rule's own settings."""
        return self.options.detune or 1.0

    def filter_for(self, gains: Gains) -> float:
        """Return the derivative filter time: the user's, or else td/10."""
        if not gains.kd:
            return 0.0
        given = self.options.derivative_filter
        return gains.kd / gains.kp / 10 if given is None else given

    def response(self, gains: Gains, s: Complex) -> Complex:
        return np.asarray(gains.kp + gains.ki / s + gains.kd * s / (self.filter_for(gains) * s + 1))

    def responses(self, candidates: Sequence[Gains], s: Complex) -> Complex:
        """Return the controller's response at `s`, with a row for each of the candidates."""
        kp, ki, kd, tf = np.array([(*gains, self.filter_for(gains)) for gains in candidates]).T[..., None]
        return np.asarray(kp + ki * (1 / s) + (kd * s / (tf * s + 1) if kd.any() else 0))

    def term(self, pv: int, mv: int, gains: Gains, **others: float) -> Term:
        kp, ki, kd, tf = map(float, (*gains, self.filter_for(gains)))
        return Term(self.paired.pvs[pv], self.paired.mvs[mv], kp, ki, kd, tf, **others)

    def loops(self, gains: Iterable[Gains], **others: float) -> tuple[Term, ...]:
        """Return a term for each loop, in order."""
        return tuple(self.term(n, n, each, **others) for n, each in enumerate(gains))


@dataclass(frozen=True)
class TradeOff:
    """One row of the table of performance against the number of cross terms: the best tuning with so many."""

    cross_terms: int
    """The number of cross terms."""
    added: tuple[tuple[str, str], ...]
    """The cross terms that the row before did not have, each as a pv and an mv."""
    setpoint_iae: float
    """The IAE summed over a step in each set point, of scaled signals, in seconds."""
    load_iae: float
    """The IAE summed over a step in each load, of scaled signals, in seconds."""
    cost: float
    """The objective, as a ratio to its value with no cross terms."""
    ms: float
    """The peak sensitivity, Ms."""
    chosen: bool
    """Whether this row is the tuning that was returned."""


@dataclass(frozen=True)
class Proposal:
    """Gains that have not been verified yet."""

    terms: tuple[Term, ...]
    notes: tuple[str, ...] = ()
    detuning: float | None = None  # the value used for the method's detuning option, if not 1 by default
    paired: PairedPlant | None = None  # from a method that chooses among the task's alternative pairings
    warnings: tuple[str, ...] = ()
    trade_off: tuple[TradeOff, ...] = ()


class NoSolutionAtThisDetuning(Refusal):
    """The method finds no gains at this detuning factor, but may find some at another."""


@dataclass(frozen=True)
class Method:
    """A tuning method, as `methods.py` registers it."""

    tune: Callable[[Task], Proposal]
    detuning_option: Literal["detune", "gain_margin"] | None = "detune"
    """The option that the detuning search raises. None if `tune` meets the limits by itself."""
    published: bool = False
    """Whether its source fixes the detuning. A stable result is then kept, however high its Ms."""
    structures: tuple[Structure, ...] = ("decentralized",)  # the first is its default
    forms: tuple[Form, ...] = ("pi", "pid")
    extra_options: tuple[str, ...] = ()
    """The options that it accepts, among those that only some methods do."""
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """More rows for `compare`: the options of each, by its name."""
