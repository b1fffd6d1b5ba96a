"""What an engineer should know before trusting a recommended pairing."""

from collections.abc import Iterator, Mapping, Sequence

from loopwright.config import Plant
from loopwright.design.matrices import Mask, Real
from loopwright.design.pairing import Pairing
from loopwright.design.response import TransferMatrix

_MOST_LISTED = 8


def listed(words: Sequence[str]) -> str:
    more = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def model_cautions(plant: Plant, matrix: TransferMatrix) -> Iterator[str]:
    def outputs_where(mask: Mask) -> str:
        return listed([name for name, found in zip(plant.outputs, mask, strict=True) if found])

    if names := outputs_where(matrix.integrating_rows):
        yield f"{names} integrates: its gains are slopes, and the measures have the integrator factored out"
    if names := outputs_where(matrix.unstable_rows):
        yield (
            f"{names} is unstable in open loop: the signs of the RGA and the Niederlinski index speak only "
            "of stable plants, so the pairing is a guess until `verify` has judged a tuning"
        )


def pairing_cautions(
    rule: str,
    ranked: Sequence[Pairing],
    rivals: Mapping[str, Sequence[Pairing]],
    published_zeta: Pairing | None,
    singular_values: Real,
    exhausted: bool,
) -> Iterator[str]:
    if published_zeta:
        yield (
            f"the zeta rule as published takes {_pairs(published_zeta)} (ζ = {published_zeta.zeta:.4g}); "
            "it often pairs on a negative relative gain, and changes when a signal's sign is flipped"
        )
    if (condition := singular_values[0] / singular_values[-1]) > 100:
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
    for name, found in rivals.items():
        if found and found[0].pairs != best.pairs:
            rival = name.upper()
            yield f"{rule.upper()} and {rival} disagree: {rival} prefers {_pairs(found[0], best)}"
    if len(ranked) > 1 and ranked[1].score - best.score < (
        0.1 if rule == "zeta" else 0.1 * max(1, min(best.score, 5))
    ):
        scores = f"{ranked[1].score:.3g} against {best.score:.3g}"
        yield f"the choice is narrow: {_pairs(ranked[1], best)} scores {scores}"
    gains = dict(zip(best.pairs, best.relative_gains, strict=True))
    if small := [f"{name} ({gain:.2g})" for name, gain in gains.items() if gain < 0.3]:
        yield f"small relative gains at {listed(small)}: closing the other loops multiplies the loop's gain"
    if large := [f"{name} ({gain:.3g})" for name, gain in gains.items() if gain > 10]:
        yield f"large relative gains at {listed(large)}: the loops fight, and small model errors matter"
    if best.niederlinski > 10 and len(best.pairs) <= 12:
        yield f"the Niederlinski index is {best.niederlinski:.3g}, far from 1: the loops depend on each other"
    if best.integrity is False:
        yield "a principal minor is not positive: with some loops in manual, the rest cannot be stable"


def _pairs(pairing: Pairing, other: Pairing | None = None) -> str:
    """The pairs, or those that `other` does not share."""
    shared = other.pairs if other else {}
    return listed([f"{pv}={mv}" for pv, mv in pairing.pairs.items() if shared.get(pv) != mv])
