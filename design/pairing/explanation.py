"""The recommended pairing and controller structure, with the reasons in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.assignment import cheapest_first
from loopwright.design.pairing.coupling import Coupling
from loopwright.design.pairing.interaction import residence_time
from loopwright.design.pairing.over_frequency import paired_matrix
from loopwright.design.pairing.ranking import Pairing, Ranking
from loopwright.design.pairing.subset_selection import Selection
from loopwright.design.wording import listed, pairs_text

_LARGE_RELATIVE_GAIN = 10
_RULE_TEXT = {
    "rnga": "weighs each gain by its speed",
    "erga": "weighs each gain by its bandwidth",
    "rga": "uses only the steady-state gains",
    "zeta": "compares only the sizes of the gains",
}


@dataclass(frozen=True)
class Recommendation:
    """Which pairing and controller structure to use, and why. ``str`` gives the whole text."""

    pairing: dict[str, str] | None
    """The input to pair with each output, or None if no pairing is admissible."""
    structure: str | None
    """"decentralized", "sparse" or "full"; None if there is no pairing."""
    summary: str
    """The advice, in one sentence."""
    reasons: tuple[str, ...]
    """The measures that support it, as sentences."""
    disagreements: tuple[str, ...]
    """The measures that point to another choice, as sentences."""

    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"- {line}" for line in (*self.reasons, *self.disagreements))])


def recommend(
    plant: Plant, ranking: Ranking, coupling: Coupling | None, rga: Real, selection: Selection | None
) -> Recommendation:
    """Explain the first pairing of `ranking`, whose `coupling` is None only if there is no pairing."""
    if coupling is None:
        summary = "No admissible pairing was found: single loops with integral action cannot be relied on."
        advice = "Try other signals, or fewer loops. A full controller may work if all loops stay in auto."
        return Recommendation(None, None, summary, (advice,), ())
    best = ranking.ranked[0]
    pairs = listed([f"{pv} with {mv}" for pv, mv in best.pairs.items()])
    if len(best.pairs) == 1:
        reason = "There is one loop, so nothing interacts."
        return Recommendation(best.pairs, "decentralized", f"Pair {pairs}.", (reason,), ())
    # Cross terms invert the plant, which multiplies the model's errors by the relative gains.
    fragile = bool(np.nanmax(np.abs(rga)) > _LARGE_RELATIVE_GAIN)
    structure = "decentralized" if fragile else coupling.structure
    single = structure == "decentralized"
    reasons = [_why_this_pairing(ranking), *_integrity(ranking.ranked, coupling), *_independence(coupling)]
    disagreements = [*_other_rules(ranking), *_other_subset(selection), *_dynamic_rga_choice(plant, coupling)]
    if structure == coupling.structure:
        reasons.append(_why_this_structure(coupling))
    else:
        disagreements.append(
            f"The interaction index suggests a {coupling.structure} controller, but with relative gains "
            f"above {_LARGE_RELATIVE_GAIN} its cross terms would be too sensitive to model errors."
        )
    if single and (coupling.steady_mu or 0) >= 1:
        disagreements.append("The μ measure shows strong interaction: check the margins with `verify`.")
    controller = "single loops (decentralized)" if single else f"a {structure} controller"
    summary = f"Pair {pairs}, and use {controller}."
    return Recommendation(best.pairs, structure, summary, tuple(reasons), tuple(disagreements))


def _why_this_pairing(ranking: Ranking) -> str:
    rule, (best, *_), preferred = ranking
    agreeing = [name.upper() for name, pairs in preferred.items() if pairs == best.pairs and name != rule]
    low, high = (f"{extreme(best.relative_gains):.3g}" for extreme in (min, max))
    agreement = f" ({', '.join(agreeing)} agree{'s' * (len(agreeing) == 1)})" if agreeing else ""
    return (
        f"It is the best admissible pairing by the {rule.upper()}, which {_RULE_TEXT[rule]}{agreement}. "
        f"Its relative gains are {low if low == high else f'{low} to {high}'}, where 1 is ideal."
    )


def _integrity(ranked: Sequence[Pairing], coupling: Coupling) -> Iterator[str]:
    best = ranked[0]
    if coupling.steady_mu is None:  # the plant has unstable poles
        yield "The plant is unstable, so these measures prove nothing: run `verify` on a tuning."
    elif best.integrity:
        yield "It passes the steady-state integrity test, whichever loops are put in manual."
    elif best.integrity is False:
        alternative = next((other for other in ranked if other.integrity), None)
        yield (
            f"It lacks integrity: with only {listed(best.fails_together)} in auto, control is unstable."
            + (
                f" With {pairs_text(alternative.pairs, best.pairs)} instead, the test is passed."
                if alternative
                else ""
            )
        )


def _independence(coupling: Coupling) -> Iterator[str]:
    mu = coupling.steady_mu
    if mu is None:
        return
    if mu >= 1:
        yield f"Tune the loops together: the interaction measure μ(E(0)) is {mu:.3g}, not below 1."
    elif mu > 0:
        yield f"Slow loops can be tuned one at a time: the interaction measure μ(E(0)) is {mu:.3g}, below 1."
    else:
        yield "Any steady-state interaction is one-way: a loop may disturb another, but not the reverse."


def _why_this_structure(coupling: Coupling) -> str:
    size = len(coupling.interaction_index)
    largest = coupling.interaction_index[~np.eye(size, dtype=bool)].max()
    if not coupling.cross_terms:
        return (
            f"The interaction index is at most {largest:.2g}, which suggests no cross terms. It does not "
            "measure one-way interaction, which a decoupler can still reduce."
        )
    terms = "every cross term"
    if coupling.structure == "sparse":
        terms = "the cross terms " + listed([f"{pv} to {mv}" for pv, mv in coupling.cross_terms])
    return (
        f"The interaction index is {coupling.epsilon:g} or more for {terms} (the largest is {largest:.2g}). "
        f"That is only a guide: {'' if coupling.curves else 'once the model has dynamics, '}"
        "`compare` shows whether cross terms beat single loops."
    )


def _other_rules(ranking: Ranking) -> Iterator[str]:
    best = ranking.ranked[0]
    for name, pairs in ranking.preferred.items():
        if pairs != best.pairs:
            yield f"The {name.upper()}, which {_RULE_TEXT[name]}, prefers {pairs_text(pairs, best.pairs)}."


def _other_subset(selection: Selection | None) -> Iterator[str]:
    subsets = selection.subsets if selection else ()
    usable = [(subset.by_rga, subset.least_singular_value) for subset in subsets if subset.by_rga]
    if not usable:
        return
    chosen, *others = usable
    for pairing, weakest in sorted(others, key=lambda other: other[0].score)[:1]:
        if pairing.score < chosen[0].score - 0.5:
            yield (
                f"By the RGA, {pairs_text(pairing.pairs)} interacts less (score {pairing.score:.2g} against "
                f"{chosen[0].score:.2g}), but its gain in the weakest direction (the smallest singular "
                f"value) is {1 - weakest / chosen[1]:.0%} lower."
            )


def _dynamic_rga_choice(plant: Plant, coupling: Coupling) -> Iterator[str]:
    """The pairing with the least RGA number at one over the loops' mean residence time."""
    best = coupling.pairing
    times = np.diag(residence_time(paired_matrix(plant, best.pairs)))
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
        yield (
            f"At {coupling.curves.omega[at] * plant.unit_seconds:.2g} rad/{plant.time_unit}, a frequency "
            f"typical of these loops, the dynamic RGA prefers {pairs_text(rival, best.pairs)}: "
            "fast loops will interact more than slow ones."
        )
