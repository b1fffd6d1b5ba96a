"""What is to be minimised, and on which plants the limits must hold.

From what the engineer asks for to the problem that is solved.

The noise limit where none is stated. Without one, a loop with no dead time has no best gain.

No single number would do: ks depends on the scales, and is at least the norm of K⁻¹. So each mv has its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import phase_crossover
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.model_errors import ModelErrors
from loopwright.design.tuning.paired import PairedPlant
from loopwright.design.tuning.task import Objective, Task
from loopwright.design.verification.integrity import MOST_LOOPS_EXHAUSTED, integrity
from loopwright.design.verification.peaks import NEAR_AXIS
from loopwright.design.verification.stability import instability

_MAX_LOOPS_EACH_OPENED = 4
_MAX_LOOPS_ALL_SUBSETS = 7


@dataclass(frozen=True)
class Case:
    """One model, with these loops in automatic."""

    model: Feedback
    loops: tuple[int, ...]

    @property
    def is_all_auto(self) -> bool:
        return len(self.loops) == len(self.model)


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """`cases` begins with the operating points, and grows as the search finds more that need watching."""

    points: Sequence[PairedPlant]  # one pairing, on each plant
    objective: Objective
    ms: float
    mt: float
    noise: Real  # the noise gain allowed to each mv
    noise_is_stated: bool
    keeps_integrity: bool
    errors: Sequence[ModelErrors]
    progress: Callable[[str], None]
    cases: list[Case] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.cases:
            return
        all_loops = self.all_loops
        subsets = [all_loops]
        if self.keeps_integrity and len(all_loops) > 1:
            subsets += [(n,) for n in all_loops]
            if 2 < len(all_loops) <= _MAX_LOOPS_EACH_OPENED:
                subsets += [all_loops[:n] + all_loops[n + 1 :] for n in all_loops]
        models = [point.closed(()) for point in self.points]
        self.cases.extend(Case(model, loops) for loops in subsets for model in models)
        self.cases.extend(
            Case(model, all_loops) for each in self.errors for model in each.highest_gain_corner()
        )

    @property
    def paired(self) -> PairedPlant:
        return self.points[0]

    @property
    def all_loops(self) -> tuple[int, ...]:
        return tuple(range(len(self.paired)))

    @property
    def models(self) -> list[Feedback]:
        return [case.model for case in self.cases[: len(self.points)]]

    @property
    def limits(self) -> dict[str, float]:
        """ks is measured against the noise allowed."""
        return {"ms": self.ms, "mt": self.mt, "ks": 1.0 if np.isfinite(self.noise).any() else np.inf}

    @property
    def ms_in_manual(self) -> float:
        """The limit with some loops in manual, so that integrity has a margin too."""
        return max(10.0, 2 * self.ms)

    def scaled(self, model: Feedback, omega: Real) -> Complex:
        """G between scaled signals, with the hold and the scan's delay."""
        return np.asarray(
            model(NEAR_AXIS * omega)[1] * self.paired.mv_scales / self.paired.pv_scales[:, None]
        )

    def steady_noise(self, model: Feedback) -> float:
        """The least ks, over the noise allowed, that integral action can have."""
        if model not in self._steady_noises:
            gain = self.scaled(model, np.array([1e-6 / model.time_constants.max()]))[0]
            self._steady_noises[model] = 1 / max(np.linalg.svdvals(gain * self.noise)[-1], 1e-12)
        return self._steady_noises[model]

    def noise_factor(self, model: Feedback) -> float:
        """A factor on the default noise limit, for a plant that needs far larger moves than the first."""
        if self.noise_is_stated:
            return 1.0
        return max(1.0, 2 * self.steady_noise(model))

    def unconstrained_subsets(self) -> list[Case]:
        """All of them, while there are few enough."""
        if not self.keeps_integrity or len(self.paired) > _MAX_LOOPS_ALL_SUBSETS:
            return []
        subsets = (each for size in self.all_loops[2:] for each in combinations(self.all_loops, size))
        every, constrained = (
            [Case(model, loops) for loops in subsets for model in self.models],
            set(self.cases),
        )
        return [case for case in every if case not in constrained]

    def is_stable(self, terms: Sequence[Term]) -> bool:
        return self.unstable_case(terms) is None

    def unstable_case(self, terms: Sequence[Term]) -> Case | None:
        """By the verifier: one of the cases, or a subset of the loops that is not watched yet."""
        if (question := (tuple(terms), len(self.cases))) not in self._verdicts:
            self._verdicts[question] = next(self._unstable_cases(terms), None)
        return self._verdicts[question]

    def _unstable_cases(self, terms: Sequence[Term]) -> Iterator[Case]:
        paired = self.paired
        closed = {
            case.model: case.model.retuned(terms, paired.pairing) for case in self.cases if case.is_all_auto
        }
        yield from (Case(model, self.all_loops) for model, loops in closed.items() if instability(loops))
        for model in self.models if self.keeps_integrity else ():
            if manual := integrity(closed[model], MOST_LOOPS_EXHAUSTED).fails_in_manual:
                yield Case(model, tuple(n for n, pv in enumerate(paired.pvs) if pv not in manual))
        for case in self.cases if len(paired) > MOST_LOOPS_EXHAUSTED else ():  # which the sample may miss
            if 1 < len(case.loops) < len(paired) and instability(closed[case.model].part(case.loops)):
                yield case

    @cached_property
    def _steady_noises(self) -> dict[Feedback, float]:
        return {}

    @cached_property
    def _verdicts(self) -> dict[tuple[tuple[Term, ...], int], Case | None]:
        return {}


_MIN_NOISE_FACTOR, _MAX_NOISE_FACTOR = 10.0, 50.0


def allowed_noise(paired: PairedPlant) -> Real:
    """Ten times the steady move that set points need of each mv; up to fifty where dead time is the limit."""
    size, alone = len(paired), paired.matrix.diagonal()
    time_scales = np.array([paired.time_scale(n, n, paired.element(n, n)) for n in range(size)])
    gain = steady_gain(paired.matrix) * np.where(paired.matrix.integrating_rows, time_scales, 1)[:, None]
    scaling = paired.mv_scales / paired.pv_scales[:, None]
    needed = np.linalg.norm(np.linalg.pinv(gain * scaling, rcond=0), axis=1)
    omega = phase_crossover(alone)
    at_crossover = np.abs(alone.gain) * np.exp(alone.shape_at(np.nan_to_num(omega, nan=1.0)).real)
    ultimate = np.where(np.isnan(omega), 0, 1 / at_crossover)[0] / np.diag(scaling)
    return np.asarray(
        np.clip(2 * ultimate, max(_MIN_NOISE_FACTOR, 2 * np.sqrt(size)) * needed, _MAX_NOISE_FACTOR * needed)
    )


DEFAULT_MS, DEFAULT_MT = 1.7, 1.3


class ProgressReporter:
    """Tells the stage of the search. An empty stage only says that the last goes on."""

    def __init__(self, progress: Callable[[str], None] | None) -> None:
        self._progress, self._stage, self._rounds = progress, "", 0

    def __call__(self, stage: str) -> None:
        self._stage, self._rounds = stage or self._stage, self._rounds + (not stage)
        if self._progress:
            self._progress(f"optimal, {self._stage}, round {self._rounds + 1}")


def set_up_problem(task: Task, paired: PairedPlant, progress: ProgressReporter) -> TuningProblem:
    if task.derivative_filter == 0 and not paired.period and not task.limits.ks:
        raise Refusal(
            "--filter 0 lets noise through without limit; give a filter, a --period, or --max-ks inf"
        )
    points = [paired, *(PairedPlant(plant, paired.pairing, paired.period) for plant in task.also or ())]
    for point in points:
        point.require_tunable_loops()
    if task.objective == "low-frequency" and any(point.matrix.integrating_rows.any() for point in points):
        raise Refusal("the plant integrates, so it has no K for the low-frequency objective; choose another")
    stated = task.gain_error or 0.0, task.lag_error or 0.0, task.delay_error or 0.0
    errors = [
        ModelErrors.of(point, stated, not task.ignore_uncertainty, bool(task.alike)) for point in points
    ]
    limits = task.limits
    return TuningProblem(
        points,
        task.objective or "balanced",
        limits.ms or DEFAULT_MS,
        limits.mt or DEFAULT_MT,
        np.full(len(paired), limits.ks, float) if limits.ks else allowed_noise(paired),
        bool(limits.ks),
        not task.waive_integrity,
        [each for each in errors if each],
        progress,
    )
