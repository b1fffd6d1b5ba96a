"""Every tuning method on one plant, scored alike."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

from loopwright.config import Plant, Refusal
from loopwright.design.tuning.design import Design, finished_design, ranked_pairings, tune_by_method
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.task import Task
from loopwright.design.tuning.validation import CommonOptions, check_task, unsupported_flag, wished
from loopwright.design.verification.step_responses import StepResponses, loads, stable_responses


@dataclass(frozen=True)
class Scores:
    """Sums over some steps and all the loops, with signals divided by their scales and time in seconds."""

    iae: float
    ise: float
    itae: float
    travel: float

    @classmethod
    def of(cls, responses: StepResponses, steps: slice) -> "Scores":
        integrals = responses.iae, responses.ise, responses.itae, responses.travel
        return cls(*(float(each[steps].sum()) for each in integrals))


@dataclass(frozen=True, eq=False)
class Contender:
    """A method's verified tuning, and how it does."""

    design: Design
    responses: StepResponses
    setpoint: Scores
    load: Scores


@dataclass(frozen=True, eq=False)
class Comparison:
    """Contenders and refusals are by name: a method's, and then that of a variant, as in "etf full"."""

    pairing: Mapping[str, str]
    contenders: Mapping[str, Contender]  # the least set-point IAE first
    refused: Mapping[str, str]  # the reasons
    warnings: tuple[str, ...]


def compare(
    plant: Plant,
    *,
    progress: Callable[[str], None] | None = None,
    **wishes: Unpack[CommonOptions],
) -> Comparison:
    """What `design` gives by each method, on one pairing, with its responses to set points and loads.

    Each response is followed until it settles, so a sluggish tuning pays for its whole tail. `progress` is
    told how far the work is. The `wishes` are `form`, `pairing`, `period`, `derivative_filter`, `max_ms`,
    `max_mt` and `max_ks`, as in `design`. Times are in seconds.

    >>> from loopwright.config import load_plant
    >>> round(compare(load_plant("wood-berry")).contenders["blt"].setpoint.iae / 60)
    57
    """
    task = wished(plant, wishes)
    check_task(task, None)
    ((paired, _), *_), warnings = ranked_pairings(task.paired)
    paired.require_tunable_loops()
    entries = list(_entries())
    contenders: dict[str, Contender] = {}
    refused = {}
    for number, (name, method, settings) in enumerate(entries, 1):
        if progress:
            progress(f"{name} ({number} of {len(entries)})")
        try:
            contenders[name] = _contender(
                replace(task, paired=paired, **settings), method, contenders.values()
            )
        except Refusal as reason:
            refused[name] = str(reason)
    ranked = dict(sorted(contenders.items(), key=lambda entry: entry[1].setpoint.iae))
    return Comparison(paired.pairing, ranked, refused, warnings)


def _entries() -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    for name, method in METHODS.items():
        yield name, name, {}
        for variant, settings in method.variants.items():
            yield f"{name} {variant}", name, settings


def _contender(task: Task, method: str, earlier: Iterable[Contender]) -> Contender:
    if flag := unsupported_flag(task, method):
        raise Refusal(f"it has no rule for {flag}")
    trial = tune_by_method(task, method)
    made, plant, size = finished_design(trial), task.paired.plant, len(task.paired)
    for twin in earlier:
        if twin.design.tuning == made.tuning:
            return replace(twin, design=made)
    responses = stable_responses(
        plant, made.tuning, trial.loops, (*task.paired.pvs, *loads(plant, made.tuning))
    )
    return Contender(
        made, responses, Scores.of(responses, slice(size)), Scores.of(responses, slice(size, None))
    )
