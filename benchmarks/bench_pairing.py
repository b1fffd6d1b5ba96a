"""Pairing and the choice of outputs: speed on large plants, and agreement with brute force on small ones."""

import sys
import time
from itertools import combinations, permutations
from math import comb, factorial

import numpy as np

from loopwright.config import Plant, Transfer, Tuning
from loopwright.design import analyze, verify
from loopwright.design.pairing import assignment, ranking
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.verdict import close_loops

failures = []


def check(holds, what):
    if not holds:
        failures.append(what)


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def plant_with(gain, random):
    """First-order elements with dead time, and their residence times."""
    lags, delays = random.uniform(5, 20, gain.shape), random.uniform(0.5, 4, gain.shape)
    outputs, inputs = (
        {f"{letter}{n}": {"scale": 1} for n in range(count)}
        for letter, count in zip("yu", gain.shape, strict=True)
    )
    model = {
        y: {u: Transfer((gain[i, j],), (lags[i, j], 1), delays[i, j]) for j, u in enumerate(inputs)}
        for i, y in enumerate(outputs)
    }
    return Plant(format=1, time_unit="s", inputs=inputs, outputs=outputs, model=model), lags + delays


def best_by_enumeration(gain, times):
    orders, rows = np.array(list(permutations(range(len(gain))))), np.arange(len(gain))
    relative, normalised = (matrix * np.linalg.inv(matrix).T for matrix in (gain, gain / times))
    index = np.linalg.det(gain.T[orders]) / gain[rows, orders].prod(axis=1)
    admissible = orders[(relative[rows, orders] > 0).all(axis=1) & (index > 0)]
    if not len(admissible):
        return None
    best = admissible[np.abs(normalised[rows, admissible] - 1).sum(axis=1).argmin()]
    return {f"y{i}": f"u{j}" for i, j in enumerate(best)}


def small_pairings(random):
    for size in range(2, 9):
        equal = 0
        for _ in range(10):
            gain = random.normal(size=(size, size))
            plant, times = plant_with(gain, random)
            equal += analyze(plant).pairing == best_by_enumeration(gain, times)
        print(f"{size} by {size}: {equal} of 10 random plants equal brute force")
        check(equal == 10, f"brute force at {size} by {size}")


def large_pairings(random):
    looked_at = 0

    def counting(costs):
        nonlocal looked_at
        for each in assignment.cheapest_first(costs):
            looked_at += 1
            yield each

    ranking.cheapest_first = counting
    for kind, planted in (("a pairing planted", 12), ("no structure", 0)):
        runs, looked_at = [], 0
        for _ in range(5):
            gain = random.normal(size=(50, 50)) + planted * np.eye(50)[random.permutation(50)]
            analysis, seconds = timed(analyze, plant_with(gain, random)[0])
            check(analysis.pairing and not analysis.ranked[0].objection, f"50 by 50, {kind}")
            runs.append(seconds)
        print(
            f"50 by 50, {kind}: all of analyze() in {np.median(runs):.2f} s "
            f"(median of 5, slowest {max(runs):.2f}), "
            f"looking at {looked_at / 5:.0f} of {factorial(50):.0e} pairings"
        )
        check(np.median(runs) < 1, f"50 by 50 in a second, {kind}")
    ranking.cheapest_first = assignment.cheapest_first


def subsets(random):
    gain = random.normal(size=(20, 6))
    every = np.array(list(combinations(range(20), 6)))
    best = np.linalg.svdvals(gain[every])[:, -1].max()
    equal = np.isclose(analyze(plant_with(gain, random)[0]).selection.subsets[0].least_singular_value, best)
    print(f"6 of 20 outputs: {'equals' if equal else 'DIFFERS FROM'} brute force")
    check(equal, "brute force on 6 of 20")

    graded = np.exp(random.normal(size=(54, 1))) * np.geomspace(1, 0.03, 12)
    for kind, sizes in (("signals of unlike sizes", graded), ("all alike, the hard case", 1)):
        gain = random.normal(size=(54, 12)) * sizes
        analysis, seconds = timed(analyze, plant_with(gain, random)[0], time_limit=55)
        found = analysis.selection
        _, sample = timed(np.linalg.svdvals, gain[random.random((5000, 54)).argsort()[:, :12]])
        enumeration = sample / 5000 * comb(54, 12)
        print(
            f"12 of 54 outputs, {kind}: {found.subsets[0].least_singular_value:.4f}, "
            f"bound {found.bound:.4f}, "
            f"{'proven' if found.proven else 'not proven'}, in {seconds:.1f} s; "
            f"enumeration would take {enumeration / 86400:.0f} days"
        )
        check(seconds < 60, f"12 of 54 in a minute, {kind}")


def integrity(random):
    plant, _ = plant_with(np.eye(12) + 0.08 * random.normal(size=(12, 12)), random)
    tuning = Tuning(
        format=1, time_unit="s", loops=[{"pv": f"y{n}", "mv": f"u{n}", "kp": 1, "ti": 12} for n in range(12)]
    )
    verdict, seconds = timed(verify, plant, tuning)
    loops = close_loops(plant, tuning)
    parts = (loops.part(subset) for count in range(1, 12) for subset in combinations(range(12), count))
    whole, singly = timed(lambda: not any(map(instability, parts)))
    print(
        f"12 loops: verify() in {seconds:.2f} s, {singly / seconds:.0f} times as fast as 4,094 subsets singly"
    )
    check(verdict.integrity and whole, "integrity of 12 loops")


if __name__ == "__main__":
    for seed, part in enumerate((small_pairings, large_pairings, subsets, integrity)):
        part(np.random.default_rng(seed))
    sys.exit(f"FAILED: {'; '.join(failures)}" if failures else 0)
