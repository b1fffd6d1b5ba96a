"""The controller as the optimiser sees it: linear in its gains.

Gains are one array, [kp, ki, kd][the mv's loop][the pv's loop], between scaled signals and in seconds.
"""

from dataclasses import dataclass

import numpy as np

from loopwright.config import Term
from loopwright.design.matrices import Complex, Mask, Real
from loopwright.design.methods.paired import Paired

KP, KI, KD = range(3)


@dataclass(frozen=True, eq=False)
class Law:
    """Which gains may be used, and what each does."""

    paired: Paired
    terms: Mask  # [mv][pv]
    filters: Real | None = None  # of the derivatives of each pv; None for PI

    @property
    def free(self) -> Mask:
        return np.stack([self.terms, self.terms, self.terms & (self.filters is not None)])

    @property
    def cross_count(self) -> int:
        return int(self.terms.sum()) - len(self.paired)

    @property
    def signs(self) -> Real:
        """The sign that each paired gain must keep; 0 for a cross term."""
        return np.stack([np.diag(np.sign(np.diag(self.paired.matrix.gain)))] * 3)

    def rate(self, omega: Real) -> Complex:
        """s, or at a period its backward difference."""
        s, period = 1j * omega, self.paired.period
        return np.asarray(-np.expm1(-s * period) / period if period else s)

    def basis(self, omega: Real) -> Complex:
        """What a unit of each gain adds to the controller: [frequency][kp, ki, kd][pv]."""
        rate = np.outer(self.rate(omega), np.ones(len(self.paired)))
        derivative = 0 * rate if self.filters is None else rate / (self.filters * rate + 1)
        return np.stack([np.ones_like(rate), 1 / rate, derivative], axis=1)

    def written(self, gains: Real) -> tuple[Term, ...]:
        """The terms, in engineering units."""
        paired = self.paired
        unscaled = gains * paired.mv_scales[:, None] / paired.pv_scales
        filters = np.zeros(len(paired)) if self.filters is None else self.filters
        return tuple(
            Term(paired.pvs[pv], paired.mvs[mv], *[*unscaled[:, mv, pv].tolist(), float(filters[pv])])
            for mv, pv in np.argwhere(gains.any(axis=0))
        )


def response(basis: Complex, gains: Real) -> Complex:
    """C, as [frequency][mv][pv]."""
    return np.asarray(sum(basis[:, kind, None, :] * gains[kind] for kind in (KP, KI, KD)))
