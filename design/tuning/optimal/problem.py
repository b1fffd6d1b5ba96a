"""The optimisation problem: the objective, the limits and their defaults, and the plants they apply to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from loopwright.config import Refusal, Term
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import phase_crossover
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.model_errors import ModelErrors
from loopwright.design.tuning.options import DesignOptions
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.verification.integrity import MAX_LOOPS_EXHAUSTIVE, integrity
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.sensitivity import NEAR_AXIS

DEFAULT_MS, DEFAULT_MT = 1.7, 1.3
_MIN_NOISE_FACTOR, _MAX_NOISE_FACTOR = 10.0, 50.0
_MAX_LOOPS_EACH_OPENED = 4
_MAX_LOOPS_ALL_SUBSETS = 7


@dataclass(frozen=True)
class Case:
    """One model on which the limits must hold, with these loops in auto and the rest in manual."""

    model: Feedback
    loops: tuple[int, ...]

    @property
    def is_all_auto(self) -> bool:
        return len(self.loops) == len(self.model)


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """What to minimise, and within which limits.

    `cases` begins with the operating points. It grows as the search finds other cases that break the limits.
    """

    points: Sequence[PairedPlant]  # one pairing, on each plant
    options: DesignOptions
    ms: float
    mt: float
    noise: Real  # the noise gain allowed to each mv
    errors: Sequence[ModelErrors]
    progress: Callable[[str], None]
    cases: list[Case] = field(default_factory=list)
    _steady_noises: dict[Feedback, float] = field(default_factory=dict, init=False)
    _verdicts: dict[tuple[tuple[Term, ...], int], Case | None] = field(default_factory=dict, init=False)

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
        for errors in self.errors:
            self.cases.extend(Case(model, all_loops) for model in errors.highest_gain_corner())

    @property
    def paired(self) -> PairedPlant:
        return self.points[0]

    @property
    def objective(self) -> str:
        return self.options.objective or "balanced"

    @property
    def keeps_integrity(self) -> bool:
        return not self.options.waive_integrity

    @property
    def all_loops(self) -> tuple[int, ...]:
        return tuple(range(len(self.paired)))

    @property
    def models(self) -> list[Feedback]:
        return [case.model for case in self.cases[: len(self.points)]]

    @property
    def all_models(self) -> list[Feedback]:
        """The operating points' models, and the corners of the model errors found so far."""
        return [case.model for case in self.cases if case.is_all_auto]

    @property
    def limits(self) -> dict[str, float]:
        """The limits on the peaks. Ks is a ratio to `noise`, so its limit is 1."""
        return {"ms": self.ms, "mt": self.mt, "ks": 1.0 if np.isfinite(self.noise).any() else np.inf}

    @property
    def ms_in_manual(self) -> float:
        """The limit on Ms with some loops in manual, so that integrity has a margin too."""
        return max(10.0, 2 * self.ms)

    def scaled(self, model: Feedback, omega: Real) -> Complex:
        """Return G between scaled signals, with the hold and the scan's delay."""
        return self.paired.scaled(model(NEAR_AXIS * omega)[1])

    def steady_noise(self, model: Feedback) -> float:
        """Return the lowest Ks that is possible with integral action, as a ratio to `noise`."""
        if model not in self._steady_noises:
            gain = self.scaled(model, np.array([1e-6 / model.time_constants.max()]))[0]
            self._steady_noises[model] = 1 / max(np.linalg.svdvals(gain * self.noise)[-1], 1e-12)
        return self._steady_noises[model]

    def noise_factor(self, model: Feedback) -> float:
        """Return a factor on the default noise limit, for a plant that needs larger moves than the first."""
        if self.options.max_ks:
            return 1.0
        return max(1.0, 2 * self.steady_noise(model))

    def unconstrained_subsets(self) -> list[Case]:
        """Return the subsets of the loops that are not yet cases; none if there are too many to try."""
        if not self.keeps_integrity or len(self.paired) > _MAX_LOOPS_ALL_SUBSETS:
            return []
        subsets = (each for size in self.all_loops[2:] for each in combinations(self.all_loops, size))
        every = [Case(model, loops) for loops in subsets for model in self.models]
        constrained = set(self.cases)
        return [case for case in every if case not in constrained]

    def is_stable(self, terms: Sequence[Term]) -> bool:
        return self.unstable_case(terms) is None

    def unstable_case(self, terms: Sequence[Term]) -> Case | None:
        """Return a case, or a new subset of the loops, that the verifier finds unstable with these terms."""
        if (question := (tuple(terms), len(self.cases))) not in self._verdicts:
            self._verdicts[question] = next(self._unstable_cases(terms), None)
        return self._verdicts[question]

    def _unstable_cases(self, terms: Sequence[Term]) -> Iterator[Case]:
        paired = self.paired
        closed = {model: model.retuned(terms, paired.pairing) for model in self.all_models}
        yield from (Case(model, self.all_loops) for model, loops in closed.items() if instability(loops))
        for model in self.models if self.keeps_integrity else ():
            if manual := integrity(closed[model], MAX_LOOPS_EXHAUSTIVE).fails_in_manual:
                yield Case(model, tuple(n for n, pv in enumerate(paired.pvs) if pv not in manual))
        for case in self.cases if len(paired) > MAX_LOOPS_EXHAUSTIVE else ():  # `integrity` only samples
            if 1 < len(case.loops) < len(paired) and instability(closed[case.model].part(case.loops)):
                yield case


def default_noise_limits(paired: PairedPlant) -> Real:
    """Return each mv's default limit on noise gain. Without one, a loop with no dead time has no best gain.

    No single number would do, since Ks depends on the scales and is at least the norm of K⁻¹. The limit is
    10 times the steady-state move that set points need of the mv, or up to 50 if dead time limits the gain.
    """
    size, alone = len(paired), paired.matrix.diagonal()
    time_scales = np.array([paired.time_scale(n, n, each) for n, each in enumerate(paired.diagonal())])
    gain = steady_gain(paired.matrix) * np.where(paired.matrix.integrating_rows, time_scales, 1)[:, None]
    scaling = paired.mv_scales / paired.pv_scales[:, None]
    needed = np.linalg.norm(np.linalg.pinv(gain * scaling, rcond=0), axis=1)
    omega = phase_crossover(alone)
    at_crossover = np.abs(alone.gain) * np.exp(alone.shape_at(np.nan_to_num(omega, nan=1.0)).real)
    ultimate = np.where(np.isnan(omega), 0, 1 / at_crossover)[0] / np.diag(scaling)
    lowest = max(_MIN_NOISE_FACTOR, 2 * np.sqrt(size)) * needed
    return np.asarray(np.clip(2 * ultimate, lowest, _MAX_NOISE_FACTOR * needed))


class ProgressReporter:
    """Reports the stage of the search. Calling it with an empty stage counts a round of the same stage."""

    def __init__(self, progress: Callable[[str], None] | None) -> None:
        self._progress, self._stage, self._rounds = progress, "", 0

    def __call__(self, stage: str) -> None:
        self._stage, self._rounds = stage or self._stage, self._rounds + (not stage)
        if self._progress:
            self._progress(f"optimal, {self._stage}, round {self._rounds + 1}")


def set_up_problem(paired: PairedPlant, options: DesignOptions, progress: ProgressReporter) -> TuningProblem:
    if options.derivative_filter == 0 and not paired.period and not options.max_ks:
        raise Refusal("--filter 0 gives an infinite noise gain; raise it, or add --period or --max-ks inf")
    points = [paired, *(PairedPlant(plant, paired.pairing, paired.period) for plant in options.also)]
    for point in points:
        point.require_tunable_loops()
    if options.objective == "low-frequency" and any(point.matrix.integrating_rows.any() for point in points):
        raise Refusal("--objective low-frequency does not apply to an integrating plant; choose another")
    errors = [each for point in points if (each := ModelErrors.of(point, options))]
    ms, mt = options.max_ms or DEFAULT_MS, options.max_mt or DEFAULT_MT
    noise = np.full(len(paired), options.max_ks, float) if options.max_ks else default_noise_limits(paired)
    return TuningProblem(points, options, ms, mt, noise, errors, progress)
