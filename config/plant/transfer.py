"""A rational transfer function with dead time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import dropwhile, zip_longest
from typing import Self

from loopwright.config.errors import InputError
from loopwright.config.limits import MAX_ORDER

Polynomial = tuple[float, ...]


@dataclass(frozen=True)
class Transfer:
    """A rational transfer function with dead time, ``num(s) / den(s) exp(-delay s)``.

    It has no time unit of its own. It is stored in a normal form, with leading zeros and common factors of
    s dropped, and the lowest nonzero coefficient of ``den`` scaled to 1. Transfer functions can be negated,
    multiplied and divided, and added if their dead times are equal. One that is zero counts as false.

    Raises
    ------
    InputError
        If ``den`` is zero, an order is above 30, or a number is not finite.

    Examples
    --------
    >>> Transfer.from_lags(12.8, lags=[16.7], delay=1.0)
    Transfer(num=(12.8,), den=(16.7, 1.0), delay=1.0)
    """

    num: Polynomial = (0.0,)
    """The numerator's coefficients, highest power of s first."""
    den: Polynomial = (1.0,)
    """The denominator's coefficients, highest power of s first."""
    delay: float = 0.0
    """The dead time, in the same time unit as the polynomials."""

    def __post_init__(self) -> None:
        num, den = _trimmed(self.num), _trimmed(self.den)
        if not den:
            raise InputError("divides by zero")
        if max(len(num), len(den)) - 1 > MAX_ORDER:
            raise InputError(f"has an order above the limit of {MAX_ORDER}")
        if not num:
            num, den = (0.0,), (1.0,)
        while num[-1] == 0 and den[-1] == 0:
            num, den = num[:-1], den[:-1]
        lowest = next(coefficient for coefficient in reversed(den) if coefficient)
        object.__setattr__(self, "num", tuple(coefficient / lowest + 0.0 for coefficient in num))
        object.__setattr__(self, "den", tuple(coefficient / lowest + 0.0 for coefficient in den))
        object.__setattr__(self, "delay", float(self.delay) + 0.0 if self else 0.0)
        if not all(map(math.isfinite, (*self.num, *self.den, self.delay))):
            raise InputError("has a number that is too large")

    @classmethod
    def from_lags(
        cls, gain: float, lags: Iterable[float] = (), leads: Iterable[float] = (), delay: float = 0.0
    ) -> "Transfer":
        """Build a transfer function from its gain and its time constants, all in one time unit.

        Parameters
        ----------
        gain
            The steady-state gain.
        lags
            The time constants of the poles.
        leads
            The time constants of the zeros. A negative one gives an inverse response.
        delay
            The dead time.

        Returns
        -------
        Transfer
            ``gain ∏(lead s + 1) / ∏(lag s + 1) exp(-delay s)``
        """
        product: Transfer = cls((gain,), delay=delay)
        for lag in lags:
            product /= cls((lag, 1.0))
        for lead in leads:
            product *= cls((lead, 1.0))
        return product

    def rescaled(self, factor: float) -> Self:
        """Convert to another time unit.

        Parameters
        ----------
        factor
            The number of new time units in the old one. 60 converts minutes to seconds.

        Returns
        -------
        Transfer
            The same system, in the new time unit.
        """

        def stretch(polynomial: Polynomial) -> Polynomial:
            return tuple(value * factor ** (len(polynomial) - n) for n, value in enumerate(polynomial, 1))

        return type(self)(stretch(self.num), stretch(self.den), self.delay * factor)

    def __bool__(self) -> bool:
        return any(self.num)

    def __neg__(self) -> "Transfer":
        return self * Transfer((-1.0,))

    def __mul__(self, other: "Transfer") -> "Transfer":
        return Transfer(
            _product(self.num, other.num), _product(self.den, other.den), self.delay + other.delay
        )

    def __truediv__(self, other: "Transfer") -> "Transfer":
        return Transfer(
            _product(self.num, other.den), _product(self.den, other.num), self.delay - other.delay
        )

    def __add__(self, other: "Transfer") -> "Transfer":
        if not (self and other):
            return self or other
        if not math.isclose(self.delay, other.delay):
            raise InputError("adds terms with different dead times; an element can have only one")
        if self.den == other.den:
            return Transfer(_sum(self.num, other.num), self.den, self.delay)
        num = _sum(_product(self.num, other.den), _product(other.num, self.den))
        return Transfer(num, _product(self.den, other.den), self.delay)


def _trimmed(polynomial: Sequence[float]) -> Polynomial:
    return tuple(dropwhile(lambda coefficient: coefficient == 0, map(float, polynomial)))


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    return tuple(a + b for a, b in zip_longest(first[::-1], second[::-1], fillvalue=0.0))[::-1]


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    product = [0.0] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            product[i + j] += a * b
    return tuple(product)
