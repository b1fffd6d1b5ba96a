"""The measures, weighed and put in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.design.pairing.assignment import cheapest_first
from loopwright.design.pairing.cautions import listed, pairs_text
from loopwright.design.pairing.coupling import Coupling

if TYPE_CHECKING:
    from loopwright.design.pairing.analysis import Analysis

_LARGE_RELATIVE_GAIN = 10
_WEIGHS = {
    "rnga": "weighs each gain by its speed",
    "erga": "weighs each gain by its bandwidth",
    "rga": "sees only the steady state",
    "zeta": "compares only the sizes of the gains",
}


@dataclass(frozen=True)
class Recommendation:
    """What to do and why, as sentences. `str` gives it all as text."""

    pairing: dict[str, str] | None
    structure: str | None
    summary: str
    reasons: tuple[str, ...]
    disagreements: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"- {line}" for line in (*self.reasons, *self.disagreements))])


def recommend(analysis: "Analysis") -> Recommendation:
    coupling = analysis.coupling
    if coupling is None:
        summary = "No admissible pairing was found: single loops with integral action cannot be relied on."
        advice = "Try other signals, or fewer loops. A full controller may work, with all loops in automatic."
        return Recommendation(None, None, summary, (advice,), ())
    best = analysis.ranked[0]
    pairs = listed([f"{pv} with {mv}" for pv, mv in best.pairs.items()])
    if len(best.pairs) == 1:
        reason = "There is one loop, so nothing interacts."
        return Recommendation(best.pairs, "decentralized", f"Pair {pairs}.", (reason,), ())
    # Cross terms invert the plant, which multiplies the model's errors by the relative gains.
    fragile = bool(np.nanmax(np.abs(analysis.rga)) > _LARGE_RELATIVE_GAIN)
    structure = "decentralized" if fragile else coupling.structure
    controller = (
        "single loops (decentralized)" if structure == "decentralized" else f"a {structure} controller"
    )
    reasons = [_why_this_pairing(analysis), *_integrity(analysis), *_independence(coupling)]
    disagreements = [*_rival_rules(analysis), *_rival_subset(analysis), *_rival_at_speed(analysis, coupling)]
    if structure == coupling.structure:
        reasons.append(_why_this_structure(coupling))
    else:
        disagreements.append(
            f"The interaction index suggests a {coupling.structure} controller, but with relative gains "
            f"above {_LARGE_RELATIVE_GAIN} a small error in the model would upset its cross terms."
        )
    if structure == "decentralized" and (coupling.steady_mu or 0) >= 1:
        disagreements.append(
            "Single loops are suggested, yet μ says they interact strongly: verify with care."
        )
    summary = f"Pair {pairs}, and use {controller}."
    return Recommendation(best.pairs, structure, summary, tuple(reasons), tuple(disagreements))


def _why_this_pairing(analysis: "Analysis") -> str:
    best, rule = analysis.ranked[0], analysis.rule
    agreeing = [
        name.upper() for name, pairs in analysis.preferred.items() if pairs == best.pairs and name != rule
    ]
    low, high = (f"{extreme(best.relative_gains):.3g}" for extreme in (min, max))
    agreement = f" ({', '.join(agreeing)} agree{'s' * (len(agreeing) == 1)})" if agreeing else ""
    return (
        f"It is the best admissible pairing by the {rule.upper()}, which {_WEIGHS[rule]}{agreement}. "
        f"Its relative gains are {low if low == high else f'{low} to {high}'}, where 1 is ideal."
    )


def _integrity(analysis: "Analysis") -> Iterator[str]:
    best = analysis.ranked[0]
    if "integrity" in analysis.not_applicable:
        yield "The plant is unstable, so these measures prove nothing: only `verify` can judge the pairing."
    elif best.integrity:
        yield "In the steady state, any of the loops may be in manual."
    elif best.integrity is False:
        sound = next((other for other in analysis.ranked if other.integrity), None)
        yield (
            f"It lacks integrity: {listed(best.fails_together)} cannot be stable with the rest in manual."
            + (f" With {pairs_text(sound.pairs, best.pairs)}, any loops could be." if sound else "")
        )


def _independence(coupling: Coupling) -> Iterator[str]:
    mu = coupling.steady_mu
    if mu is None:
        return
    if mu >= 1:
        yield f"Tune the loops together: μ(E(0)) is {mu:.3g}, and tuning each alone needs it below 1."
    elif mu > 0:
        yield f"Single loops can be tuned one at a time, if slow enough: μ(E(0)) is {mu:.3g}, below 1."
    else:
        yield "In the steady state no loop's effect comes back to it, though one may still disturb another."


def _why_this_structure(coupling: Coupling) -> str:
    size = len(coupling.interaction_index)
    largest = coupling.interaction_index[~np.eye(size, dtype=bool)].max()
    if not coupling.cross_terms:
        return (
            f"The interaction index asks for no cross term (largest {largest:.2g}). It does not see one loop "
            "upsetting another one way only, which a decoupler can still lessen."
        )
    terms = "every cross term"
    if coupling.structure == "sparse":
        terms = "the cross terms " + listed([f"{pv} to {mv}" for pv, mv in coupling.cross_terms])
    return (
        f"The interaction index reaches {coupling.epsilon:g} for {terms} (largest {largest:.2g}). "
        f"That is a guide: {'' if coupling.curves else 'once the model has dynamics, '}"
        "`compare` shows whether they beat single loops."
    )


def _rival_rules(analysis: "Analysis") -> Iterator[str]:
    best = analysis.ranked[0]
    for name, pairs in analysis.preferred.items():
        if pairs != best.pairs:
            yield f"The {name.upper()}, which {_WEIGHS[name]}, prefers {pairs_text(pairs, best.pairs)}."


def _rival_subset(analysis: "Analysis") -> Iterator[str]:
    subsets = analysis.selection.subsets if analysis.selection else ()
    usable = [(subset.by_rga, subset.least_singular_value) for subset in subsets if subset.by_rga]
    if not usable:
        return
    chosen, *others = usable
    for pairing, weakest in sorted(others, key=lambda other: other[0].score)[:1]:
        if pairing.score < chosen[0].score - 0.5:
            yield (
                f"By the RGA, {pairs_text(pairing.pairs)} interacts less (score {pairing.score:.2g} against "
                f"{chosen[0].score:.2g}), but its weakest direction is {1 - weakest / chosen[1]:.0%} weaker."
            )


def _rival_at_speed(analysis: "Analysis", coupling: Coupling) -> Iterator[str]:
    """The pairing with the least RGA number at one over the loops' mean residence time."""
    best = analysis.ranked[0]
    times = np.array(
        [
            analysis.residence_time[analysis.outputs.index(pv), analysis.inputs.index(mv)]
            for pv, mv in best.pairs.items()
        ]
    )
    if coupling.curves is None or not (times > 0).all():
        return
    at = np.abs(np.log(coupling.curves.omega) + np.log(times).mean()).argmin()
    relative = coupling.curves.rga[at]
    costs = np.abs(relative - 1) - np.abs(relative)
    if not np.isfinite(costs).all():
        return
    cost, columns = next(cheapest_first(costs))
    if cost < np.trace(costs) - 0.1:
        mvs = list(best.pairs.values())
        rival = {pv: mvs[column] for pv, column in zip(best.pairs, columns, strict=True)}
        plant = analysis.plant
        yield (
            f"At {coupling.curves.omega[at] * plant.unit_seconds:.2g} rad/{plant.time_unit}, the pace of the "
            f"paired elements, the dynamic RGA prefers {pairs_text(rival, best.pairs)}: "
            "fast loops will interact more than slow ones."
        )
