"""The best square parts of a plant, by least singular value and by RGA."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.design.linear.matrices import Real, rank
from loopwright.design.pairing.branch_and_bound import Progress, best_rows
from loopwright.design.pairing.ranking import Pairing, Pairings


@dataclass(frozen=True, eq=False)
class Subset:
    """A square part of a plant. Its signals are in the plant's order."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    least_singular_value: float  # of the scaled gains
    rga: Real
    by_rga: Pairing | None  # its best admissible pairing by that rule


@dataclass(frozen=True, eq=False)
class Selection:
    """The square parts whose least singular value is largest, best first."""

    subsets: tuple[Subset, ...]
    bound: float  # no square part has a larger one
    proven: bool  # the first reaches the bound; otherwise time ran out


def select(
    gain: Real,
    outputs: Sequence[str],
    inputs: Sequence[str],
    count: int,
    seconds: float,
    progress: Progress | None,
) -> Selection | None:
    """None if every square part of the scaled `gain` is singular."""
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
        i, j = (
            np.sort(rows[list(chosen)] if tall else rows),
            np.sort(columns if tall else columns[list(chosen)]),
        )
        if rank(part := gain[np.ix_(i, j)]) == size:
            pvs, mvs = tuple(outputs[n] for n in i), tuple(inputs[n] for n in j)
            pairings = Pairings(part, pvs, mvs)
            best = pairings.ranked(np.abs(pairings.relative - 1), 1)
            subsets.append(Subset(pvs, mvs, value, pairings.relative, best[0] if best else None))
    if not subsets:
        return None
    return Selection(tuple(subsets), found.bound, subsets[0].least_singular_value >= found.bound)
