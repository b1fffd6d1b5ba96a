"""`margins`: the gain, phase and delay margins of each loop with the others closed, and the disk margin.

Broken at mv i, the open loop is l = t/(1 − t), where t is the diagonal element of (I + CG)⁻¹CG. Unlike l,
t is smooth. A gain factor k puts a pole on the imaginary axis where t = 1/(1 − k), and |l| = 1 where Re t
= 1/2.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from loopwright.config import Plant, Tuning
from loopwright.design.linear.dominance import mu_upper_bound
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real, batches
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.sensitivity import fine_grid, input_complementary, peak
from loopwright.design.verification.verdict import stable_loops

_MAX_GAIN_MARGIN = 1e6  # a gain margin above this is given as infinite, and one below its inverse as 0
_MAX_LOOPS_CONFIRMED = 12
_Limit = tuple[float, float]  # a margin, and the frequency that sets it


@dataclass(frozen=True)
class DiskMargin:
    """The balanced disk margin at the mvs (Seiler, Packard and Gahinet, 2020).

    The loops stay stable with all mvs changed at once, each multiplied by its own (2 + δ)/(2 − δ), for any
    complex δ of magnitude below ``size``.
    """

    size: float
    """The margin α: one over the peak of μ(S − I/2)."""

    @property
    def gain(self) -> float:
        """The factor by which every mv's gain may be multiplied or divided at once."""
        return (2 + self.size) / (2 - self.size) if self.size < 2 - 1e-6 else math.inf

    @property
    def phase(self) -> float:
        """The angle by which every mv's phase may shift at once, in degrees, with the gains unchanged."""
        return math.degrees(2 * math.atan(self.size / 2))


def disk_margin(loops: Feedback, grid: Real) -> DiskMargin:
    """μ is taken at its upper bound, so the margin errs on the safe side."""
    size = len(loops)
    steps = int(np.clip(8_000 // size**2, 2, 30))

    def bound(omega: Real, steps: int = steps) -> Real:
        parts = (np.eye(size) / 2 - input_complementary(loops, part) for part in batches(omega, size))
        return np.concatenate([mu_upper_bound(part, steps=steps) for part in parts])

    # The cheap bound is tightened only where it could be the peak.
    values = bound(grid, 0)
    suspect = values >= min(values.max(), bound(grid[[values.argmax()]])[0])
    values[suspect] = bound(grid[suspect])
    return DiskMargin(1 / peak(bound, grid, values, 3 if size < 30 else 1))


@dataclass(frozen=True)
class LoopMargins:
    """The margins of one loop, broken at its mv with the other loops closed.

    Each allows one kind of change at a time. It is infinite where no such change causes instability.
    """

    gain: float
    """The upper gain margin: the factor by which the gain may rise."""
    lower_gain: float
    """The lower gain margin: the factor to which the gain may fall. 0 unless stability needs this loop."""
    phase: float
    """The phase margin, in degrees of lag or lead."""
    delay: float
    """The delay margin, in seconds of extra dead time."""
    crossover: float | None
    """The gain crossover frequency of the phase margin, in radians a second. None if there is none."""


@dataclass(frozen=True)
class Margins:
    """The stability margins of a tuning: the result of ``margins``."""

    loops: dict[str, LoopMargins]
    """Each loop's margins, by pv."""
    disk: DiskMargin
    """The margin for changes at all mvs at once."""


def margins(
    plant: Plant, tuning: Tuning, *, period: float | None = None, filters: Mapping[str, float] | None = None
) -> Margins:
    """Compute the gain, phase, delay and disk margins of a stable tuning.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    period
        The scan period, in seconds, as in ``verify``. None means continuous time.
    filters
        The time constant of each loop's pv filter, in seconds, by pv.

    Returns
    -------
    Margins
        The margins of each loop with the others closed, and of all loops together.

    Raises
    ------
    InputError
        If the tuning does not fit the plant, or an argument is out of range.
    Refusal
        If the tuning is unstable, or the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> found = margins(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> round(found.loops["y1"].gain, 1), round(found.loops["y1"].phase), round(found.disk.phase)
    (5.2, 52, 35)
    """
    loops = stable_loops(plant, tuning, period, filters)
    grid = fine_grid(loops)
    omega, t = _refined_grid(loops, grid)
    for _ in range(3):  # refine the grid at the crossings that set the margins
        limits = np.array([_limits(omega, each) for each in t.T])
        places = np.searchsorted(omega, found := limits[..., 1][limits[..., 1] > 0]).clip(1, len(omega) - 1)
        near = found + np.array([[-0.03], [0.03]]) * (omega[places] - omega[places - 1])
        omega, t = _with_points(loops, omega, t, near.ravel().clip(omega[0], omega[-1]))
    each_loop = {}
    for name, values, ceiling in zip(loops.names, t.T, _gain_ceilings(loops, omega[-1]), strict=True):
        (gain, _), (lower, _), (phase, crossover), (delay, _) = _limits(omega, values)
        gain = min(gain, ceiling)
        each_loop[name] = LoopMargins(
            gain if gain < _MAX_GAIN_MARGIN else math.inf,
            1 / lower if lower < _MAX_GAIN_MARGIN else 0.0,
            math.degrees(phase),
            _confirmed_delay(loops, loops.names.index(name), delay),
            crossover or None,
        )
    return Margins(each_loop, disk_margin(loops, grid))


def _refined_grid(loops: Feedback, grid: Real) -> tuple[Real, Complex]:
    """Frequencies and t, [frequency][loop], with steps split wherever t could hide a crossing that counts."""
    omega, t = _with_points(loops, np.zeros(0), np.zeros((0, len(loops)), complex), grid)
    budget = max(200, 40_000 // len(loops) ** 2)
    for _ in range(8):
        least = np.array([1 / _limits(omega, each)[0][0] for each in t.T]) + 1 / _MAX_GAIN_MARGIN
        size = np.maximum(np.abs(t[1:]), np.abs(t[:-1]))
        room = np.minimum(size, np.maximum(np.abs(1 - t[1:]), 0.01))
        rough = ((np.abs(np.diff(t, axis=0)) > 0.25 * room) & (size > least / 2)).any(axis=1)
        middles = np.sqrt(omega[1:] * omega[:-1])[rough][:budget]
        if not middles.size:
            break
        budget -= middles.size
        omega, t = _with_points(loops, omega, t, middles)
    return omega, t


def _with_points(loops: Feedback, omega: Real, t: Complex, points: Real) -> tuple[Real, Complex]:
    parts = batches(points, len(loops)) if points.size else []
    more = [np.linalg.diagonal(input_complementary(loops, part)).copy() for part in parts]
    omega, order = np.unique(np.append(omega, points), return_index=True)
    return omega, np.concatenate([t, *more])[order]


def _limits(omega: Real, t: Complex) -> tuple[_Limit, _Limit, _Limit, _Limit]:
    """The factors by which a loop's gain may rise and fall, then its phase (radians) and delay margins."""
    on_axis, values = _crossings(omega, t, np.asarray(t.imag))
    # The response is real at both ends too, unless a dead time still turns it there.
    ends = t[[0, -1]]
    real = np.append(values.real, ends.real[np.abs(ends.imag) <= 1e-3 * np.abs(ends)])
    on_axis = np.pad(on_axis, (0, len(real) - len(on_axis)))
    crossovers, values = _crossings(omega, t, np.asarray(t.real - 0.5))
    lag = np.angle(values / (values - 1))
    with np.errstate(divide="ignore", over="ignore"):
        return (
            _least(np.where(real < 0, 1 - 1 / real, np.inf), on_axis),
            _least(np.where(real > 1, real / (real - 1), np.inf), on_axis),
            _least(np.abs(lag), crossovers),
            _least(lag % (2 * np.pi) / crossovers, crossovers),
        )


def _crossings(omega: Real, values: Complex, level: Real) -> tuple[Real, Complex]:
    """The frequencies at which `level` changes sign, and the values there."""
    at = np.flatnonzero((level[1:] > 0) != (level[:-1] > 0))
    share = level[at] / (level[at] - level[at + 1])
    return omega[at] + share * np.diff(omega)[at], values[at] + share * np.diff(values)[at]


def _least(values: Real, omega: Real) -> _Limit:
    if not np.isfinite(values).any():
        return math.inf, 0.0
    return float(values.min()), float(omega[values.argmin()])


def _confirmed_delay(loops: Feedback, mv: int, delay: float) -> float:
    """Part of a scan's delay is not quite a pure phase lag, so the margin is shortened until it holds."""
    if not loops.period or delay == math.inf or len(loops) > _MAX_LOOPS_CONFIRMED:
        return delay
    paths = (loops.plant.gain != 0) & (np.arange(len(loops)) == mv)
    for share in 1 - 0.002 * 1.5 ** np.arange(16):
        if not instability(
            loops.with_plant(replace(loops.plant, delay=loops.plant.delay + share * delay * paths))
        ):
            return float(share * delay)
    return 0.0


def _gain_ceilings(loops: Feedback, highest: float) -> list[float]:
    """The factors at which a loop that does not roll off reaches a gain of 1, which counts as unstable."""
    if loops.period:
        return [math.inf] * len(loops)
    envelope = loops.envelope(np.array(highest * 1e6))
    t = np.diag(np.linalg.solve(np.eye(len(loops)) - envelope, envelope))
    return [1 + 1 / each if each > 0 else math.inf for each in t.tolist()]
