"""From a plant to a verified tuning: pair, tune, round, verify."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.pairing.cautions import listed, weaknesses
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.pairing.ranking import Pairing, Pairings
from loopwright.design.tuning.detuning import detuned, first_robust_rule
from loopwright.design.tuning.feedforward import check_disturbances, with_feedforward
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.paired import PairedPlant
from loopwright.design.tuning.task import Decoupling, Objective, Structure, Task, TradeOff
from loopwright.design.tuning.trial import Trial
from loopwright.design.tuning.validation import (
    MAX_LOOPS_OPTIMISED,
    CommonOptions,
    check_task,
    check_weights,
    unsupported_flag,
    wished,
)
from loopwright.design.verification.verdict import FRAGILE_MS, GAIN_ONLY, Verdict

_WIDE_GAIN_RATIO = 10.0  # between the largest gains of two outputs
_CLOSE_SCORE = 1.0  # behind the best pairing, in Σ|λ − 1|
_MAX_RANKED = 100  # in the search for pairings that can keep integrity


@dataclass(frozen=True)
class Design:
    """A tuning, and the verdict on exactly those numbers."""

    tuning: Tuning
    verdict: Verdict
    method: str
    structure: Structure
    notes: tuple[str, ...]  # how the method arrived at it
    warnings: tuple[str, ...]
    turned_to: Mapping[str, float]  # the method's knob, by its argument's name; empty at the rule's own
    trade_off: tuple[TradeOff, ...] = ()  # what cross terms buy, from the optimiser with a sparse structure


def design(
    plant: Plant,
    *,
    method: str | None = None,
    structure: Structure | None = None,
    objective: Objective | None = None,
    max_cross: int | None = None,
    waive_integrity: bool = False,
    also: Sequence[Plant] = (),
    gain_error: float | None = None,
    lag_error: float | None = None,
    delay_error: float | None = None,
    alike: bool = False,
    ignore_uncertainty: bool = False,
    feedforward: bool = False,
    detune: float | None = None,
    gain_margin: float | None = None,
    phase_margin: float | None = None,
    epsilon: float | None = None,
    lag_dominant: bool = False,
    weights: Mapping[str, float] | None = None,
    decoupling: Decoupling | None = None,
    progress: Callable[[str], None] | None = None,
    **wishes: Unpack[CommonOptions],
) -> Design:
    """A stable tuning within the limits, or a Refusal that says what to try. Times are in seconds.

    The arguments are the flags of `loopwright design`. The `wishes` are `form`, `pairing`, `period`,
    `derivative_filter`, `max_ms`, `max_mt` and `max_ks`. `also` holds the plant at its other operating
    points, and errors are fractions. The default method is "optimal". Another method's knob, `detune` or
    `gain_margin`, is turned until the limits hold, unless it is given.

    >>> from loopwright.config import load_plant
    >>> made = design(load_plant("vinante-luyben"), method="etf")
    >>> made.tuning.loops[0].kp, made.verdict.stable
    (-1.666, True)
    >>> round(design(load_plant("wood-berry"), max_ms=1.5).verdict.ms, 2)
    1.5
    """
    task = replace(
        wished(plant, wishes),
        structure=structure or (None if max_cross is None else "sparse"),
        detune=detune,
        gain_margin=gain_margin,
        phase_margin=phase_margin,
        epsilon=epsilon,
        lag_dominant=lag_dominant or None,
        weights=weights or None,
        decoupling=decoupling,
        objective=objective,
        max_cross=max_cross,
        waive_integrity=waive_integrity or None,
        also=tuple(also) or None,
        gain_error=gain_error,
        lag_error=lag_error,
        delay_error=delay_error,
        alike=alike or None,
        ignore_uncertainty=ignore_uncertainty,
        progress=progress,
    )
    check_task(task, method)
    if feedforward:
        check_disturbances(plant)
    ranked, warnings = ranked_pairings(task.paired)
    pairings = [paired for paired, _ in ranked]
    task = replace(task, paired=pairings[0], alternatives=ranked[1:])
    method = method or _default_method(task)
    check_weights(task)
    try:
        trial = tune_by_method(task, method) if method else first_robust_rule(task, pairings)
        made = finished_design(trial, feedforward)
    except Refusal as refusal:
        raise Refusal("\n".join([str(refusal), *warnings])) from None
    if (chosen := trial.task.paired).pairing != pairings[0].pairing:
        passed_over = set(weaknesses(_pairing_measures(pairings[0])))
        warnings = (
            *(each for each in warnings if each not in passed_over),
            *weaknesses(_pairing_measures(chosen)),
        )
    if chosen is not pairings[0] and not method:
        warnings = (*warnings, "the best-ranked pairing gave no acceptable tuning, so a runner-up is used")
    if plant.uncertainty and method != "optimal" and not ignore_uncertainty:
        warnings = (*warnings, f"the method {made.method} makes no use of the plant's [uncertainty]")
    return replace(made, warnings=(*warnings, *made.warnings))


def _default_method(task: Task) -> str | None:
    """None leaves it to the classical rules: for one of their flags, or for too many loops."""
    if unsupported_flag(task, "optimal"):
        return None
    return "optimal" if len(task.paired) <= MAX_LOOPS_OPTIMISED or unsupported_flag(task, "etf") else None


def ranked_pairings(given: PairedPlant) -> tuple[list[tuple[PairedPlant, bool]], tuple[str, ...]]:
    """The pairings to try, best first, each with whether it is close to the best; and what to beware of."""
    plant = given.plant
    if TransferMatrix.of(plant).is_gain_only:
        raise Refusal(GAIN_ONLY)
    if not given.pairing:
        analysis = analyze(plant, count=3)
        if not analysis.ranked:
            raise Refusal("no pairing is admissible; see `loopwright analyze`, or force one with --pairing")
        return [
            (PairedPlant(plant, pairs, given.period), close) for pairs, close in _leading_pairings(analysis)
        ], analysis.warnings
    given.require_tunable_loops()
    judged = _pairing_measures(given)
    warnings = [f"the pairing is not admissible: {judged.objection}"] if judged.objection else []
    if free := [name for name in plant.outputs if name not in given.pairing]:
        warnings.append(f"the pairing leaves {listed(free)} without a loop")
    return [(given, True)], tuple(warnings)


def _pairing_measures(paired: PairedPlant) -> Pairing:
    return Pairings(steady_gain(paired.matrix), paired.pvs, paired.mvs).judge(tuple(range(len(paired))))


def _leading_pairings(analysis: Analysis) -> list[tuple[dict[str, str], bool]]:
    """The best, those that can keep integrity if it cannot, and the RGA's: RNGA may favour feeble inputs."""
    lists = [analysis.ranked]
    if analysis.ranked[0].integrity is False:
        longer = analyze(analysis.plant, count=_MAX_RANKED).ranked
        lists.append(tuple(each for each in longer if each.integrity is not False)[:3])
    offers = [
        (each.pairs, each.score <= ranked[0].score + _CLOSE_SCORE) for ranked in lists for each in ranked
    ]
    offers.append((analysis.preferred["rga"], True))
    distinct = [
        pairs for n, (pairs, _) in enumerate(offers) if all(pairs != other for other, _ in offers[:n])
    ]
    return [(pairs, (pairs, True) in offers) for pairs in distinct]


def tune_by_method(task: Task, method: str) -> Trial:
    task.paired.require_tunable_loops()
    if method == "optimal" and len(task.paired) > MAX_LOOPS_OPTIMISED:
        raise Refusal(f"the optimiser takes up to {MAX_LOOPS_OPTIMISED} loops; try --method etf")
    return detuned(task, method)


def finished_design(trial: Trial, feedforward: bool = False) -> Design:
    """The search's choice, with the whole verdict. Feed-forward lies outside the loops, and changes none."""
    if not trial.verdict.stable:
        raise Refusal(f"the {trial.method} tuning is unstable: {trial.verdict.reason}")
    task, method = trial.task, METHODS[trial.method]
    tuning, notes = with_feedforward(task.paired, trial.tuning) if feedforward else (trial.tuning, ())
    knob: dict[str, float] = (
        {method.knob: value} if method.knob and (value := getattr(task, method.knob)) else {}
    )
    return Design(
        tuning,
        trial.verdict,
        trial.method,
        task.structure or method.structures[0],
        (*trial.proposal.notes, *notes),
        (*trial.proposal.warnings, *_robustness_warnings(trial)),
        knob,
        trial.proposal.trade_off,
    )


def _robustness_warnings(trial: Trial) -> Iterator[str]:
    verdict, ms = trial.verdict, trial.verdict.ms or 0.0
    if trial.balanced_scales:
        scales, ms = trial.balanced_scales
        named = listed([f"{pv} = {scale:g}" for pv, scale in zip(trial.task.paired.pvs, scales, strict=True)])
        yield (
            f"ms is {verdict.ms:.3g} mostly because of the outputs' scales: with {named} it is {ms:.3g}. "
            "Set each output's `scale` to a change that matters"
        )
    elif warning := _missing_scales_warning(trial.task.paired):
        yield warning
    if ms > FRAGILE_MS:
        advice = "; try --max-ms 2" * (METHODS[trial.method].knob is not None)
        yield f"ms is {ms:.3g}: a small error in the model can make this tuning unstable{advice}"
    if not verdict.integrity:
        yield f"this tuning is unstable with {listed(verdict.fails_in_manual)} in manual"


def _missing_scales_warning(paired: PairedPlant) -> str | None:
    """Limits and costs add outputs up, so those in small numbers are sacrificed to those in large ones."""
    outputs = [paired.plant.outputs[pv] for pv in paired.pvs]
    if any(output.scale or output.range for output in outputs):
        return None
    sizes = np.abs(paired.matrix.gain).max(axis=1)
    if paired.matrix.integrating_rows.any() or sizes.max() <= _WIDE_GAIN_RATIO * sizes.min():
        return None
    named = listed([f"{pv} = {size / sizes.min():.2g}" for pv, size in zip(paired.pvs, sizes, strict=True)])
    return (
        "the outputs have no `scale`, and their gains differ widely, so the smaller ones count for little. "
        f"Set each `scale` to a change that matters; by the gains alone, {named}"
    )
