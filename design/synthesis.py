"""From a plant to a verified tuning: pair, tune, round, verify."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.design.analysis import analyze
from loopwright.design.cautions import listed
from loopwright.design.drafting import drafted
from loopwright.design.integrity import MOST_LOOPS_EXHAUSTED
from loopwright.design.interaction import steady_gain
from loopwright.design.methods import METHODS, etf
from loopwright.design.methods.task import Form, Structure, Task
from loopwright.design.pairing import Pairings
from loopwright.design.request import Limits, check_task, unhonoured
from loopwright.design.response import TransferMatrix
from loopwright.design.verification import GAIN_ONLY, Verdict, judge, verify

_ROBUST_MS = 2.2  # with no method named, the search ends at the first tuning that is this robust
_FRAGILE_MS = 3.0
_MOST_EXHAUSTED_IN_SEARCH = 7
_EPSILONS = (etf.EPSILON, 0.3, 0.6, 1.0)
_GAIN_MARGINS = (etf.GAIN_MARGIN, 4.0, 6.0, 9.0, 14.0, 20.0, 35.0, 60.0, 120.0, 300.0, 1000.0)


@dataclass(frozen=True)
class Design:
    """A tuning, and the verdict on exactly those numbers."""

    tuning: Tuning
    verdict: Verdict
    method: str
    notes: tuple[str, ...]  # how the method arrived at it
    warnings: tuple[str, ...]


def design(
    plant: Plant,
    *,
    method: str | None = None,
    structure: Structure = "decentralized",
    form: Form = "pi",
    pairing: Mapping[str, str] | None = None,
    period: float | None = None,
    gain_margin: float | None = None,
    epsilon: float | None = None,
    derivative_filter: float | None = None,
    max_ms: float | None = None,
    max_mt: float | None = None,
    max_ks: float | None = None,
) -> Design:
    """A stable tuning within the limits, or a Refusal that says what to try. Times are in seconds.

    With no `method`, BLT is tried, then ETF at rising gain margins, until one is robust.

    >>> from loopwright.config import load_plant
    >>> made = design(load_plant("vinante-luyben"), method="etf")
    >>> made.tuning.loops[0].kp, made.verdict.stable
    (-1.666, True)
    """
    if pairing is not None and not pairing:
        raise InputError("the pairing must name at least one loop")
    task = Task(plant, pairing or {}, structure, form, period, derivative_filter, gain_margin, epsilon)
    check_task(task, method)
    limits = Limits(max_ms, max_mt, max_ks)
    if TransferMatrix.of(plant).is_gain_only:
        raise Refusal(GAIN_ONLY)
    pairings, warnings = _pairings(task)
    if method:
        made = _attempt(replace(task, pairing=pairings[0]), method)
        if shortfall := _shortfall(made, limits):
            raise Refusal("\n".join([f"{shortfall}; {METHODS[method].advice}", *warnings]))
    else:
        made = _search(task, pairings, limits, warnings)
        if made.verdict.integrity_sampled:
            made = replace(made, verdict=verify(plant, made.tuning, period=period))
    if made.tuning.pairing != pairings[0]:
        warnings = (*warnings, "the best-ranked pairing gave no acceptable tuning, so a runner-up is used")
    return replace(made, warnings=(*warnings, *_cautions(made.verdict)))


def _pairings(task: Task) -> tuple[list[Mapping[str, str]], tuple[str, ...]]:
    """The pairings to try, best first, and what to beware of."""
    if not task.pairing:
        analysis = analyze(task.plant, count=3)
        if not analysis.ranked:
            raise Refusal("no pairing is admissible; see `loopwright analyze`, or force one with --pairing")
        return [pairing.pairs for pairing in analysis.ranked], analysis.warnings
    task.require_ordinary_loops()
    objection = (
        Pairings(steady_gain(task.matrix), task.pvs, task.mvs).judge(tuple(range(len(task.pvs)))).objection
    )
    warnings = [f"the pairing is not admissible: {objection}"] if objection else []
    if free := [name for name in task.plant.outputs if name not in task.pairing]:
        warnings.append(f"the pairing leaves {listed(free)} without a loop")
    return [task.pairing], tuple(warnings)


def _attempt(task: Task, method: str, most_exhausted: int = MOST_LOOPS_EXHAUSTED) -> Design:
    proposal = METHODS[method].tune(task)
    tuning = drafted(task, proposal)
    verdict = judge(task.plant, tuning, task.closed(tuning.terms), most_exhausted)
    return Design(tuning, verdict, method, proposal.notes, ())


def _shortfall(made: Design, limits: Limits) -> str | None:
    if not made.verdict.stable:
        return f"the {made.method} tuning is unstable: {made.verdict.reason}"
    broken = limits.broken_by(made.verdict)
    return f"the {made.method} tuning misses its limits: {'; '.join(broken)}" if broken else None


def _search(
    task: Task, pairings: Sequence[Mapping[str, str]], limits: Limits, warnings: Sequence[str]
) -> Design:
    refusals = []
    free_to_thin = task.structure == "sparse" and task.epsilon is None
    for pairing, epsilon in product(pairings, _EPSILONS if free_to_thin else (task.epsilon,)):
        try:
            return _first_robust(replace(task, pairing=pairing, epsilon=epsilon), limits)
        except Refusal as refusal:
            refusals.append(str(refusal))
    raise Refusal("\n".join([refusals[0], *warnings]))


def _first_robust(task: Task, limits: Limits) -> Design:
    """Where ms has a floor, the search ends there: more detuning would cost much speed and buy little."""
    task.require_ordinary_loops()
    best: Design | None = None
    failure = ""
    for method, attempt in _candidates(task):
        try:
            made = _attempt(attempt, method, _MOST_EXHAUSTED_IN_SEARCH)
        except Refusal as refusal:
            failure = str(refusal)
            continue
        if shortfall := _shortfall(made, limits):
            advice = "looser limits, or " * made.verdict.stable + "fewer cross terms, or " * bool(
                made.tuning.cross
            )
            failure = f"{shortfall} ({made.notes[0]}); try {advice}another --pairing"
        elif made.verdict.integrity and _ms(made) <= (limits.ms or _ROBUST_MS):
            return made
        elif best is None or _clearly_better(made, best):
            best = made
        elif best.method == method and best.verdict.integrity:
            break
    if best is None:
        raise Refusal(f"no method gives an acceptable tuning. At the last try, {failure}")
    return best


def _candidates(task: Task) -> Iterator[tuple[str, Task]]:
    if not unhonoured(task, "blt") and len(task.pairing) <= MOST_LOOPS_EXHAUSTED:  # beyond, 2n dB is no limit
        yield "blt", task
    for margin in (task.gain_margin,) if task.gain_margin else _GAIN_MARGINS:
        yield "etf", replace(task, gain_margin=margin)


def _clearly_better(made: Design, best: Design) -> bool:
    if made.verdict.integrity != best.verdict.integrity:
        return made.verdict.integrity
    return _ms(made) < 0.9 * _ms(best)


def _ms(made: Design) -> float:
    return made.verdict.ms or float("inf")


def _cautions(verdict: Verdict) -> Iterator[str]:
    if verdict.ms and verdict.ms > _FRAGILE_MS:
        yield (
            f"ms is {verdict.ms:.3g}: either a small error in the model can make this tuning unstable "
            "(try --max-ms 2), or the outputs' scales are not comparable and need setting"
        )
    if not verdict.integrity:
        yield f"this tuning is unstable with {listed(verdict.fails_in_manual)} in manual"
