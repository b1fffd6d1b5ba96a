"""`design`: from a plant to a verified tuning. It pairs the loops, tunes them, rounds and verifies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.pairing.cautions import weaknesses
from loopwright.design.tuning.detuning import detuned, first_robust_rule
from loopwright.design.tuning.feedforward import check_disturbances, with_feedforward
from loopwright.design.tuning.method_interface import Task, TradeOff
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.options import CommonOptions, Decoupling, DesignOptions, Objective, Structure
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.tuning.trial import Trial
from loopwright.design.tuning.validation import check_weights, checked_options, unsupported_flag
from loopwright.design.verification.verdict import FRAGILE_MS, GAIN_ONLY, Verdict
from loopwright.design.wording import listed

MAX_LOOPS_OPTIMISED = 40
_WIDE_GAIN_RATIO = 10.0  # the ratio between two outputs' largest gains above which they need scales
_CLOSE_SCORE = 1.0  # a pairing is close to the best if its Σ|λ − 1| is within this of the best's
_MAX_RANKED = 100  # how far down the ranking to look for pairings that can have integrity


@dataclass(frozen=True)
class Design:
    """A tuning from `design`, with the verdict on exactly those rounded gains."""

    tuning: Tuning
    """The tuning, in the plant's time unit, ready to be saved or run."""
    verdict: Verdict
    """Its stability, integrity, Ms, Mt and Ks, on the first plant and at the given period."""
    method: str
    """The name of the method that was used."""
    structure: Structure
    """The controller structure: "decentralized", "sparse" or "full"."""
    notes: tuple[str, ...]
    """How the method arrived at the tuning."""
    warnings: tuple[str, ...]
    """What to check before using the tuning."""
    turned_to: Mapping[str, float]
    """The detuning that was given or found, as ``{"detune": x}`` or ``{"gain_margin": x}``.

    Passing it back to `design` reproduces the tuning. It is empty if the rule's own settings were used.
    """
    trade_off: tuple[TradeOff, ...] = ()
    """Performance against the number of cross terms. Only for "optimal" with a sparse structure."""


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
    **common: Unpack[CommonOptions],
) -> Design:
    """Pair the loops, tune them, and verify the result. An unstable tuning is never returned.

    The arguments are the flags of ``loopwright design``, but all times are in seconds. An argument that the
    method cannot use is an error.

    Parameters
    ----------
    plant
        The process model.
    method
        "optimal", or a classical rule such as "blt", "etf" or "simc". The default is "optimal". With more
        than 40 loops, or an argument that only they accept, it is "blt" or "etf".
    structure
        "decentralized" for no cross terms, "sparse" for the useful ones, or "full" for all. The default is
        "decentralized", except for the methods "decoupler" and "svd".
    objective
        For "optimal", what to minimise: the IAE after "setpoint" steps or after "load" steps, their product
        ("balanced", the default), or the norm of (K Ki)⁻¹ ("low-frequency").
    max_cross
        For "optimal", the largest number of cross terms. It implies a sparse structure.
    waive_integrity
        For "optimal", allow a tuning that is unstable with some loops in manual.
    also
        For "optimal", the same plant at other operating points. The limits must hold on all of them.
    gain_error, lag_error, delay_error
        For "optimal", how far each element's gain, lags and dead time may be wrong, either way, as fractions
        from 0 to below 1. The limits must hold over these errors.
    alike
        For "optimal", assume that all elements have the same errors, not independent ones.
    ignore_uncertainty
        Ignore the plant's ``[uncertainty]`` table, which "optimal" otherwise designs for.
    feedforward
        Add feed-forward from the plant's disturbances.
    detune
        The detuning factor of a classical rule; higher is slower and more robust. If it is left out, the
        rule is detuned as far as stability and the limits require.
    gain_margin
        The gain margin, as a ratio. For "etf" and "etf-erga" it takes the place of ``detune``, and starts
        from 3. For "gershgorin" it is the margin that the bands must keep.
    phase_margin
        For "gershgorin", the phase margin that the bands must keep, in degrees.
    epsilon
        For sparse "etf" and "etf-erga", the smallest interaction index that gets a cross term, from 0 to 1.
        The default is 0.15.
    lag_dominant
        For "etf" and "etf-erga", use direct synthesis where a lag is more than 8 times the dead time.
    weights
        For "blt", a multiplier on each loop's detuning factor, by pv.
    decoupling
        For "decoupler", "dynamic" (the default) or "static".
    progress
        Called with a short text as the search advances.
    **common
        The keywords that every method accepts:

        - ``form``: "pi" (the default) or "pid".
        - ``pairing``: each pv's mv. By default it is chosen from the ranking of `analyze`.
        - ``period``: the scan period, in seconds. By default the design is for continuous control.
        - ``derivative_filter``: the derivative filter time, in seconds. By default the method chooses it.
        - ``max_ms``, ``max_mt``, ``max_ks``: limits on the peak sensitivity Ms, the peak complementary
          sensitivity Mt, and the noise gain Ks; ``math.inf`` for none. "optimal" has default limits: 1.7,
          1.3, and a noise limit for each mv. If it cannot meet one, it relaxes it and adds a warning.

    Returns
    -------
    Design
        The tuning, its verdict, and any notes and warnings.

    Raises
    ------
    InputError
        If an argument is invalid, or the method does not support it.
    Refusal
        If no stable tuning meets the given limits. The message says what to try.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> result = design(load_plant("vinante-luyben"), method="etf")
    >>> result.tuning.loops[0].kp, result.verdict.stable
    (-1.666, True)
    >>> round(design(load_plant("wood-berry"), max_ms=1.5).verdict.ms, 2)
    1.5
    """
    options = checked_options(**locals())  # every argument, by its name
    if feedforward:
        check_disturbances(plant)
    ranked, warnings = ranked_pairings(plant, options)
    pairings = [paired for paired, _ in ranked]
    task = Task(pairings[0], options, ranked[1:])
    method = method or _default_method(task)
    check_weights(task)
    try:
        trial = tune_by_method(task, method) if method else first_robust_rule(task, pairings)
        result = finished_design(trial)
    except Refusal as refusal:
        raise Refusal("\n".join([str(refusal), *warnings])) from None
    if (chosen := trial.task.paired).pairing != pairings[0].pairing:
        obsolete = set(weaknesses(pairings[0].measures))
        warnings = (*(each for each in warnings if each not in obsolete), *weaknesses(chosen.measures))
    if chosen is not pairings[0] and not method:
        warnings = (*warnings, "the best-ranked pairing gave no acceptable tuning, so another is used")
    if plant.uncertainty and method != "optimal" and not ignore_uncertainty:
        warnings = (*warnings, f"the {result.method} method ignores the plant file's [uncertainty]")
    return replace(result, warnings=(*warnings, *result.warnings))


def _default_method(task: Task) -> str | None:
    """Return "optimal"; or None to use a classical rule, for one of their flags or for too many loops."""
    too_large = len(task.paired) > MAX_LOOPS_OPTIMISED and not unsupported_flag(task.options, "etf")
    return None if too_large or unsupported_flag(task.options, "optimal") else "optimal"


def ranked_pairings(
    plant: Plant, options: DesignOptions
) -> tuple[list[tuple[PairedPlant, bool]], tuple[str, ...]]:
    """Return the pairings to try, best first, each with whether it ranks close to the best; and warnings."""
    if TransferMatrix.of(plant).is_gain_only:
        raise Refusal(GAIN_ONLY)
    if not options.pairing:
        analysis = analyze(plant, count=3)
        if not analysis.ranked:
            raise Refusal("no pairing is admissible; see `loopwright analyze`, or force one with --pairing")
        leading = _leading_pairings(analysis)
        ranked = [(PairedPlant(plant, pairs, options.period), close) for pairs, close in leading]
        return ranked, analysis.warnings
    given = PairedPlant(plant, options.pairing, options.period)
    given.require_tunable_loops()
    objection = given.measures.objection
    warnings = [f"the pairing is not admissible: {objection}"] if objection else []
    if free := [name for name in plant.outputs if name not in given.pairing]:
        warnings.append(f"the pairing leaves {listed(free)} without a loop")
    return [(given, True)], tuple(warnings)


def _leading_pairings(analysis: Analysis) -> list[tuple[dict[str, str], bool]]:
    """Return the pairings worth tuning, each with whether it ranks close to the best.

    They are the top of the RNGA's ranking; the best that can have integrity, if the first cannot; and the
    RGA's choice, because the RNGA can favour inputs that are fast but weak.
    """
    lists = [analysis.ranked]
    if analysis.ranked[0].integrity is False:
        longer = analyze(analysis.plant, count=_MAX_RANKED).ranked
        lists.append(tuple(each for each in longer if each.integrity is not False)[:3])
    offers = [(each.pairs, each.score <= top[0].score + _CLOSE_SCORE) for top in lists for each in top]
    offers.append((analysis.preferred["rga"], True))
    every = [pairs for pairs, _ in offers]
    return [(pairs, (pairs, True) in offers) for n, pairs in enumerate(every) if pairs not in every[:n]]


def tune_by_method(task: Task, method: str) -> Trial:
    task.paired.require_tunable_loops()
    if method == "optimal" and len(task.paired) > MAX_LOOPS_OPTIMISED:
        raise Refusal(f"the optimal method handles at most {MAX_LOOPS_OPTIMISED} loops; try --method etf")
    return detuned(task, method)


def finished_design(trial: Trial) -> Design:
    """Verify the chosen trial fully, and add any feed-forward, which cannot affect stability."""
    if not trial.verdict.stable:
        raise Refusal(f"the {trial.method} tuning is unstable: {trial.verdict.reason}")
    paired, options, method = trial.task.paired, trial.task.options, METHODS[trial.method]
    tuning, notes = with_feedforward(paired, trial.tuning) if options.feedforward else (trial.tuning, ())
    option = method.detuning_option
    return Design(
        tuning,
        trial.verdict,
        trial.method,
        options.structure or method.structures[0],
        (*trial.proposal.notes, *notes),
        (*trial.proposal.warnings, *_robustness_warnings(trial)),
        {option: getattr(options, option)} if option and options.is_given(option) else {},
        trial.proposal.trade_off,
    )


def _robustness_warnings(trial: Trial) -> Iterator[str]:
    verdict, ms = trial.verdict, trial.verdict.ms or 0.0
    if trial.balanced_scales:
        scales, ms = trial.balanced_scales
        named = listed([f"{pv} = {scale:g}" for pv, scale in zip(trial.task.paired.pvs, scales, strict=True)])
        yield (
            f"Ms is {verdict.ms:.3g} mostly because of the outputs' scales: with {named} it is {ms:.3g}. "
            "Set each output's `scale` to the size of error that matters for it"
        )
    elif warning := _missing_scales_warning(trial.task.paired):
        yield warning
    if ms > FRAGILE_MS:
        advice = "; try --max-ms 2" * (METHODS[trial.method].detuning_option is not None)
        yield f"Ms (peak sensitivity) is {ms:.3g}: a small model error can make this tuning unstable{advice}"
    if not verdict.integrity:
        yield f"this tuning is unstable with {listed(verdict.fails_in_manual)} in manual"


def _missing_scales_warning(paired: PairedPlant) -> str | None:
    """Warn of outputs that differ widely in size: the costs and limits would neglect the small ones."""
    outputs = [paired.plant.outputs[pv] for pv in paired.pvs]
    if any(output.scale or output.range for output in outputs):
        return None
    sizes = np.abs(paired.matrix.gain).max(axis=1)
    if paired.matrix.integrating_rows.any() or sizes.max() <= _WIDE_GAIN_RATIO * sizes.min():
        return None
    named = listed([f"{pv} = {size / sizes.min():.2g}" for pv, size in zip(paired.pvs, sizes, strict=True)])
    return (
        "the outputs have no `scale`, and their gains differ widely, so low-gain outputs count for little. "
        f"Set each `scale` to the size of error that matters for that output; the gains suggest {named}"
    )
