"""Which signals to use, where a plant has more inputs than outputs or the reverse."""

from itertools import combinations, product
from math import comb

import numpy as np

from loopwright.config import Refusal
from loopwright.design.matrices import Real, rank

_MOST_SUBSETS = 20_000


def square_subsets(scaled_gain: Real) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Rows and columns of the regular square parts, ranked by their least singular value."""
    size = min(scaled_gain.shape)
    if comb(max(scaled_gain.shape), size) * max(1, size // 10) ** 2 > _MOST_SUBSETS:
        raise Refusal(
            f"there are too many ways to choose {size} of {max(scaled_gain.shape)} signals; "
            "leave some out of the plant file, or give the pairing"
        )
    subsets = list(product(*(combinations(range(count), size) for count in scaled_gain.shape)))
    weakest = {at: np.linalg.svdvals(scaled_gain[np.ix_(*at)])[-1] for at in subsets}
    best = sorted(subsets, key=lambda at: -weakest[at])[:50]
    return [(rows, columns) for rows, columns in best if rank(scaled_gain[np.ix_(rows, columns)]) == size]
