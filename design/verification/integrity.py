"""Integrity: stability with some loops in manual. Also finds which loops make a tuning unstable."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real
from loopwright.design.verification.loop_subsets import stable_subsets
from loopwright.design.verification.nyquist_stability import instability

MAX_LOOPS_EXHAUSTIVE = 12  # up to this many loops, every subset is tested


@dataclass(frozen=True)
class Integrity:
    fails_in_manual: tuple[str, ...] | None  # loops that cannot be in manual together; None if there are none
    sample: str | None = None  # what was tried, where that was not every subset


def integrity(loops: Feedback, max_exhaustive: int) -> Integrity:
    """Test whether stable loops stay so with any subset in manual. An integrating pv in manual may drift."""
    if loops.unstable_poles:
        return Integrity(loops.names)
    size = len(loops)
    exhaustive = size <= max_exhaustive
    subsets = _unproven_subsets(loops) if exhaustive else _sampled_subsets(loops)
    tried = {(), tuple(range(size))}
    for subset in subsets:
        automatic = loops.working(subset)
        if automatic not in tried and instability(loops.part(automatic)):
            return Integrity(tuple(name for n, name in enumerate(loops.names) if n not in automatic))
        tried.add(automatic)
    sample = (
        f"with more than {max_exhaustive} loops, integrity was tested on a sample of {len(tried) - 2} "
        "cases: each loop alone in auto, the most critical loops in manual one at a time, and random sets"
    )
    return Integrity(None, None if exhaustive else sample)


def suspects(loops: Feedback) -> tuple[str, ...]:
    """Return the likely causes of instability.

    These are the loops that are unstable alone; failing that, those that restore stability when put in
    manual; failing that, all loops.
    """
    indices = range(len(loops))
    alone = [instability(loops.part(sorted(loops.chain(n)))) is not None for n in indices]
    # An outer loop is not listed if its inner loop is unstable alone.
    found = [n for n in indices if alone[n] and not any(alone[inner] for inner in loops.chain(n)[1:])]
    if not found:
        tried = np.argsort(-_steady_effect_of_opening(loops), kind="stable")[: _sample_size(loops)]
        found = [n for n in sorted(map(int, tried)) if _stable_without(loops, n)]
    return tuple(loops.names[n] for n in found or indices)


def _stable_without(loops: Feedback, opened: int) -> bool:
    rest = loops.working(set(range(len(loops))) - {opened})
    if not rest:
        return False
    part = loops.part(rest)
    return part.unstable_poles == loops.unstable_poles and instability(part) is None


def _unproven_subsets(loops: Feedback) -> Iterator[tuple[int, ...]]:
    """Yield every subset, largest first, except those that `stable_subsets` has shown to be stable."""
    size = len(loops)
    if size == 1:
        return
    stable = stable_subsets(loops)
    for count in range(size - 1, 0, -1):
        for subset in combinations(range(size), count):
            if not stable[tuple(int(n in subset) for n in range(size))]:
                yield subset


def _sampled_subsets(loops: Feedback) -> Iterator[tuple[int, ...]]:
    size, count = len(loops), _sample_size(loops)
    yield from (tuple(loops.chain(n)) for n in range(size))
    for opened in np.argsort(-_steady_effect_of_opening(loops), kind="stable")[: count // 2]:
        yield tuple(n for n in range(size) if n != opened)
    random = np.random.default_rng(0)
    for _ in range(count // 2):
        yield tuple(map(int, random.choice(size, random.integers(2, size - 1), replace=False)))


def _sample_size(loops: Feedback) -> int:
    """How many large subsets can be tested in a few seconds."""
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
