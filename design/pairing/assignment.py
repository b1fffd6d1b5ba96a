"""The assignment problem: pairings in order of cost, without listing all n! of them (Murty, 1968)."""

import heapq
from collections.abc import Iterator

import numpy as np

from loopwright.design.linear.matrices import Real

Assignment = tuple[int, ...]
_Banned = tuple[tuple[int, int], ...]


def cheapest_first(costs: Real) -> Iterator[tuple[float, Assignment]]:
    """Each way to give every row its own column, with its cost. An infinite cost forbids the pair."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and `verify` has no use for it

    rows = np.arange(len(costs))
    heap: list[tuple[float, Assignment, int, _Banned]] = []

    def solve(fixed: Assignment, banned: _Banned) -> None:
        allowed = costs.copy()
        for pair in banned:
            allowed[pair] = np.inf
        free = np.delete(rows, fixed)
        try:
            chosen = linear_sum_assignment(allowed[len(fixed) :, free])[1]
        except ValueError:  # nothing is left that is allowed
            return
        columns = (*fixed, *free[chosen].tolist())
        heapq.heappush(heap, (float(costs[rows, columns].sum()), columns, len(fixed), banned))

    solve((), ())
    while heap:
        cost, columns, settled, banned = heapq.heappop(heap)
        yield cost, columns
        # The rest of this branch, split by the first row at which they differ from the one just given.
        for row in range(settled, len(costs) - 1):
            solve(columns[:row], (*banned, (row, columns[row])))
