"""A transfer matrix as state equations, stacked by order so that numpy steps them all at once.

Each block is one denominator of one output, in observer form, and each path feeds one block:

    x' = A x + Σ b u(t - delay),    y = x[0] + Σ d u(t - delay)
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from loopwright.config import Plant, Transfer

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_SAME_POLE = 1e-4  # relative; rounding splits a repeated root by about this much
_TAYLOR_RADIUS = 0.25
_TAYLOR_TERMS = 12  # 0.25^12 / 13! is below rounding


@dataclass(frozen=True)
class Stack:
    """All blocks of one order (`a`, `output`), and the paths into them (the rest)."""

    a: Array
    output: Indices
    block: Indices
    source: Indices
    delay: Array
    b: Array
    d: Array


def realise(plant: Plant, sources: Sequence[str]) -> list[Stack]:
    """The paths from `sources`, which may name an input or a disturbance more than once, in seconds."""
    blocks: dict[int, dict[tuple[int, tuple[float, ...]], int]] = defaultdict(dict)
    paths: dict[int, list[tuple[int, int, float, Array, float]]] = defaultdict(list)
    for row, output in enumerate(plant.outputs):
        elements = [(column, plant.transfer(output, source)) for column, source in enumerate(sources)]
        for column, part in _sharing_unstable_poles([entry for entry in elements if entry[1]]):
            a, b, d = _observer_form(part)
            block = blocks[len(a)].setdefault((row, part.den), len(blocks[len(a)]))
            paths[len(a)].append((block, column, part.delay, b, d))
    return [
        Stack(
            np.array([_companion(den)[0] for _, den in blocks[order]]),
            np.array([row for row, _ in blocks[order]]),
            *map(np.array, zip(*paths[order], strict=True)),
        )
        for order in blocks
    ]


def hold_integral(a: Array, time: Array | float) -> Array:
    """Ψ = ∫₀ᵗ exp(A s) ds for a stack of matrices, each with its own time. Then exp(A t) = I + A Ψ.

    A Taylor series over a short time, then doubling: Ψ(2t) = Ψ(t) (2I + A Ψ(t)). scipy's expm takes a
    stack one matrix at a time, and the soft plant needs thousands for every request.
    """
    span = np.reshape(time, (-1, 1, 1))
    exponent = a * span
    if a.shape[1] == 1:
        ratio = np.divide(np.expm1(exponent), exponent, out=np.ones_like(a), where=exponent != 0)
        return np.asarray(ratio * span)
    size = np.abs(exponent).sum(axis=2).max(initial=_TAYLOR_RADIUS)
    doublings = int(np.ceil(np.log2(size / _TAYLOR_RADIUS)))
    identity, small = np.eye(a.shape[1]), exponent / 2.0**doublings
    series = identity + small / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 1, -1):
        series = identity + small @ series / term
    growth: Array = small @ series  # exp(A t) - I, kept apart from I so that slow modes keep their digits
    integral: Array = series * (span / 2.0**doublings)
    for _ in range(doublings):
        integral, growth = 2 * integral + growth @ integral, 2 * growth + growth @ growth
    return integral


def _observer_form(element: Transfer) -> tuple[Array, Array, float]:
    a, scale = _companion(element.den)
    if len(element.den) == 1:
        return a, np.zeros(1), element.num[0]
    den = np.array(element.den) / element.den[0]
    num = np.array((0.0,) * (len(den) - len(element.num)) + element.num) / element.den[0]
    return a, (num - num[0] * den)[1:] / scale, float(num[0])


@lru_cache(maxsize=256)
def _companion(den: tuple[float, ...]) -> tuple[Array, Array]:
    """The balanced companion matrix, and the scale of each state. A bare gain gets an idle state."""
    if len(den) <= 2:
        return np.array([[-den[1] / den[0] if len(den) == 2 else 0.0]]), np.ones(1)
    from scipy.linalg.lapack import dgebal

    a = np.eye(len(den) - 1, k=1)
    a[:, 0] = -np.array(den[1:]) / den[0]
    balanced, _, _, scale, _ = dgebal(a, scale=1, permute=0)
    return np.array(balanced), np.array(scale) / scale[0]


def _sharing_unstable_poles(row: list[tuple[int, Transfer]]) -> Iterator[tuple[int, Transfer]]:
    """One output's elements, with their unstable parts over one denominator.

    A state for each element would run off in opposite directions while feedback holds their sum,
    until rounding is all that is left of it.
    """
    own = [_unstable_poles(element.den) for _, element in row]
    shared: list[complex] = []
    for poles in own:
        shared += _without(poles, shared)
    common = _polynomial(shared)
    for (column, element), poles in zip(row, own, strict=True):
        if not poles:
            yield column, element
            continue
        stable_part, residue = _split(element, poles)
        num = np.convolve(residue, _polynomial(_without(shared, poles)))
        yield column, stable_part
        yield column, Transfer(tuple(num), tuple(common), element.delay)


def _unstable_poles(den: tuple[float, ...]) -> list[complex]:
    if len(den) <= 3 and min(den) >= 0:
        return []
    return [complex(pole) for pole in np.roots(den) if pole.real > 1e-7 * abs(pole)]


def _without(poles: list[complex], others: list[complex]) -> list[complex]:
    left = list(poles)
    for other in others:
        twin = next((pole for pole in left if abs(pole - other) <= _SAME_POLE * abs(other)), None)
        if twin is not None:
            left.remove(twin)
    return left


def _polynomial(roots: list[complex]) -> Array:
    return np.atleast_1d(np.poly(roots)).real.astype(float)


def _split(element: Transfer, poles: list[complex]) -> tuple[Transfer, Array]:
    """Partial fractions: num / (stable · unstable) = p / stable + q / unstable. Gives p / stable, and q."""
    unstable = _polynomial(poles)
    stable = _polynomial(_without(list(np.roots(element.den)), poles)) * element.den[0]
    size = len(element.den)
    columns = [np.convolve(unstable, row) for row in np.eye(len(stable))]
    columns += [np.convolve(stable, row) for row in np.eye(len(unstable))[1:]]
    num = np.pad(element.num, (size - len(element.num), 0))
    solution = np.linalg.solve(np.transpose(columns), num)
    return Transfer(tuple(solution[: len(stable)]), tuple(stable), element.delay), solution[len(stable) :]
