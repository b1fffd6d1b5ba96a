"""What an engineer should know before trusting a recommended pairing."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Mask
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.directions import Direction
from loopwright.design.pairing.ranking import Pairing
from loopwright.design.pairing.subset_selection import Selection

_MOST_LISTED = 8


def listed(words: Sequence[str]) -> str:
    more = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def pairs_text(pairs: Mapping[str, str], other: Mapping[str, str] | None = None) -> str:
    """The pairs, or those that `other` does not share."""
    return listed([f"{pv}={mv}" for pv, mv in pairs.items() if (other or {}).get(pv) != mv])


def model_cautions(plant: Plant, matrix: TransferMatrix) -> Iterator[str]:
    def outputs_where(mask: Mask) -> str:
        return listed([name for name, found in zip(plant.outputs, mask, strict=True) if found])

    if matrix.integrating_rows.any():
        outputs, inputs = list(plant.outputs), list(plant.inputs)
        paths = [f"{inputs[j]} to {outputs[i]}" for i, j in np.argwhere(matrix.integrators > 0)]
        yield (
            f"the model integrates from {listed(paths)}: those gains are slopes. The measures have the "
            "integrators factored out, and a path that merely settles beside one may count as zero in them"
        )
    if names := outputs_where(matrix.unstable_rows):
        yield (
            f"{names} is unstable in open loop: the signs of the RGA and the Niederlinski index speak only "
            "of stable plants, so the pairing is a guess until `verify` has judged a tuning"
        )


def selection_cautions(plant: Plant, selection: Selection | None, used: Sequence[str]) -> Iterator[str]:
    if selection is None:
        return
    signals = {**plant.outputs, **plant.inputs}
    unused = listed([name for name in signals if name not in used])
    why = "keeps the weakest direction strongest"
    if not selection.subsets[0].by_rga:
        why += ", as far as an admissible pairing allows"
    yield f"the plant is not square: leaving out {unused} {why}"
    if not selection.proven:
        yield (
            "time ran out before that choice was proven best: the least singular value reached "
            f"{selection.subsets[0].least_singular_value:.4g}, and no choice exceeds {selection.bound:.4g}"
        )
    rows = {name: row.values() for name, row in plant.model.items() if name not in used}
    if levels := [name for name, row in rows.items() if any(element.den[-1] == 0 for element in row)]:
        yield f"{listed(levels)} integrates and is left without a loop, so it will drift"
    if bare := [name for name, signal in signals.items() if not (signal.scale or signal.range)]:
        yield f"that choice depends on the units of {listed(bare)}: give each a scale"


def pairing_cautions(
    rule: str,
    ranked: Sequence[Pairing],
    preferred: Mapping[str, Mapping[str, str]],
    published_zeta: Pairing | None,
    directions: Sequence[Direction],
    exhausted: bool,
) -> Iterator[str]:
    if published_zeta:
        yield (
            f"the zeta rule as published takes {pairs_text(published_zeta.pairs)} "
            f"(ζ = {published_zeta.zeta:.4g}); "
            "it often pairs on a negative relative gain, and changes when a signal's sign is flipped"
        )
    if (condition := directions[0].gain / max(directions[-1].gain, 1e-300)) > 100:
        yield (
            f"the scaled gains have a condition number of {condition:.3g}: some combination of outputs "
            "is hard to move, or the signals' scales need setting"
        )
    if not exhausted:
        yield "the search stopped at its limit, so the list of admissible pairings may be incomplete"
    if not ranked:
        yield "no admissible pairing was found: one needs positive relative gains and a positive NI"
        return
    best = ranked[0]
    for name in ("rga", "rnga"):
        if preferred.get(name, best.pairs) != best.pairs:
            rival, pairs = name.upper(), pairs_text(preferred[name], best.pairs)
            yield f"{rule.upper()} and {rival} disagree: {rival} prefers {pairs}"
    if len(ranked) > 1 and ranked[1].score - best.score < (
        0.1 if rule == "zeta" else 0.1 * max(1, min(best.score, 5))
    ):
        scores = f"{ranked[1].score:.3g} against {best.score:.3g}"
        yield f"the choice is narrow: {pairs_text(ranked[1].pairs, best.pairs)} scores {scores}"
    yield from weaknesses(best)


def weaknesses(pairing: Pairing) -> Iterator[str]:
    """Of one pairing, whatever its rank."""
    gains = dict(zip(pairing.pairs, pairing.relative_gains, strict=True))
    if small := [f"{name} ({gain:.2g})" for name, gain in gains.items() if gain < 0.3]:
        yield f"small relative gains at {listed(small)}: closing the other loops multiplies the loop's gain"
    if large := [f"{name} ({gain:.3g})" for name, gain in gains.items() if gain > 10]:
        yield f"large relative gains at {listed(large)}: the loops fight, and small model errors matter"
    if (index := pairing.niederlinski) > 10 and len(pairing.pairs) <= 12:
        yield f"the Niederlinski index is {index:.3g}, far from 1: the loops depend on each other"
    if pairing.integrity is False:
        yield f"a principal minor is not positive: {listed(pairing.fails_together)} cannot be stable alone"
