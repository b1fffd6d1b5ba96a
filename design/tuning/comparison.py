"""`compare`: tunes one plant by every method, and scores the results on the same step responses."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

from loopwright.config import Plant, Refusal
from loopwright.design.tuning.design import Design, finished_design, ranked_pairings, tune_by_method
from loopwright.design.tuning.method_interface import Task
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.options import CommonOptions
from loopwright.design.tuning.validation import checked_options, unsupported_flag
from loopwright.design.verification.step_responses import StepResponses, loads, stable_responses


@dataclass(frozen=True)
class Scores:
    """Performance integrals, summed over some steps and all loops. Signals are divided by their scales."""

    iae: float
    """The integrated absolute error, in seconds."""
    ise: float
    """The integrated squared error, in seconds."""
    itae: float
    """The integrated time-weighted absolute error, in seconds squared."""
    travel: float
    """The total movement of the mvs, in multiples of their scales."""

    @classmethod
    def of(cls, responses: StepResponses, steps: slice) -> "Scores":
        """Sum the integrals of some step responses.

        Parameters
        ----------
        responses
            The step responses.
        steps
            Which of ``responses.steps`` to include.

        Returns
        -------
        Scores
            The sums over those steps and all the loops.
        """
        integrals = responses.iae, responses.ise, responses.itae, responses.travel
        return cls(*(float(each[steps].sum()) for each in integrals))


@dataclass(frozen=True, eq=False)
class Contender:
    """One method's verified tuning in a comparison, and its performance."""

    design: Design
    """What `design` returns for this method."""
    responses: StepResponses
    """The responses to a step in each set point, and then in each load."""
    setpoint: Scores
    """The scores over the set-point steps."""
    load: Scores
    """The scores over the load steps."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. A row is named after its method and any variant, as in "etf full"."""

    pairing: Mapping[str, str]
    """Each pv's mv, the same for every method."""
    contenders: Mapping[str, Contender]
    """The methods that gave a tuning, by name, with the lowest set-point IAE first."""
    refused: Mapping[str, str]
    """The reason why each of the other methods gave none, by name."""
    warnings: tuple[str, ...]
    """Warnings about the plant and the pairing."""


def compare(
    plant: Plant, *, progress: Callable[[str], None] | None = None, **common: Unpack[CommonOptions]
) -> Comparison:
    """Tune by every method on one pairing, and score the responses to set-point and load steps.

    Each response is followed until it settles, because a fixed horizon would favour sluggish tunings.

    Parameters
    ----------
    plant
        The process model.
    progress
        Called with a short text as each method starts.
    **common
        ``form``, ``pairing``, ``period``, ``derivative_filter``, ``max_ms``, ``max_mt`` and ``max_ks``, as
        in `design`. Times are in seconds.

    Returns
    -------
    Comparison
        Each method's tuning and scores, or the reason why it gave no tuning.

    Raises
    ------
    InputError
        If an argument is invalid.
    Refusal
        If no method supports the plant, or it has no admissible pairing.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> round(compare(load_plant("wood-berry")).contenders["blt"].setpoint.iae / 60)
    57
    """
    options = checked_options(plant, common)
    ((paired, _), *_), warnings = ranked_pairings(plant, options)
    paired.require_tunable_loops()
    entries = list(_entries())
    contenders: dict[str, Contender] = {}
    refused = {}
    for number, (name, method, changes) in enumerate(entries, 1):
        if progress:
            progress(f"{name} ({number} of {len(entries)})")
        task = Task(paired, replace(options, **changes))
        try:
            contenders[name] = _contender(task, method, contenders.values())
        except Refusal as reason:
            refused[name] = str(reason)
    ranked = dict(sorted(contenders.items(), key=lambda entry: entry[1].setpoint.iae))
    return Comparison(paired.pairing, ranked, refused, warnings)


def _entries() -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    for name, method in METHODS.items():
        yield name, name, {}
        for variant, changes in method.variants.items():
            yield f"{name} {variant}", name, changes


def _contender(task: Task, method: str, earlier: Iterable[Contender]) -> Contender:
    if flag := unsupported_flag(task.options, method):
        raise Refusal(f"this method does not support {flag}")
    trial = tune_by_method(task, method)
    result, plant, size = finished_design(trial), task.paired.plant, len(task.paired)
    for twin in earlier:
        if twin.design.tuning == result.tuning:
            return replace(twin, design=result)
    steps = (*task.paired.pvs, *loads(plant, result.tuning))
    responses = stable_responses(plant, result.tuning, trial.loops, steps)
    setpoint, load = Scores.of(responses, slice(size)), Scores.of(responses, slice(size, None))
    return Contender(result, responses, setpoint, load)
