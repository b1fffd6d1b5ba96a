"""Stability with loops in manual, and which loops to blame for an unstable whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real
from loopwright.design.verification.loop_subsets import stable_subsets
from loopwright.design.verification.stability import instability

MOST_LOOPS_EXHAUSTED = 12


@dataclass(frozen=True)
class Integrity:
    fails_in_manual: tuple[str, ...] | None  # loops that cannot be in manual together; None if there are none
    sample: str | None = None  # what was tried, where that was not every subset


def integrity(loops: Feedback, most_exhausted: int) -> Integrity:
    """Whether stable loops stay so with any subset in manual. An integrating pv in manual may drift."""
    if loops.unstable_poles:
        return Integrity(loops.names)
    size = len(loops)
    exhaustive = size <= most_exhausted
    subsets = _doubtful_subsets(loops) if exhaustive else _sampled_subsets(loops)
    tried = {(), tuple(range(size))}
    for subset in subsets:
        automatic = loops.working(subset)
        if automatic not in tried and instability(loops.part(automatic)):
            return Integrity(tuple(name for n, name in enumerate(loops.names) if n not in automatic))
        tried.add(automatic)
    if exhaustive:
        return Integrity(None)
    return Integrity(
        None,
        f"integrity was sampled, as there are more than {most_exhausted} loops: {len(tried) - 2} "
        "subsets (each loop alone, the single loops in manual likeliest to fail, and others at random)",
    )


def suspects(loops: Feedback) -> tuple[str, ...]:
    """Of unstable loops: those unstable alone, else those whose opening restores stability, else all."""
    everyone = range(len(loops))
    alone = [instability(loops.part(sorted(loops.chain(n)))) is not None for n in everyone]
    # An outer loop is not to blame for its inner loop.
    found = [n for n in everyone if alone[n] and not any(alone[inner] for inner in loops.chain(n)[1:])]
    if not found:
        tried = np.argsort(-_steady_effect_of_opening(loops), kind="stable")[: _affordable(loops)]
        found = [n for n in sorted(map(int, tried)) if _stable_without(loops, n)]
    return tuple(loops.names[n] for n in found or everyone)


def _stable_without(loops: Feedback, opened: int) -> bool:
    rest = loops.working(set(range(len(loops))) - {opened})
    if not rest:
        return False
    part = loops.part(rest)
    return part.unstable_poles == loops.unstable_poles and instability(part) is None


def _doubtful_subsets(loops: Feedback) -> Iterator[tuple[int, ...]]:
    """Every subset, largest first, but those that one sweep for them all has shown to be stable."""
    size = len(loops)
    if size == 1:
        return
    stable = stable_subsets(loops)
    for count in range(size - 1, 0, -1):
        for subset in combinations(range(size), count):
            if not stable[tuple(int(n in subset) for n in range(size))]:
                yield subset


def _sampled_subsets(loops: Feedback) -> Iterator[tuple[int, ...]]:
    size, count = len(loops), _affordable(loops)
    yield from (tuple(loops.chain(n)) for n in range(size))
    for opened in np.argsort(-_steady_effect_of_opening(loops), kind="stable")[: count // 2]:
        yield tuple(n for n in range(size) if n != opened)
    random = np.random.default_rng(0)
    for _ in range(count // 2):
        yield tuple(map(int, random.choice(size, random.integers(2, size - 1), replace=False)))


def _affordable(loops: Feedback) -> int:
    """How many large subsets can be judged in a few seconds."""
    return int(np.clip(40_000 // len(loops) ** 2, 4, 128))


def _steady_effect_of_opening(loops: Feedback) -> Real:
    """For each loop, a number that is highest where opening it changes the sign of det(I + CG) near s = 0.

    Such a change means that a real pole crosses the origin.
    """
    size = len(loops)
    slow = np.array(1e-6 / loops.time_constants.max(), complex)
    controller, plant = (response.real for response in loops.undelayed(slow))
    whole = np.linalg.slogdet(np.eye(size) + controller @ plant)
    effects = np.zeros(size)
    for n in range(size):
        rest = controller.copy()
        rest[n], rest[:, n] = 0, 0
        part = np.linalg.slogdet(np.eye(size) + rest @ plant)
        effects[n] = 1e6 * (part.sign != whole.sign) - max(part.logabsdet, -1e5)
    return effects
