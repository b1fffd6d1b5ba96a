"""`analyze`: a plant's interaction measures, its ranked pairings, and warnings about them."""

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
from loopwright.design.pairing.coupling import EPSILON, Coupling, analyze_pairing, check_epsilon
from loopwright.design.pairing.directions import Direction, scaled_gain, singular_directions
from loopwright.design.pairing.explanation import Recommendation, recommend
from loopwright.design.pairing.interaction import Names, erga, over_rga, residence_time, rnga, steady_gain
from loopwright.design.pairing.ranking import Pairing, Pairings, Ranking, zeta_costs
from loopwright.design.pairing.subset_selection import Selection, select

Rule = Literal["rnga", "rga", "erga", "zeta"]

_WEIGHTED: Mapping[str, Callable[[TransferMatrix, Names], Real]] = {
    "rnga": rnga,
    "erga": erga,
    "erga_critical": partial(erga, frequency="critical"),
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """A plant's interaction measures and ranked pairings: the result of ``analyze``.

    Matrices are indexed [output][input] in the plant's order, with NaN where an entry has no meaning.
    Where a measure is None, ``not_applicable`` says why.
    """

    plant: Plant = field(repr=False)
    """The plant that was analysed."""
    gain: Real
    """Steady-state gains, in engineering units. For an integrating element, the slope per second."""
    integrators: NDArray[np.int64]
    """The number of integrators in each element."""
    residence_time: Real
    """Each element's average residence time (dead time + lags − leads), in seconds."""
    rga: Real
    """The relative gain array (RGA)."""
    rnga: Real | None
    """The relative normalised gain array (RNGA): the RGA of the gains over their residence times."""
    erga: Real | None
    """The effective RGA (ERGA), with each gain weighted by its element's bandwidth."""
    erga_critical: Real | None
    """The ERGA, with each gain weighted by its element's −180° frequency."""
    directions: tuple[Direction, ...]
    """The singular value decomposition of the scaled gains, strongest direction first."""
    selection: Selection | None
    """The best square subsets of the signals. None for a square plant."""
    rule: Rule
    """The measure that ranked the pairings. It is "rga" where the one asked for does not apply."""
    ranked: tuple[Pairing, ...]
    """The admissible pairings, best first."""
    rejected: tuple[Pairing, ...]
    """Pairings that score at least as well as the best, but are not admissible."""
    preferred: dict[str, dict[str, str]]
    """The best pairs by each rule that applies. "zeta" is included only when it is the rule."""
    published_zeta: Pairing | None
    """The choice of the zeta rule as published. None unless the rule is "zeta"."""
    epsilon: float
    """The interaction index from which a cross term is suggested."""
    not_applicable: dict[str, str]
    """For each measure that does not apply, the reason."""
    warnings: tuple[str, ...]
    """What to check before relying on the recommended pairing."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the matrices' rows."""
        return tuple(self.plant.outputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the matrices' columns."""
        return tuple(self.plant.inputs)

    @property
    def rarta(self) -> Real | None:
        """The RNGA over the RGA: the factor on each residence time when the other loops close."""
        return None if self.rnga is None else over_rga(self.rnga, self.rga)

    @property
    def rfa(self) -> Real | None:
        """The relative frequency array: ``erga`` over ``rga``, element by element."""
        return None if self.erga is None else over_rga(self.erga, self.rga)

    @property
    def rfa_critical(self) -> Real | None:
        """The relative frequency array from ``erga_critical``."""
        return None if self.erga_critical is None else over_rga(self.erga_critical, self.rga)

    @property
    def singular_values(self) -> Real:
        """The singular values of the scaled gains, largest first."""
        return np.array([direction.gain for direction in self.directions])

    @property
    def condition_number(self) -> float:
        """The largest singular value of the scaled gains over the smallest."""
        with np.errstate(divide="ignore"):
            return float(self.singular_values[0] / self.singular_values[-1])

    @property
    def pairing(self) -> dict[str, str] | None:
        """The recommended input for each output, if any pairing is admissible."""
        return self.ranked[0].pairs if self.ranked else None

    @cached_property
    def coupling(self) -> Coupling | None:
        """The interaction that remains with the recommended pairing, if there is one."""
        return analyze_pairing(self.plant, self.pairing, epsilon=self.epsilon) if self.pairing else None

    @cached_property
    def recommendation(self) -> Recommendation:
        """The recommended pairing and controller structure, with the reasons in words."""
        ranking = Ranking(self.rule, self.ranked, self.preferred)
        return recommend(self.plant, ranking, self.coupling, self.rga, self.selection)


def analyze(
    plant: Plant,
    rule: Rule = "rnga",
    *,
    count: int = 5,
    epsilon: float = EPSILON,
    time_limit: float = 10.0,
    progress: Progress | None = None,
) -> Analysis:
    """Measure a plant's interaction, and rank its admissible pairings.

    A pairing is admissible when its relative gains and its Niederlinski index are all positive. If the
    plant is not square, its best square subset of signals is chosen first.

    Parameters
    ----------
    plant
        The plant. Steady-state gains are enough for the RGA.
    rule
        The measure that ranks the pairings. The RGA is used where this one does not apply.
    count
        How many pairings to rank.
    epsilon
        The interaction index from which a cross term is suggested, from 0 to 1.
    time_limit
        The longest search for the best square subset, in seconds.
    progress
        Called during that search with the best least singular value so far, and its upper bound.

    Returns
    -------
    Analysis
        The measures, the pairings and a recommendation.

    Raises
    ------
    InputError
        If an argument is out of range.
    Refusal
        If the gain matrix is singular.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> analyze(load_plant("slow-diagonal")).recommendation.summary
    'Pair y1 with u2, y2 with u1, and use single loops (decentralized).'
    """
    _check_arguments(rule, count, epsilon, time_limit)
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
    warnings += pairing_cautions(Ranking(rule, ranked, preferred), published, directions, pairings.exhausted)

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


def _check_arguments(rule: str, count: int, epsilon: float, time_limit: float) -> None:
    if rule not in get_args(Rule):
        raise InputError(f'there is no rule "{rule}"; {suggest(rule, get_args(Rule))}')
    if count < 1:
        raise InputError("the count of pairings must be at least 1")
    check_epsilon(epsilon)
    if not time_limit >= 0:
        raise InputError(f"the time limit must be 0 seconds or more, not {time_limit:g}")


def _square_part(
    gain: Real, outputs: Sequence[str], inputs: Sequence[str], selection: Selection | None
) -> tuple[Sequence[str], Sequence[str]]:
    """Return all signals of a square plant, or else the best subset that has an admissible pairing."""
    if selection:
        subset = next((each for each in selection.subsets if each.by_rga), selection.subsets[0])
        return subset.outputs, subset.inputs
    causes = [
        f'no input has a steady-state effect on "{name}"' for name in np.compress(~gain.any(axis=1), outputs)
    ]
    causes += [f'"{name}" has no steady-state effect' for name in np.compress(~gain.any(axis=0), inputs)]
    if causes or len(outputs) != len(inputs):
        cause = "; ".join(causes[:3]) or "no choice of inputs sets the outputs independently"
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
        reasons["integrity"] = "the steady-state integrity test applies only to stable plants"
    return measures, reasons
