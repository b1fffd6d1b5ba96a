"""The rows of a tall matrix whose least singular value is largest, by branch and bound.

A branch has rows that are fixed and rows that are still free. The least singular value can only fall as a set
nears square, from either side, so both the fixed rows and all that remain bound it (Cao and Kariwala, 2008).
Each pass looks only for subsets above a floor, and lowers it: a search cut short still leaves a close bound.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.matrices import Mask, Real

Progress = Callable[[float, float], None]  # called with the best value so far, and the bound
Rows = tuple[int, ...]
_Branches = tuple[Mask, Mask, Real]  # fixed rows, free rows, and the form that gives a free row's pivot

_BATCH = 256


@dataclass(frozen=True)
class BestRows:
    values: dict[Rows, float]  # the least singular value of each subset, best first
    bound: float  # no subset exceeds it


def best_rows(matrix: Real, count: int, seconds: float, progress: Progress | None = None) -> BestRows:
    """The `count` best square subsets of rows, or the best found in `seconds`. The rank must be full."""
    deadline = time.monotonic() + seconds
    found = _BestSubsets(matrix, count)
    bound = float(np.linalg.svdvals(matrix)[-1])
    for _ in _local_search(found):
        if progress:
            progress(found.best, bound)
        if time.monotonic() > deadline:
            break
    floor = bound
    while floor > found.threshold:
        # Small steps, as the work grows steeply while the floor falls; runners-up need no bound.
        floor = floor * 0.9 if floor > found.best else found.threshold
        for _ in _branch(found, floor):
            if progress:
                progress(found.best, bound)
            if time.monotonic() > deadline:
                return BestRows(found.values, max(bound, found.best))
        bound = max(floor, found.best)
    return BestRows(found.values, found.best)


class _BestSubsets:
    """The best subsets seen so far."""

    def __init__(self, matrix: Real, count: int) -> None:
        self.matrix, self.count = matrix, count
        self.values: dict[Rows, float] = {}

    @property
    def best(self) -> float:
        return max(self.values.values())

    @property
    def threshold(self) -> float:
        """What a subset must exceed to be kept. One a thousand times weaker than the best is ignored."""
        return max(min(self.values.values()) * (len(self.values) == self.count), self.best / 1000)

    def offer(self, subsets: NDArray[np.intp]) -> Real:
        values = np.linalg.svdvals(self.matrix[subsets])[:, -1]
        for n in np.argsort(-values, kind="stable")[: self.count]:
            self.values.setdefault(tuple(sorted(subsets[n].tolist())), float(values[n]))
        self.values = dict(sorted(self.values.items(), key=lambda item: -item[1])[: self.count])
        return np.asarray(values)


def _local_search(found: _BestSubsets) -> Iterator[None]:
    """Find good subsets quickly: start from a pivoted QR, then exchange rows while that helps."""
    from scipy.linalg import qr  # slow to import

    matrix = found.matrix
    total, size = matrix.shape
    random = np.random.default_rng(0)
    for attempt in range(min(total - size, 20)):
        weights = random.uniform(0.3, 1, total) if attempt else 1
        chosen = qr(matrix.T * weights, mode="r", pivoting=True)[1][:size].astype(np.intp)
        value, settled, place = found.offer(chosen[None])[0], 0, 0
        while settled < size:
            yield
            trials = np.tile(chosen, (total - size, 1))
            trials[:, place] = np.setdiff1d(np.arange(total), chosen)
            values = found.offer(trials)
            settled, place = settled + 1, (place + 1) % size
            if values.max() > value * (1 + 1e-9):
                chosen, value, settled = trials[values.argmax()], values.max(), 0


def _branch(found: _BestSubsets, floor: float) -> Iterator[None]:
    """Offer every subset above the floor to `found`, a batch of branches at a time, depth first."""
    unit = np.linalg.norm(found.matrix, 2)
    matrix = found.matrix / unit
    total, size = matrix.shape
    # Squares lose the small singular values to rounding, so the level is lowered by that much.
    level = (max(floor, found.threshold) * (1 + 1e-9) / unit) ** 2 - 1e-13
    batch = int(np.clip(200_000 // matrix.size, 1, _BATCH))
    stack: list[_Branches] = [(np.zeros((1, total), bool), np.ones((1, total), bool), np.eye(size)[None])]
    while stack:
        yield
        taken = [stack.pop()]
        while stack and sum(len(each[0]) for each in taken) < batch // 2:
            taken.append(stack.pop())
        fixed, free, forms = (np.concatenate(parts) for parts in zip(*taken, strict=True))
        square = fixed.sum(axis=1) == size
        if square.any():
            found.offer(np.nonzero(fixed[square])[1].reshape(-1, size))
        children = _split(matrix, level, (fixed[~square], free[~square], forms[~square]))
        stack += [child for child in children if len(child[0])]


def _split(matrix: Real, level: float, branches: _Branches) -> tuple[_Branches, _Branches]:
    """Each branch that can exceed the level, without and with one more row."""
    fixed, free, forms = branches
    size = matrix.shape[1]
    # With the fixed rows, a row keeps GGᵀ − level·I positive definite only if its pivot is positive.
    pivots = np.einsum("bij,ij->bi", matrix @ forms, matrix) - level
    free = free & (pivots > 0)
    alive = (fixed | free).sum(axis=1) >= size
    fixed, free, forms, pivots = fixed[alive], free[alive], forms[alive], pivots[alive]
    # Without a row, GᵀG − level·I stays positive definite only if that row's leverage is below 1.
    values, vectors = np.linalg.eigh((matrix.T * (fixed | free)[:, None, :]) @ matrix)
    alive = values[:, 0] > level
    fixed, free, forms, pivots = fixed[alive], free[alive], forms[alive], pivots[alive]
    leverage = ((matrix @ vectors[alive]) ** 2 @ (1 / (values[alive] - level))[..., None])[..., 0]

    each, row = np.arange(len(fixed)), np.where(free, leverage, -np.inf).argmax(axis=1)
    free[each, row] = False
    dispensable = leverage[each, row] < 1
    without = (fixed[dispensable], free[dispensable], forms[dispensable])
    fixed[each, row] = True
    projected = forms @ matrix[row][..., None]
    return without, (fixed, free, forms - projected * projected.mT / pivots[each, row, None, None])
