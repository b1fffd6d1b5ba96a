"""Conversion of a PID term between the parallel, ideal (ISA) and series forms. Times are in seconds."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from loopwright.config import Term
from loopwright.design.linear.frequencies import corner_band, log_grid

Form = Literal["parallel", "ideal", "series", "series-exact"]

_SERIES = "gain (1 + 1/(ti s)) (td s + 1)/(tf s + 1)"
EQUATIONS: dict[Form, str] = {
    "parallel": "gain + ki/s + kd s/(tf s + 1)",
    "ideal": "gain (1 + 1/(ti s) + td s/(tf s + 1))",
    "series": _SERIES,
    "series-exact": _SERIES,
}

IGNORES_FILTER = "the textbook conversion ignores the derivative filter"
_MIXED_SIGNS = "the gains have mixed signs, which would need a negative ti or td; use the parallel form"
_MAX_MISMATCH = 0.2  # a filter of td/5 stays within it
_ROUNDING = 1e-3  # a double zero, written to four figures, can come out complex by this much


class NoSuchForm(Exception):
    """The message says why the form cannot express the term."""


@dataclass(frozen=True)
class PidBlock:
    """The ideal or the series form. `ti` is infinite with no integral action."""

    gain: float
    ti: float
    td: float
    b: float | None  # None where the form cannot weight the set point as the term does
    c: float | None
    mismatch: float = 0.0  # the largest of |block/term − 1| over frequency


def direction(term: Term) -> float:
    """Which way a lasting error moves the mv in the end: 1, −1, or 0 for a term with no gains."""
    return float(np.sign(term.ki or term.kp or term.kd))


def scaled(term: Term, factor: float) -> Term:
    # Adding zero turns -0.0 into 0.0.
    return replace(term, kp=term.kp * factor + 0.0, ki=term.ki * factor + 0.0, kd=term.kd * factor + 0.0)


def ideal(term: Term) -> PidBlock:
    """gain = kp, ti = kp/ki, td = kd/kp, for a term whose `direction` is 1.

    >>> block = ideal(Term("pv", "mv", kp=2.4, ki=0.2, kd=4.0))
    >>> round(block.gain, 3), round(block.ti, 3), round(block.td, 3)
    (2.4, 12.0, 1.667)
    """
    if term.kp == 0:
        raise NoSuchForm("kp is 0, and the gain multiplies every term; use the parallel form")
    if term.kp < 0 or term.kd < 0:
        raise NoSuchForm(_MIXED_SIGNS)
    return PidBlock(term.kp, term.kp / term.ki if term.ki else math.inf, term.kd / term.kp, term.b, term.c)


def series(term: Term) -> PidBlock:
    """The textbook conversion, which leaves the filter out: ti, td = Ti/2 (1 ± √(1 − 4 Td/Ti)).

    >>> block = series(Term("pv", "mv", kp=2.4, ki=0.2, kd=4.0))
    >>> round(block.gain, 3), round(block.ti, 3), round(block.td, 3)
    (2.0, 10.0, 2.0)
    """
    ideal(term)  # what the ideal form cannot express, this one cannot either
    block = _factored(term, term.kd, term.kp)
    if block.mismatch > _MAX_MISMATCH:
        raise NoSuchForm(
            f"{IGNORES_FILTER}, so the block would be off by {block.mismatch:.0%}; use series-exact"
        )
    return block


def series_exact(term: Term) -> PidBlock:
    """The term over one denominator is ((kd + kp tf) s² + (kp + ki tf) s + ki) / (s (tf s + 1)).

    >>> block = series_exact(Term("pv", "mv", kp=2.4, ki=0.2, kd=4.0, tf=1 / 6))
    >>> round(block.gain, 3), round(block.ti, 3), round(block.td, 3)
    (1.991, 9.957, 2.209)
    """
    if not term.kd or not term.tf:
        return series(term)
    square, linear = _numerator(term)
    if square < 0 or linear < 0:
        raise NoSuchForm(_MIXED_SIGNS)
    if linear == 0:
        raise NoSuchForm("the gain would be 0, and it multiplies every term; use the parallel form")
    return _factored(term, square, linear)


def expanded(block: PidBlock, term: Term) -> Term:
    """Return the feedback action of a series block with the term's filter, in the parallel form."""
    tf = term.tf if term.kd else 0.0
    ki = block.gain / block.ti
    kp = block.gain + ki * (block.td - tf)
    return replace(term, kp=kp, ki=ki, kd=block.gain * block.td - kp * tf)


def _numerator(term: Term) -> tuple[float, float]:
    square = term.kd + term.kp * term.tf
    # A PI behind a lag has none, but its rounded gains leave a little.
    return 0.0 if abs(square) < 1e-9 * abs(term.kd) else square, term.kp + term.ki * term.tf


def _factored(term: Term, square: float, linear: float) -> PidBlock:
    """The series block whose numerator is square s² + linear s + ki. The slower zero is ti."""
    ratio = 4 * (square / linear) * (term.ki / linear)
    if ratio > 1 + _ROUNDING:
        raise NoSuchForm("the zeros are complex (the ideal ti is under about 4 td); use the ideal form")
    gain = linear / 2 * (1 + math.sqrt(max(1 - ratio, 0.0)))
    block = PidBlock(gain, gain / term.ki if term.ki else math.inf, square / gain, *_weights(term, gain))
    return replace(block, mismatch=_mismatch(expanded(block, term), term))


def _weights(term: Term, gain: float) -> tuple[float | None, float | None]:
    """With the derivative on the pv, the set point meets gain (b + 1/(ti s)), so gain b must equal kp b."""
    if not term.kd or term.b == term.c == 1:
        return term.b, term.c
    return (term.b * term.kp / gain, 0.0) if term.c == 0 else (None, None)


def _mismatch(other: Term, term: Term) -> float:
    if not term.kd:
        return 0.0
    with np.errstate(all="ignore"):
        times = np.abs(np.divide([term.kp, term.kd, term.tf], [term.ki, term.kp, 1.0]))
        s = 1j * log_grid(*corner_band(times[np.isfinite(times) & (times > 0)]), count=400)
        exact, converted = (each.kp + each.ki / s + each.kd * s / (each.tf * s + 1) for each in (term, other))
        worst = float(np.abs(converted / exact - 1).max())
    return 0.0 if worst < 1e-9 else worst
