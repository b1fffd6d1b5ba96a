"""A plant's interaction measures and its ranked pairings, gathered with what to beware of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, Plant, Refusal
from loopwright.config.errors import suggest
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.branch_and_bound import Progress
from loopwright.design.pairing.cautions import model_cautions, pairing_cautions, selection_cautions
from loopwright.design.pairing.coupling import EPSILON, Coupling, analyze_pairing
from loopwright.design.pairing.directions import Direction, scaled_gain, singular_directions
from loopwright.design.pairing.interaction import Names, erga, over_rga, residence_time, rnga, steady_gain
from loopwright.design.pairing.ranking import Pairing, Pairings, zeta_costs
from loopwright.design.pairing.recommendation import Recommendation, recommend
from loopwright.design.pairing.subset_selection import Selection, select

Rule = Literal["rnga", "rga", "erga", "zeta"]

_WEIGHTED: Mapping[str, Callable[[TransferMatrix, Names], Real]] = {
    "rnga": rnga,
    "erga": erga,
    "erga_critical": partial(erga, frequency="critical"),
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """Matrices are [output][input] in the plant's order, with NaN where an entry has no meaning.

    Times are in seconds. The gain of an integrating element is its slope, per second.
    Where a measure is None, `not_applicable` says why.
    """

    plant: Plant = field(repr=False)
    gain: Real
    integrators: NDArray[np.int64]
    residence_time: Real
    rga: Real
    rnga: Real | None
    erga: Real | None  # by each element's bandwidth
    erga_critical: Real | None  # by its −180° frequency
    directions: tuple[Direction, ...]  # of the scaled gains, strongest first
    selection: Selection | None  # only where the plant is not square
    rule: Rule  # the one used: rga where the one asked for does not apply
    ranked: tuple[Pairing, ...]  # admissible, best first
    rejected: tuple[Pairing, ...]
    preferred: dict[str, dict[str, str]]  # by each rule that applies; zeta only where it is the rule
    published_zeta: Pairing | None  # only for the rule zeta
    epsilon: float
    not_applicable: dict[str, str]
    warnings: tuple[str, ...]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.plant.outputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.plant.inputs)

    @property
    def rarta(self) -> Real | None:
        """Λ_N ⊘ Λ: how each residence time changes when the other loops close."""
        return None if self.rnga is None else over_rga(self.rnga, self.rga)

    @property
    def rfa(self) -> Real | None:
        """The relative frequency array, `erga` ⊘ Λ."""
        return None if self.erga is None else over_rga(self.erga, self.rga)

    @property
    def rfa_critical(self) -> Real | None:
        return None if self.erga_critical is None else over_rga(self.erga_critical, self.rga)

    @property
    def singular_values(self) -> Real:
        return np.array([direction.gain for direction in self.directions])

    @property
    def condition_number(self) -> float:
        with np.errstate(divide="ignore"):
            return float(self.singular_values[0] / self.singular_values[-1])

    @property
    def pairing(self) -> dict[str, str] | None:
        """The recommended input for each output, if any pairing is admissible."""
        return self.ranked[0].pairs if self.ranked else None

    @cached_property
    def coupling(self) -> Coupling | None:
        """What remains of the interaction with that pairing."""
        return analyze_pairing(self.plant, self.pairing, epsilon=self.epsilon) if self.pairing else None

    @cached_property
    def recommendation(self) -> Recommendation:
        return recommend(self)


def analyze(
    plant: Plant,
    rule: Rule = "rnga",
    *,
    count: int = 5,
    epsilon: float = EPSILON,
    time_limit: float = 10.0,
    progress: Progress | None = None,
) -> Analysis:
    """Measure a plant's interaction, and rank its `count` best admissible pairings by `rule`.

    Cross terms are suggested from an interaction index of `epsilon`. If the plant is not square, its best
    square part is sought for `time_limit` seconds at most, and `progress(best, bound)` is called meanwhile.
    Raises Refusal if the gains are singular.

    >>> from loopwright.config import load_plant
    >>> analyze(load_plant("slow-diagonal")).recommendation.summary
    'Pair y1 with u2, y2 with u1, and use single loops (decentralized).'
    """
    _check(rule, count, epsilon, time_limit)
    whole, outputs, inputs = TransferMatrix.of(plant), tuple(plant.outputs), tuple(plant.inputs)
    scaled, selection = scaled_gain(plant, whole), None
    if len(outputs) != len(inputs):
        selection = select(scaled, outputs, inputs, max(count, 5), time_limit, progress)
    pvs, mvs = _square_part(scaled, outputs, inputs, selection)
    rows, columns = [outputs.index(name) for name in pvs], [inputs.index(name) for name in mvs]
    matrix, at = whole.part(rows, columns), np.ix_(rows, columns)
    pairings = Pairings(steady_gain(matrix), pvs, mvs, stable=not matrix.unstable_lags.any())
    measures, reasons = _weighted_measures(matrix, (pvs, mvs))
    measures["rga"] = pairings.relative
    warnings = [*model_cautions(plant, whole), *selection_cautions(plant, selection, (*pvs, *mvs))]
    warnings += [
        f"{reason}{'; pairings are ranked by the RGA instead' * (name == rule)}"
        for name, reason in reasons.items()
        if name in ("rnga", rule)
    ]
    rule = "rga" if rule in reasons else rule

    costs = {name: np.abs(measures[name] - 1) for name in get_args(Rule) if name in measures}
    if rule == "zeta":
        costs[rule] = zeta_costs(pairings.gain)
    ranked = pairings.ranked(costs[rule], max(count, 2))
    preferred = {name: pairings.preferred(cost, ranked[0]) for name, cost in costs.items() if ranked}
    published = pairings.least_signed_zeta() if rule == "zeta" else None
    directions = singular_directions(scaled[at], pvs, mvs)
    warnings += pairing_cautions(rule, ranked, preferred, published, directions, pairings.exhausted)

    placed = {name: np.full(whole.gain.shape, np.nan) for name in measures}
    for name, measure in measures.items():
        placed[name][at] = measure
    return Analysis(
        plant,
        gain=np.where(whole.integrators < 0, 0.0, whole.gain),
        integrators=np.maximum(whole.integrators, 0),
        residence_time=residence_time(whole),
        rga=placed["rga"],
        rnga=placed.get("rnga"),
        erga=placed.get("erga"),
        erga_critical=placed.get("erga_critical"),
        directions=directions,
        selection=selection,
        rule=rule,
        ranked=ranked[:count],
        rejected=pairings.rejected(costs[rule], ranked[0].score if ranked else np.inf),
        preferred=preferred,
        published_zeta=published,
        epsilon=epsilon,
        not_applicable=reasons,
        warnings=tuple(warnings),
    )


def _check(rule: str, count: int, epsilon: float, time_limit: float) -> None:
    if rule not in get_args(Rule):
        raise InputError(f'there is no rule "{rule}"; {suggest(rule, get_args(Rule))}')
    if count < 1:
        raise InputError("the count of pairings must be at least 1")
    if not 0 <= epsilon <= 1:
        raise InputError(f"epsilon must be from 0 to 1, not {epsilon:g}")
    if not time_limit >= 0:
        raise InputError(f"the time limit must be 0 seconds or more, not {time_limit:g}")


def _square_part(
    gain: Real, outputs: Sequence[str], inputs: Sequence[str], selection: Selection | None
) -> tuple[Sequence[str], Sequence[str]]:
    """The whole of a square plant; else the best subset that has an admissible pairing."""
    if selection:
        subset = next((each for each in selection.subsets if each.by_rga), selection.subsets[0])
        return subset.outputs, subset.inputs
    idle = [f'no input has a lasting effect on "{name}"' for name in np.compress(~gain.any(axis=1), outputs)]
    idle += [f'"{name}" has no lasting effect' for name in np.compress(~gain.any(axis=0), inputs)]
    if idle or len(outputs) != len(inputs):
        cause = "; ".join(idle[:3]) or "no choice of inputs sets the outputs independently"
        raise Refusal(f"the gain matrix is singular: {cause}")
    return outputs, inputs


def _weighted_measures(matrix: TransferMatrix, names: Names) -> tuple[dict[str, Real], dict[str, str]]:
    """Those that apply, and the reason for each measure that does not."""
    measures, reasons = {}, {}
    for name, measure in _WEIGHTED.items():
        try:
            measures[name] = measure(matrix, names)
        except Refusal as reason:
            reasons[name] = str(reason)
    if matrix.unstable_lags.any():
        reasons["integrity"] = "the signs of the principal minors speak only of stable plants"
    return measures, reasons
