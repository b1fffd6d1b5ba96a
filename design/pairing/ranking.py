"""Ranking of pairings, and the steady-state tests of each: relative gains, Niederlinski index, integrity."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from loopwright.design.linear.matrices import Mask, Real, radius_below
from loopwright.design.pairing.assignment import Assignment, cheapest_first
from loopwright.design.pairing.interaction import niederlinski, rga, zeta_ratio
from loopwright.design.verification.integrity import MAX_LOOPS_EXHAUSTIVE

_TIE = 1e-9


@dataclass(frozen=True)
class Pairing:
    """A choice of one input for each output, with its steady-state measures."""

    pairs: dict[str, str]
    """The input paired with each output."""
    score: float
    """The cost by the ranking rule; lower is better. NaN for a pairing that was not ranked."""
    relative_gains: tuple[float, ...]
    """The relative gain of each pair, in the order of ``pairs``."""
    niederlinski: float
    """The Niederlinski index (NI)."""
    zeta: float
    """The zeta ratio: the product of the unpaired gains over the product of the paired gains."""
    integrity: bool | None
    """Whether every principal minor of the paired gains is positive, as integrity requires.

    None for an unstable plant, or if there are too many loops to test.
    """
    objection: str | None
    """Why the pairing is not admissible, or None if it is."""
    fails_together: tuple[str, ...] = ()
    """The loops of a minor that is not positive. With the rest in manual, they cannot be stable."""


class Ranking(NamedTuple):
    """The admissible pairings by one rule, best first, and the best pairs by every rule that applies."""

    rule: str
    ranked: Sequence[Pairing]
    preferred: Mapping[str, Mapping[str, str]]


class Pairings:
    """The pairings of a square gain matrix. One is admissible when every paired λ, and NI, are positive."""

    def __init__(
        self, gain: Real, outputs: Sequence[str], inputs: Sequence[str], stable: bool = True
    ) -> None:
        self.gain, self.outputs, self.inputs, self.stable = gain, outputs, inputs, stable
        self.relative = rga(gain)
        self.search_limit = 36_000 // len(gain)  # all of them up to 7 by 7
        self.exhausted = True  # false once a ranking has stopped at that limit

    def ranked(self, costs: Real, count: int) -> tuple[Pairing, ...]:
        """The `count` cheapest admissible pairings. A tie goes to the NI nearest 1, and then by name."""
        found: list[tuple[float, float, list[tuple[str, str]], Assignment]] = []
        for tried, (cost, columns) in enumerate(_cheapest(costs, self.relative > 0)):
            if found and cost - found[-1][0] <= _TIE:
                cost = found[-1][0]
            elif len(found) >= count:
                break
            if (index := niederlinski(self.gain, columns)) > 0:
                found.append((cost, round(abs(index - 1), 9), sorted(self._pairs(columns).items()), columns))
            if tried >= self.search_limit:
                self.exhausted = False
                break
        return tuple(self.assess(columns, cost) for cost, *_, columns in sorted(found)[:count])

    def preferred(self, costs: Real, incumbent: Pairing) -> dict[str, str]:
        """The cheapest admissible pairs. A tie goes to the incumbent, since it is no disagreement."""
        columns = [self.inputs.index(name) for name in incumbent.pairs.values()]
        to_beat = np.trace(costs[:, columns]) - _TIE
        for cost, rival in _cheapest(costs, self.relative > 0, self.search_limit):
            if cost >= to_beat:
                break
            if niederlinski(self.gain, rival) > 0:
                return self._pairs(rival)
        return incumbent.pairs

    def rejected(self, costs: Real, below: float, count: int = 3) -> tuple[Pairing, ...]:
        """The cheapest pairings that would have won or tied, had they been admissible."""
        favourites = _cheapest(costs, self.gain != 0, count)
        assessed = (self.assess(columns, cost) for cost, columns in favourites if cost <= below + _TIE)
        return tuple(pairing for pairing in assessed if pairing.objection)

    def least_signed_zeta(self) -> Pairing | None:
        """The zeta rule as published: the least signed ratio among pairings with NI > 0."""
        costs = np.sign(self.gain[self.gain != 0]).prod() * zeta_costs(self.gain)
        for cost, columns in _cheapest(costs, self.gain != 0, self.search_limit):
            if niederlinski(self.gain, columns) > 0:
                return self.assess(columns, cost)
        return None

    def assess(self, columns: Assignment, score: float = np.nan) -> Pairing:
        """Return the steady-state measures of the pairing that gives output i the input `columns[i]`."""
        relative = self.relative[np.arange(len(columns)), columns]
        index, worst = niederlinski(self.gain, columns), int(relative.argmin())
        objection = None
        if relative[worst] <= 0:
            objection = (
                f'"{self.outputs[worst]}" with "{self.inputs[columns[worst]]}" has a relative gain of '
                f"{relative[worst]:.3g}, so its gain {'reverses' if relative[worst] else 'vanishes'} "
                "when the other loops close"
            )
        elif index <= 0:
            objection = f"its Niederlinski index is {index:.3g}, so integral action makes it unstable"
        zeta = zeta_ratio(self.gain, columns) if np.isfinite(index) else np.nan
        integrity, failing = (False, ()) if objection else _minors_positive(self.gain[:, columns])
        names = tuple(self.outputs[n] for n in failing)
        if not self.stable:
            integrity, names = None, ()
        pairs = self._pairs(columns)
        return Pairing(pairs, score, tuple(relative.tolist()), index, zeta, integrity, objection, names)

    def _pairs(self, columns: Assignment) -> dict[str, str]:
        return {output: self.inputs[column] for output, column in zip(self.outputs, columns, strict=True)}


def _cheapest(costs: Real, allowed: Mask, limit: int | None = None) -> Iterator[tuple[float, Assignment]]:
    return islice(cheapest_first(np.where(allowed, costs, np.inf)), limit)


def zeta_costs(gain: Real) -> Real:
    """Costs whose sum over a pairing is log₁₀ |ζ|, since ζ = ∏ all gains / (∏ paired gains)²."""
    sizes = np.log10(np.abs(np.where(gain != 0, gain, 1.0)))
    return np.asarray(sizes.sum() / len(gain) - 2 * sizes)


def _minors_positive(paired: Real) -> tuple[bool | None, Sequence[int]]:
    """Whether every principal minor is positive, if that can be told, and the loops of one that is not."""
    size = len(paired)
    corrected = paired / np.diag(paired)[:, None]
    if radius_below(np.abs(corrected - np.eye(size)), 1.0):  # dominant in some units, and so is every part
        return True, ()
    exhaustive = size <= MAX_LOOPS_EXHAUSTIVE
    for order in range(2, size) if exhaustive else (2,):
        subsets = np.array(list(combinations(range(size), order)))
        minors = np.linalg.det(corrected[subsets[:, :, None], subsets[:, None, :]])
        if minors.min() <= 1e-12:
            return False, subsets[minors.argmin()].tolist()
    return True if exhaustive else None, ()
