"""The controller as the optimiser sees it: linear in its gains.

Gains are one array, [kp, ki, kd][the mv's loop][the pv's loop], between scaled signals and in seconds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopwright.config import Term
from loopwright.design.linear.matrices import Complex, Mask, Real
from loopwright.design.tuning.paired_plant import PairedPlant

KP, KI, KD = range(3)


@dataclass(frozen=True, eq=False)
class GainBasis:
    """Which gains are free, and the frequency response that each contributes."""

    paired: PairedPlant
    terms: Mask  # [mv][pv]
    filters: Real | None = None  # of the derivatives of each pv; None for PI

    @cached_property
    def free(self) -> Mask:
        return np.stack([self.terms, self.terms, self.terms & (self.filters is not None)])

    @cached_property
    def indices(self) -> tuple[NDArray[np.intp], ...]:
        """The kind, the mv and the pv of each free gain."""
        return np.nonzero(self.free)

    @property
    def cross_count(self) -> int:
        return int(self.terms.sum()) - len(self.paired)

    @cached_property
    def signs(self) -> Real:
        """The sign that each paired gain must keep; 0 for a cross term."""
        return np.stack([np.diag(np.sign(np.diag(self.paired.matrix.gain)))] * 3)

    def rate(self, omega: Real) -> Complex:
        """Return s, or its backward difference if there is a scan period."""
        s, period = 1j * omega, self.paired.period
        return np.asarray(-np.expm1(-s * period) / period if period else s)

    def unit_responses(self, omega: Real) -> Complex:
        """Return what a unit of each gain adds to the controller: [kp, ki, kd][pv][frequency]."""
        rate, unit_responses = self.rate(omega), np.ones((3, len(self.paired), len(omega)), complex)
        unit_responses[KI] = 1 / rate
        unit_responses[KD] = 0 if self.filters is None else rate / (self.filters[:, None] * rate + 1)
        return unit_responses

    def to_terms(self, gains: Real) -> tuple[Term, ...]:
        """Return the gains as terms, in engineering units."""
        paired = self.paired
        unscaled = gains * paired.mv_scales[:, None] / paired.pv_scales
        filters = np.zeros(len(paired)) if self.filters is None else self.filters
        return tuple(
            Term(paired.pvs[pv], paired.mvs[mv], *[*unscaled[:, mv, pv].tolist(), float(filters[pv])])
            for mv, pv in np.argwhere(gains.any(axis=0))
        )


def response(unit_responses: Complex, gains: Real) -> Complex:
    """Return the controller C, as [mv][pv][frequency]."""
    controller = gains[KP, ..., None] + gains[KI, ..., None] * unit_responses[KI]
    return np.asarray(
        controller + gains[KD, ..., None] * unit_responses[KD] if gains[KD].any() else controller
    )
