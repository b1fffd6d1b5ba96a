"""Detect model mismatch: whether the process still responds to its inputs as the model predicts.

The residual, the pv minus the model's response to the recorded inputs, contains both model error and
unmeasured loads. In closed loop, routine data cannot separate the two, since a load moves the inputs too. So
only responses to steps in a set point or a manual output count as evidence, and only if they agree.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopwright.config import Plant, Tuning
from loopwright.design.linear.frequencies import log_grid
from loopwright.simulator.process.sampled import SampledPlant
from loopwright.simulator.process.state_space import Array

DIFFERS, FITS = 0.25, 0.2  # the largest residual after a step, as a share of the predicted peak
SAMPLES_IN_RESPONSE = 24  # the fewest samples that a response time should span

_BEFORE, _AFTER = 6, 12  # means over equal parts of a window; those after the step span the response time
_STEPS_USED = 5  # only the newest count
_SIGNAL_TO_NOISE = 4.0  # a usable step is this many times the residual's usual variation
_AT_REST = 0.05  # of the step: the most that the stepped signal may move just before it
_STILL = 0.15  # of the step: the most that the residual may move just before it


@dataclass(frozen=True)
class LoopSamples:
    """One loop's samples. `residual` is from `residuals`."""

    pv: Array
    residual: Array
    setpoint: Array
    output: Array
    auto: Array  # 1 in auto, else 0


class ModelCheck(NamedTuple):
    verdict: Literal["fits", "differs", "unknown"]
    steps: int = 0  # how many steps the verdict is based on
    error: float | None = None  # the median residual's peak, as a share; positive if the pv moved too far


def response_time(plant: Plant, tuning: Tuning, loop: str) -> float | None:
    """Return the seconds to examine after a step: dead time plus four over the crossover frequency.

    None where the model has no dynamics for this loop, or is unstable by itself.
    """
    paths = [plant.transfer(loop, source) for source in plant.model.get(loop, ())]
    poles = np.concatenate([np.roots(path.den) for path in paths] + [np.empty(0)])
    lags = 1 / np.abs(poles[np.abs(poles) > 0])
    if (poles.real > 1e-9 * np.abs(poles)).any() or not (poles.size or any(path.delay for path in paths)):
        return None
    term = next(term for term in tuning.terms if term.pv == loop)
    longest_delay = max(path.delay for path in paths)
    if term.mv in plant.inputs and (own := plant.transfer(loop, term.mv)):
        s = 1j * log_grid(1e-7, 1e4, 40)
        gain = np.abs(np.polyval(own.num, s) / np.polyval(own.den, s) * (term.kp + term.ki / s))
        if (crossed := np.flatnonzero((gain[:-1] >= 1) & (gain[1:] < 1))).size:
            # Under sluggish control the process itself settles long before the loop does.
            settled = 4 * (lags.sum() + longest_delay) if len(lags) == len(poles) else np.inf
            return float(own.delay + min(4 / s[crossed[0]].imag, settled))
    return float(3 * longest_delay + 2 * lags.max(initial=0.0)) or None


def residuals(
    plant: Plant, signals: Mapping[str, Array], step: float, *, averaged: bool = False
) -> dict[str, Array]:
    """Return each output in `signals` minus the model's response to the inputs and disturbances there.

    Inputs hold from one sample to the next. With `averaged`, each sample is a mean over its step.
    """
    sources = [name for name in (*plant.inputs, *plant.disturbances) if name in signals]
    recorded = np.column_stack([signals[name] for name in sources])
    known, count = np.isfinite(recorded), len(recorded)
    latest = np.maximum.accumulate(np.where(known, np.arange(count)[:, None], known.argmax(axis=0)))
    held = np.nan_to_num(np.take_along_axis(recorded, latest, axis=0))
    model = SampledPlant(plant, step, [(name, 0.0) for name in sources], count)
    with np.errstate(over="ignore", invalid="ignore"):  # another row of the plant may be unstable
        rest = np.median(held[: max(count // 50, 1)], axis=0)
        predicted = np.array([np.zeros(len(plant.outputs)), *map(model.step, held - rest)])
        predicted = (predicted[:-1] + predicted[1:]) / 2 if averaged else predicted[:-1]
    found = {}
    for n, name in enumerate(plant.outputs):
        if name in signals:
            needed = [bool(plant.model.get(name, {}).get(source)) for source in sources]
            missing = (~known[:, needed] & known[:, needed].any(axis=0)).any(axis=1)
            found[name] = np.where(missing, np.nan, signals[name] - predicted[:, n])
    return found


def steps_in(setpoint: Array, output: Array, auto: Array, response: float) -> list[int]:
    """The samples at which a set point in auto, or an output in manual, began to move after a rest.

    `response` is the response time in samples.
    """
    before, after = (parts * _part(response) for parts in (_BEFORE, _AFTER))
    if len(auto) <= before + after:
        return []
    found, at = [-before], np.arange(before, len(auto) - after + 1)
    for moved, in_mode in ((setpoint, auto > 0.99), (output, auto < 0.01)):
        # Averaging may have spread a step over the sample before, so that sample need not be at rest.
        size, jump = np.abs(moved[at + before - 1] - moved[at - 2]), np.abs(moved[at] - moved[at - 1])
        begins = (jump > 1e-10 * np.abs(moved[at])) & (jump * before > size / 2) & (size > jump / 2)
        for n in at[in_mode[at] & begins & (np.abs(moved[at - 2] - moved[at - before]) < _AT_REST * size)]:
            rested = np.ptp(moved[n - before : n - 1]) < _AT_REST * size[n - before]
            if rested and in_mode[n - before : n + after].all() and abs(n - found[-1]) >= before:
                found.append(int(n))
    return sorted(found[1:])


def check_model(samples: LoopSamples, response: float, *, integrating: bool = False) -> ModelCheck:
    """Check the model on the newest steps that exceed noise and loads. `response` is in samples.

    An `integrating` process drifts from its model whatever it does, so the drift before a step is taken out.
    """
    part = _part(response)
    steps = steps_in(samples.setpoint, samples.output, samples.auto, response)
    if not steps:
        return ModelCheck("unknown")
    noise = _noise_level(samples.residual, steps, part, integrating)
    usable = list(_evidence(samples, steps, part, integrating, noise))[-_STEPS_USED:]
    if len(usable) < 2:
        return ModelCheck("unknown", len(usable))
    errors, noise_shares = np.array(usable).swapaxes(0, 1)  # [step, part]
    typical = np.median(errors, axis=0)
    worst = float(typical[np.abs(typical).argmax()])
    # Two steps must both be far above the noise. Of more steps, three must agree and none may contradict.
    threshold = np.maximum(DIFFERS, noise_shares * (4.0 if len(usable) == 2 else 2.0))
    above, below = (errors > threshold).sum(axis=0), (errors < -threshold).sum(axis=0)
    agreed = (np.maximum(above, below) >= min(len(usable), 3)) & (np.minimum(above, below) == 0)
    if agreed[np.abs(typical).argmax()] or agreed.sum() > 1:
        return ModelCheck("differs", len(usable), worst)
    fits = abs(worst) < FITS and np.abs(errors[-2:]).max(axis=1).min() < DIFFERS
    return ModelCheck("fits" if fits else "unknown", len(usable), worst)


def _part(response: float) -> int:
    return max(round(response / _AFTER), 1)


def _windows(signal: Array, steps: list[int] | Array, part: int) -> Array:
    """[step, part]: the means of the parts round each step."""
    whole = sliding_window_view(signal, (_BEFORE + _AFTER) * part)[np.asarray(steps, int) - _BEFORE * part]
    means: Array = whole.reshape(len(whole), _BEFORE + _AFTER, part).mean(axis=2)
    return means


def _change(windows: Array, integrating: bool) -> Array:
    """Return the change from the level before the step, or from the trend if `integrating`."""
    time = np.arange(_BEFORE + _AFTER) - (_BEFORE - 1) / 2
    change: Array = windows - windows[:, :_BEFORE].mean(axis=1, keepdims=True)
    if integrating:
        change -= np.outer(change[:, :_BEFORE] @ time[:_BEFORE] / (time[:_BEFORE] ** 2).sum(), time)
    return change


def _noise_level(residual: Array, steps: list[int], part: int, integrating: bool) -> Array:
    """Return how far the residual varies without a step, for each part of the window after one."""
    starts = np.arange(_BEFORE * part, len(residual) - _AFTER * part + 1, part)
    since = starts[:, None] - np.array(steps)
    calm = starts[((since <= -_AFTER * part) | (since >= (_BEFORE + _AFTER) * part)).all(axis=1)]
    changes = _change(_windows(residual, calm, part), integrating)[:, _BEFORE:]
    changes = changes[np.isfinite(changes).all(axis=1)]
    if len(changes) < 2 * _AFTER:  # no quiet periods, so use the moments just before the steps
        before_steps = _change(_windows(residual, steps, part), integrating)[:, :_BEFORE]
        return np.full(_AFTER, 2 * np.sqrt(np.mean(np.nan_to_num(before_steps) ** 2)))
    # The 68 % quantile is the standard deviation for noise, but one large upset does not inflate it.
    return np.asarray(np.quantile(np.abs(changes), 0.68, axis=0))


def _evidence(
    samples: LoopSamples, steps: list[int], part: int, integrating: bool, noise: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each usable step's residual and noise level, as shares of the predicted peak."""
    pvs = _change(_windows(samples.pv, steps, part), integrating)
    errors = _change(_windows(samples.residual, steps, part), integrating)
    for n, pv, error in zip(steps, pvs, errors, strict=True):
        expected = (pv - error)[_BEFORE:]
        peak = expected[np.abs(expected).argmax()]
        size = abs(peak)
        if samples.auto[n] > 0.5:  # the response to a load must not make a tiny step look usable
            size = abs(samples.setpoint[n + _BEFORE * part - 1] - samples.setpoint[n - 2])
        still = np.ptp(error[:_BEFORE]) < _STILL * size
        responded = abs(peak) > size / 5  # not so in shadow, or with the output at a limit
        if np.isfinite(error).all() and responded and still and size > _SIGNAL_TO_NOISE * noise.max():
            scale = np.copysign(max(abs(peak), size / 2), peak)
            yield error[_BEFORE:] / scale, noise / abs(scale)
