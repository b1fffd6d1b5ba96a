"""The choice of signals for a plant that is not square, by minimum singular value and by RGA."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.design.linear.matrices import Real, rank
from loopwright.design.pairing.branch_and_bound import Progress, best_rows
from loopwright.design.pairing.ranking import Pairing, Pairings


@dataclass(frozen=True, eq=False)
class Subset:
    """A square part of a plant: as many inputs as outputs."""

    outputs: tuple[str, ...]
    """The chosen outputs, in the plant's order."""
    inputs: tuple[str, ...]
    """The chosen inputs, in the plant's order."""
    least_singular_value: float
    """The minimum singular value of its scaled gains. Larger is easier to control."""
    rga: Real
    """Its relative gain array, indexed [output][input]."""
    by_rga: Pairing | None
    """Its best admissible pairing by the RGA, or None if it has none."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The square parts of a plant whose minimum singular value is largest."""

    subsets: tuple[Subset, ...]
    """The square parts, best first."""
    bound: float
    """An upper bound on the minimum singular value of any square part."""
    proven: bool
    """Whether the first subset is known to be the best. If not, the search ran out of time."""


def select(
    gain: Real,
    outputs: Sequence[str],
    inputs: Sequence[str],
    count: int,
    seconds: float,
    progress: Progress | None,
) -> Selection | None:
    """Return the `count` best square parts of the scaled `gain`, or None if all are singular."""
    size = min(gain.shape)
    if rank(gain) < size:
        return None
    tall = len(outputs) > size
    # In the order of their names, so that a tie does not depend on the order of the file.
    rows, columns = np.argsort(outputs), np.argsort(inputs)
    ordered = gain[np.ix_(rows, columns)]
    found = best_rows(ordered if tall else ordered.T, count, seconds, progress)
    subsets = []
    for chosen, value in found.values.items():
        i = np.sort(rows[list(chosen)] if tall else rows)
        j = np.sort(columns if tall else columns[list(chosen)])
        if rank(part := gain[np.ix_(i, j)]) == size:
            pvs, mvs = tuple(outputs[n] for n in i), tuple(inputs[n] for n in j)
            pairings = Pairings(part, pvs, mvs)
            best = pairings.ranked(np.abs(pairings.relative - 1), 1)
            subsets.append(Subset(pvs, mvs, value, pairings.relative, best[0] if best else None))
    if not subsets:
        return None
    return Selection(tuple(subsets), found.bound, subsets[0].least_singular_value >= found.bound)
