"""Warnings about a model, a choice of signals or a pairing, for the engineer who will rely on them."""

from collections.abc import Iterator, Sequence

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Mask
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.directions import Direction
from loopwright.design.pairing.ranking import Pairing, Ranking
from loopwright.design.pairing.subset_selection import Selection
from loopwright.design.wording import listed, pairs_text


def model_cautions(plant: Plant, matrix: TransferMatrix) -> Iterator[str]:
    def outputs_where(mask: Mask) -> str:
        return listed([name for name, found in zip(plant.outputs, mask, strict=True) if found])

    if matrix.integrating_rows.any():
        outputs, inputs = list(plant.outputs), list(plant.inputs)
        paths = [f"{inputs[j]} to {outputs[i]}" for i, j in np.argwhere(matrix.integrators > 0)]
        yield (
            f"the model integrates from {listed(paths)}, so those gains are ramp rates. The interaction "
            "measures factor the integrators out, and may treat a self-regulating element as zero if it "
            "shares an input or output with an integrating one"
        )
    if names := outputs_where(matrix.unstable_rows):
        yield (
            f"{names} is unstable in open loop. The sign rules for the RGA and the Niederlinski index apply "
            "only to stable plants, so confirm the pairing by running `verify` on a tuning"
        )


def selection_cautions(plant: Plant, selection: Selection | None, used: Sequence[str]) -> Iterator[str]:
    if selection is None:
        return
    signals = {**plant.outputs, **plant.inputs}
    unused = listed([name for name in signals if name not in used])
    why = "keeps the most gain for the combination of outputs that is hardest to move"
    why += " (the minimum singular value)"
    if not selection.subsets[0].by_rga:
        why += ". Choices with no admissible pairing were passed over"
    yield f"the plant is not square: leaving out {unused} {why}"
    if not selection.proven:
        yield (
            "time ran out before the choice of signals was proven best: its minimum singular value is "
            f"{selection.subsets[0].least_singular_value:.4g}, and no choice exceeds {selection.bound:.4g}"
        )
    rows = {name: row.values() for name, row in plant.model.items() if name not in used}
    if levels := [name for name, row in rows.items() if any(element.den[-1] == 0 for element in row)]:
        yield f"{listed(levels)} integrates and is left without a loop, so it will drift"
    if unscaled := [name for name, signal in signals.items() if not (signal.scale or signal.range)]:
        yield f"the choice of signals depends on the units of {listed(unscaled)}: give each a scale"


def pairing_cautions(
    ranking: Ranking, published_zeta: Pairing | None, directions: Sequence[Direction], exhausted: bool
) -> Iterator[str]:
    rule, ranked, preferred = ranking
    if published_zeta:
        yield (
            f"the published zeta rule would choose {pairs_text(published_zeta.pairs)} "
            f"(ζ = {published_zeta.zeta:.4g}); "
            "the ranking here does not use that rule, which often pairs on a negative relative gain, "
            "and can change its choice when a signal's sign is flipped"
        )
    if (condition := directions[0].gain / max(directions[-1].gain, 1e-300)) > 100:
        yield (
            f"the scaled gains have a condition number of {condition:.3g}: some combination of outputs "
            "is hard to move, or the signals' scales are wrong; check them in the plant file"
        )
    if not exhausted:
        yield "the search stopped at its limit, so the list of admissible pairings may be incomplete"
    if not ranked:
        yield "no admissible pairing was found: each has a relative gain or Niederlinski index ≤ 0"
        return
    best = ranked[0]
    for name in ("rga", "rnga"):
        if preferred.get(name, best.pairs) != best.pairs:
            rival, pairs = name.upper(), pairs_text(preferred[name], best.pairs)
            yield f"{rule.upper()} and {rival} disagree: {rival} prefers {pairs}"
    close = 0.1 if rule == "zeta" else 0.1 * max(1, min(best.score, 5))
    if len(ranked) > 1 and ranked[1].score - best.score < close:
        scores = f"{ranked[1].score:.3g} against {best.score:.3g}"
        yield f"the second-best pairing is close: {pairs_text(ranked[1].pairs, best.pairs)} scores {scores}"
    yield from weaknesses(best)


def weaknesses(pairing: Pairing) -> Iterator[str]:
    """Yield the warnings that apply to one pairing, whatever its rank."""
    gains = dict(zip(pairing.pairs, pairing.relative_gains, strict=True))
    if small := [f"{name} ({gain:.2g})" for name, gain in gains.items() if gain < 0.3]:
        yield f"small relative gains at {listed(small)}: the loop gain rises when the other loops close"
    if large := [f"{name} ({gain:.3g})" for name, gain in gains.items() if gain > 10]:
        yield f"large relative gains at {listed(large)}: the pairing is sensitive to small model errors"
    if (index := pairing.niederlinski) > 10 and len(pairing.pairs) <= 12:
        yield f"the Niederlinski index is {index:.3g}, far from 1: the loops interact strongly"
    if pairing.integrity is False:
        yield f"no integrity: with only {listed(pairing.fails_together)} in auto, control is unstable"
