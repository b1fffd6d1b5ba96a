"""A plant's interaction measures and its ranked pairings, gathered with what to beware of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, Plant, Refusal
from loopwright.config.errors import suggest
from loopwright.design.cautions import model_cautions, pairing_cautions
from loopwright.design.interaction import erga, residence_time, rnga, steady_gain
from loopwright.design.matrices import Real
from loopwright.design.pairing import Pairing, Pairings, zeta_costs
from loopwright.design.response import TransferMatrix
from loopwright.design.selection import square_subsets

Rule = Literal["rnga", "rga", "erga", "zeta"]


@dataclass(frozen=True, eq=False)
class Analysis:
    """Matrices are [output][input] in the plant's order, with NaN where an entry has no meaning.

    Times are in seconds. The gain of an integrating element is its slope, per second.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    gain: Real
    integrators: NDArray[np.int64]
    residence_time: Real
    rga: Real
    rnga: Real | None
    erga: Real | None  # only for its own rule
    singular_values: Real  # of the scaled gains, largest first
    rule: Rule  # the one used: rga where the one asked for does not apply
    ranked: tuple[Pairing, ...]  # admissible, best first
    rejected: tuple[Pairing, ...]
    published_zeta: Pairing | None  # only for the rule zeta
    warnings: tuple[str, ...]

    @property
    def condition_number(self) -> float:
        return float(self.singular_values[0] / self.singular_values[-1])

    @property
    def pairing(self) -> dict[str, str] | None:
        """The recommended input for each output, if any pairing is admissible."""
        return self.ranked[0].pairs if self.ranked else None


def analyze(plant: Plant, rule: Rule = "rnga", *, count: int = 5) -> Analysis:
    """Measure a plant's interaction, and rank its `count` best admissible pairings by `rule`.

    Raises Refusal if the gains are singular.

    >>> from loopwright.config import load_plant
    >>> analyze(load_plant("slow-diagonal")).pairing
    {'y1': 'u2', 'y2': 'u1'}
    """
    if rule not in get_args(Rule):
        raise InputError(f'there is no rule "{rule}"; {suggest(rule, get_args(Rule))}')
    if count < 1:
        raise InputError("the count of pairings must be at least 1")
    whole = TransferMatrix.of(plant)
    attempts = _square_analyses(plant, whole, rule, count)
    first = next(attempts)
    analysis = first if first.ranked else next((other for other in attempts if other.ranked), first)
    return replace(analysis, warnings=(*model_cautions(plant, whole), *analysis.warnings))


def _square_analyses(plant: Plant, whole: TransferMatrix, rule: Rule, count: int) -> Iterator[Analysis]:
    gain = steady_gain(whole)
    if len(plant.outputs) == len(plant.inputs):
        subsets = [(tuple(range(len(gain))),) * 2]
    else:
        subsets = [(*subset,) for subset in square_subsets(_scaled_gain(plant, whole))]
    idle = [
        f'no input has a lasting effect on "{name}"'
        for name, row in zip(plant.outputs, gain, strict=True)
        if not row.any()
    ]
    idle += [
        f'"{name}" has no lasting effect'
        for name, column in zip(plant.inputs, gain.T, strict=True)
        if not column.any()
    ]
    if not subsets or (idle and gain.shape[0] == gain.shape[1]):
        cause = "; ".join(idle[:3]) or "no choice of inputs sets the outputs independently"
        raise Refusal(f"the gain matrix is singular: {cause}")
    for rows, columns in subsets:
        yield _analyze_square(plant, whole, rows, columns, rule, count)


def _analyze_square(
    plant: Plant, whole: TransferMatrix, rows: Sequence[int], columns: Sequence[int], rule: Rule, count: int
) -> Analysis:
    outputs, inputs = tuple(plant.outputs), tuple(plant.inputs)
    matrix, at = whole.part(rows, columns), np.ix_(rows, columns)
    pairings = Pairings(steady_gain(matrix), [outputs[n] for n in rows], [inputs[n] for n in columns])
    warnings = []
    if unused := [name for name in (*outputs, *inputs) if name not in (*pairings.outputs, *pairings.inputs)]:
        warnings.append(
            f"the plant is not square: leaving out {', '.join(unused)} keeps the weakest direction strongest"
        )
    measures = {"rga": pairings.relative}
    for name, measure in (("rnga", rnga), ("erga", erga))[: 1 + (rule == "erga")]:
        try:
            measures[name] = measure(matrix)
        except Refusal as reason:
            warnings.append(f"{reason}{'; pairings are ranked by the RGA instead' * (name == rule)}")
            rule = "rga" if name == rule else rule

    costs = {name: np.abs(measure - 1) for name, measure in measures.items()}
    if rule == "zeta":
        costs[rule] = zeta_costs(pairings.gain)
    ranked = pairings.ranked(costs[rule], max(count, 2))
    rivals = {name: pairings.ranked(cost, 1) for name, cost in costs.items() if name != rule and ranked}
    published = pairings.least_signed_zeta() if rule == "zeta" else None
    singular_values = np.linalg.svdvals(_scaled_gain(plant, whole)[at])
    warnings += pairing_cautions(rule, ranked, rivals, published, singular_values, pairings.exhausted)

    def in_place(name: str) -> Real:
        full = np.full(whole.gain.shape, np.nan)
        full[at] = measures[name]
        return full

    return Analysis(
        outputs,
        inputs,
        gain=np.where(whole.integrators < 0, 0.0, whole.gain),
        integrators=np.maximum(whole.integrators, 0),
        residence_time=residence_time(whole),
        rga=in_place("rga"),
        rnga=in_place("rnga") if "rnga" in measures else None,
        erga=in_place("erga") if "erga" in measures else None,
        singular_values=singular_values,
        rule=rule,
        ranked=ranked[:count],
        rejected=pairings.rejected(costs[rule], ranked[0].score if ranked else np.inf),
        published_zeta=published,
        warnings=tuple(warnings),
    )


def _scaled_gain(plant: Plant, whole: TransferMatrix) -> Real:
    """An integrator counts for what it moves in the plant's longest time constant, whatever the time unit."""
    outputs, inputs = (
        [signal.effective_scale for signal in group.values()] for group in (plant.outputs, plant.inputs)
    )
    horizon = float(whole.time_constants.max(initial=0.0)) or 1.0
    gain = steady_gain(whole) * horizon ** np.maximum(whole.integrators, 0)
    return np.asarray(gain * inputs / np.array(outputs)[:, None])
