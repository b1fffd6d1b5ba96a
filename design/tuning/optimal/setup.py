"""From what the engineer asks for to the problem that is solved.

The noise limit where none is stated. Without one, a loop with no dead time has no best gain.

No single number would do: ks depends on the scales, and is at least the norm of K⁻¹. So each mv has its own.
"""

from collections.abc import Callable

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.frequencies import phase_crossover
from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.errors import Errors
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.paired import Paired
from loopwright.design.tuning.task import Task

LEAST, MOST = 10.0, 50.0


def allowed_noise(paired: Paired) -> Real:
    """Ten times the steady move that set points need of each mv; up to fifty where dead time is the limit."""
    size, alone = len(paired), paired.matrix.diagonal()
    paces = np.array([paired.pace(n, n, paired.element(n, n)) for n in range(size)])
    gain = steady_gain(paired.matrix) * np.where(paired.matrix.integrating_rows, paces, 1)[:, None]
    scaling = paired.mv_scales / paired.pv_scales[:, None]
    needed = np.linalg.norm(np.linalg.pinv(gain * scaling, rcond=0), axis=1)
    omega = phase_crossover(alone)
    at_crossover = np.abs(alone.gain) * np.exp(alone.shape_at(np.nan_to_num(omega, nan=1.0)).real)
    ultimate = np.where(np.isnan(omega), 0, 1 / at_crossover)[0] / np.diag(scaling)
    return np.asarray(np.clip(2 * ultimate, max(LEAST, 2 * np.sqrt(size)) * needed, MOST * needed))


DEFAULT_MS, DEFAULT_MT = 1.7, 1.3


class Voice:
    """Tells the stage of the search. An empty stage only says that the last goes on."""

    def __init__(self, progress: Callable[[str], None] | None) -> None:
        self._progress, self._stage, self._rounds = progress, "", 0

    def __call__(self, stage: str) -> None:
        self._stage, self._rounds = stage or self._stage, self._rounds + (not stage)
        if self._progress:
            self._progress(f"optimal, {self._stage}, round {self._rounds + 1}")


def posed(task: Task, paired: Paired, voice: Voice) -> TuningProblem:
    if task.derivative_filter == 0 and not paired.period and not task.limits.ks:
        raise Refusal(
            "--filter 0 lets noise through without limit; give a filter, a --period, or --max-ks inf"
        )
    points = [paired, *(Paired(plant, paired.pairing, paired.period) for plant in task.also or ())]
    for point in points:
        point.require_ordinary_loops()
    if task.objective == "low-frequency" and any(point.matrix.integrating_rows.any() for point in points):
        raise Refusal("the plant integrates, so it has no K for the low-frequency objective; choose another")
    stated = task.gain_error or 0.0, task.lag_error or 0.0, task.delay_error or 0.0
    errors = [Errors.of(point, stated, not task.ignore_uncertainty, bool(task.alike)) for point in points]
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
        voice,
    )
