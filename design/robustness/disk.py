"""The balanced disk margin at the mvs, α = 1 / peak of μ(S − I/2) (Seiler, Packard and Gahinet, 2020)."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright.design.dominance import mu_upper_bound
from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Real, batches
from loopwright.design.peaks import peak
from loopwright.design.robustness.nominal import returned_at_mvs


@dataclass(frozen=True)
class DiskMargin:
    """Stable with each mv times its own (2 + δ)/(2 − δ), all at once, for any complex |δ| below `size`."""

    size: float

    @property
    def gain(self) -> float:
        """Every mv's gain may be multiplied or divided by up to this."""
        return (2 + self.size) / (2 - self.size) if self.size < 2 - 1e-6 else math.inf

    @property
    def phase(self) -> float:
        """Or every mv's phase may move by up to this many degrees."""
        return math.degrees(2 * math.atan(self.size / 2))


def disk_margin(loops: Feedback, grid: Real) -> DiskMargin:
    """μ is taken at its upper bound, so the margin errs on the safe side."""
    size = len(loops)
    steps = int(np.clip(8_000 // size**2, 2, 30))

    def bound(omega: Real, steps: int = steps) -> Real:
        parts = (np.eye(size) / 2 - returned_at_mvs(loops, part) for part in batches(omega, size))
        return np.concatenate([mu_upper_bound(part, steps=steps) for part in parts])

    # The cheap bound is tightened only where it could be the peak.
    values = bound(grid, 0)
    suspect = values >= min(values.max(), bound(grid[[values.argmax()]])[0])
    values[suspect] = bound(grid[suspect])
    return DiskMargin(1 / peak(bound, grid, values, 3 if size < 30 else 1))
