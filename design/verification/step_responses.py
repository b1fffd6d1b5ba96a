"""`step_responses`: the linear closed loop's step responses, with their IAE, ISE and ITAE."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.design.linear.closed_loop import ClosedLoopTransfer
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import corner_band, log_grid
from loopwright.design.linear.inverse_laplace import windows
from loopwright.design.linear.matrices import Real
from loopwright.design.verification.verdict import close_loops, why_unstable

_MAX_VALUES = 8_000_000  # in one window
_SETTLED = 1e-3  # from the horizon on, |error| times the horizon is below this share of the IAE
_ROUNDING = 1e-6  # of the largest error
_MAX_HORIZON = 1e4  # the longest horizon, in the loops' longest time constants


@dataclass(frozen=True, eq=False)
class StepResponses:
    """Closed-loop step responses: the result of ``step_responses``.

    Each step is applied alone at time 0, and is as large as its signal's scale. All signals are deviations
    from their starting values, divided by their scales.
    """

    steps: tuple[str, ...]
    """The signals that were stepped."""
    pvs: tuple[str, ...]
    """The loops' pvs."""
    mvs: tuple[str, ...]
    """The loops' mvs."""
    times: Real
    """The times, in seconds. They are not evenly spaced."""
    outputs: Real
    """The pvs, indexed [step][pv][time]."""
    inputs: Real
    """The mvs, indexed [step][mv][time]."""
    settled: bool
    """Whether the errors died out within ``times``, so that the integrals are complete."""

    @cached_property
    def errors(self) -> Real:
        """Set point minus pv, indexed [step][pv][time]."""
        setpoints = np.array([[float(step == pv) for pv in self.pvs] for step in self.steps])
        return np.asarray(setpoints[..., None] - self.outputs)

    @cached_property
    def iae(self) -> Real:
        """The integral of the absolute error, in seconds, indexed [step][pv]."""
        return np.asarray(np.trapezoid(np.abs(self.errors), self.times))

    @cached_property
    def ise(self) -> Real:
        """The integral of the squared error, in seconds, indexed [step][pv]."""
        return np.asarray(np.trapezoid(self.errors**2, self.times))

    @cached_property
    def itae(self) -> Real:
        """The integral of time times the absolute error, in seconds squared, indexed [step][pv]."""
        return np.asarray(np.trapezoid(np.abs(self.errors) * self.times, self.times))

    @cached_property
    def travel(self) -> Real:
        """Each mv's total movement, up and down, indexed [step][mv]."""
        return np.asarray(np.abs(np.diff(self.inputs, prepend=0.0)).sum(axis=-1))


def step_responses(
    plant: Plant,
    tuning: Tuning,
    steps: Sequence[str] | None = None,
    *,
    period: float | None = None,
    until: float | None = None,
) -> StepResponses:
    """Compute the step responses of the linear closed loop, with exact dead time.

    For output limits, noise and cascades, use ``loopwright.simulator.simulate``.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    steps
        The signals to step: pvs (their set points), disturbances, or inputs (an unmeasured load there).
        The default is each set point, then each disturbance that affects a pv or, if none does, each mv.
    period
        The scan period, in seconds, as in ``verify``. None means continuous time.
    until
        The end time, in seconds. By default the responses are followed until they settle.

    Returns
    -------
    StepResponses
        The responses and their error integrals.

    Raises
    ------
    InputError
        If the tuning has a cascade or does not fit the plant, or an argument is wrong.
    Refusal
        If the tuning is unstable, or the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> tuning = Tuning(format=1, time_unit="min", loops=loops)
    >>> round(float(step_responses(load_plant("wood-berry"), tuning, ["y1", "y2"]).iae.sum()) / 60)
    57
    """
    loops = close_loops(plant, tuning, period)
    if loops.inner:
        raise InputError("step responses do not cover cascades; use `simulate`")
    if until is not None and not 1e-9 <= until <= 1e12:
        raise InputError("until must be a finite time above zero")
    known = [*tuning.pairing, *plant.disturbances, *plant.inputs]
    for name in steps or ():
        if name not in known:
            raise InputError(f'there is no loop, disturbance or input "{name}"; {suggest(name, known)}')
    if steps is not None and not 0 < len(steps) == len(set(steps)):
        raise InputError("name at least one step, and each only once")
    if reason := why_unstable(plant, tuning, loops):
        raise Refusal(f"the loops are unstable: {reason}")
    return stable_responses(plant, tuning, loops, steps or (*tuning.pairing, *loads(plant, tuning)), until)


def loads(plant: Plant, tuning: Tuning) -> tuple[str, ...]:
    """The disturbances that reach a pv; if there are none, the mvs."""
    rows = [plant.model.get(pv, {}) for pv in tuning.pairing]
    disturbances = tuple(name for name in plant.disturbances if any(row.get(name) for row in rows))
    return disturbances or tuple(tuning.pairing.values())


def stable_responses(
    plant: Plant, tuning: Tuning, loops: Feedback, steps: Sequence[str], until: float | None = None
) -> StepResponses:
    """`step_responses`, for loops that are known to be stable."""
    closed, size = ClosedLoopTransfer(plant, tuning, loops, steps), len(loops)
    for name in np.array(steps, object)[closed.loads.unstable_lags.any(axis=(0, 1))]:
        if name not in tuning.pairing.values():
            raise Refusal(f'the model of "{name}" is unstable; use `simulate`')
    step = min(_first_step(closed), (until or np.inf) / 100)
    latest = _MAX_HORIZON * max(loops.time_constants.max(), closed.loads.time_constants.max(initial=0), step)
    # Jumps at time 0 are taken out before the smoothing, and put back after it.
    with np.errstate(over="ignore", invalid="ignore"):
        jumps = np.nan_to_num(closed(np.array([1e6 / step + 0j])).real) * (loops.period is None)
    is_pv = np.arange(2 * size) < size
    times, values, resolved = np.empty(0), np.empty((2 * size, len(steps), 0)), True
    for later, more, fine in windows(lambda s: closed(s) - jumps, step, is_pv, _MAX_VALUES // jumps.size):
        times, values = np.append(times, later), np.append(values, more + jumps, axis=-1)
        resolved &= fine
        errors = np.abs(closed.setpoints[..., None] - values[:size]).sum(axis=0)
        horizon = _settling_time(times, errors, 2 * closed.longest_delay)
        if times[-1] >= until if until else horizon < 0.8 * times[-1] or times[-1] > latest:
            break
    end = until or min(horizon, times[-1])
    times, values = _up_to(end, times, values)
    values[..., :1] = jumps
    outputs, inputs = np.split(values.swapaxes(0, 1), 2, axis=1)
    names = tuple(steps), tuple(tuning.pairing), tuple(tuning.pairing.values())
    return StepResponses(*names, times, outputs, inputs, bool(resolved and horizon <= end))


def _first_step(closed: ClosedLoopTransfer) -> float:
    """Return the first time step: 1/12 radian at the highest frequency where a pv has a third of its peak."""
    low, high = corner_band(np.append(closed.loops.time_constants, closed.loads.time_constants), above=30)
    if period := closed.loops.period:
        high = min(high, 1000 / period)  # far beyond that, exp(s · period) overflows
    omega = log_grid(low, high, count=int(8 * np.log10(high / low)))
    gain = np.abs(closed((0.01 + 1j) * omega)[: len(closed.loops)]).max(axis=0)
    responds = (gain > gain.max(axis=1, keepdims=True) / 3).any(axis=0)
    return float(1 / 12 / omega[responds].max(initial=low))


def _settling_time(times: Real, errors: Real, earliest: float) -> float:
    """The time from which no step's error matters any more; infinite if there is none yet."""
    to_come = np.maximum.accumulate(errors[:, ::-1], axis=1)[:, ::-1]
    so_far = np.cumsum(errors * np.gradient(times), axis=1)
    negligible = (to_come * times <= _SETTLED * so_far) | (to_come <= _ROUNDING * to_come[:, :1])
    settled = negligible.all(axis=0) & (times > earliest)
    return float(times[settled.argmax()]) if settled.any() else np.inf


def _up_to(end: float, times: Real, values: Real) -> tuple[Real, Real]:
    last = int(times.searchsorted(end))
    share = (end - times[last - 1]) / (times[last] - times[last - 1])
    values[..., last] = values[..., last - 1] + share * (values[..., last] - values[..., last - 1])
    return np.append(times[:last], end), values[..., : last + 1]
