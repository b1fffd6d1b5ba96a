"""Equivalent transfer functions, as they are: unlike the tuning rules, this keeps changes for the better."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.design.equivalent import equivalent
from loopwright.design.matrices import Real
from loopwright.design.reduction import reduced
from loopwright.design.response import TransferMatrix

_MOST_LOOPS_IN_FULL = 12


@dataclass(frozen=True)
class Equivalent:
    """An element with the other loops closed: gain · exp(−delay·s) / (a2·s² + a1·s + 1), in seconds.

    The gain is k/λ; a1 and the delay are the element's times γ, the RARTA (Shen, Cai and Li, 2010).
    """

    output: str
    input: str
    gain: float
    integrates: bool  # over s as well
    a1: float | None = None  # the times are None where γ is missing or not above 0
    a2: float | None = None
    delay: float | None = None
    reduced: bool = False  # the element had to be reduced to this order first


def equivalents(
    matrix: TransferMatrix, pairing: Mapping[str, str], relative: Real, slowing: Real | None
) -> Iterator[Equivalent]:
    """Of each element whose λ is not 0; on a large plant, only of the paired ones."""
    pvs, mvs = list(pairing), list(pairing.values())
    shown = (relative != 0) & (np.eye(len(pvs), dtype=bool) | (len(pvs) <= _MOST_LOOPS_IN_FULL))
    for i, j in np.argwhere(shown & (matrix.integrators <= 1)).tolist():
        known = (pvs[i], mvs[j], float(matrix.gain[i, j] / relative[i, j]), bool(matrix.integrators[i, j]))
        if slowing is None or not slowing[i, j] > 0:
            yield Equivalent(*known)
        else:
            seen = equivalent(reduced(matrix, i, j, order=2), float(relative[i, j]), float(slowing[i, j]))
            yield Equivalent(*known, seen.a1, seen.a2, seen.delay, not seen.exact)
