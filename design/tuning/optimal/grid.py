"""The frequency grid on which the optimiser evaluates a controller. It adapts to the present gains."""

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.frequencies import log_grid
from loopwright.design.linear.matrices import Real
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import GainBasis, response
from loopwright.design.tuning.optimal.matrix_stacks import sigma_max, unstacked
from loopwright.design.tuning.optimal.problem import TuningProblem

_PER_DECADE = 22
_MAX_PHASE_STEP = 0.6  # the most phase, in radians, that a significant dead time may add between two points
_SIGNIFICANT = 0.04  # the share of the loop gain from which an element's dead time is significant
_SETTLED = 2e-3  # S at the lowest frequency
_SPLIT = 6


def frequencies(problem: TuningProblem, basis: GainBasis, gains: Real) -> Real:
    """Return a grid that is dense where S is high, where dead time turns the phase, and at resonances."""
    omega = _band(problem, basis, gains)
    probe = Evaluation(CostFunction(problem, basis, omega), gains)
    base = _PER_DECADE / np.log(10)
    share = np.abs(probe.all_auto.plant) * np.abs(probe.all_auto.controller).sum(axis=1)
    delays = np.stack([model.delays[1] for model in problem.all_models], axis=-1)
    delay = (delays[..., None] * np.minimum(share / _SIGNIFICANT, 1) ** 2).max(axis=(0, 1, 2))
    height, *in_manual = (sigma_max(each.sensitivity, 1.3).max(axis=0) for each in probe.closed)
    quiet = (height < 10 * _SETTLED) | (share.max(axis=(0, 1, 2)) < 5 * _SETTLED)
    sharpness = np.max([height / 1.2, *(each / 1.6 for each in in_manual)], axis=0)
    density = np.where(quiet, base / 2, base * np.clip(sharpness, 1, 10))
    density = np.maximum(density, np.minimum(omega * delay / _MAX_PHASE_STEP, 8 * base))
    density = np.max([np.roll(np.pad(density, 2, "edge"), shift)[2:-2] for shift in range(-2, 3)], axis=0)
    count = np.append(0, np.cumsum(np.diff(np.log(omega)) * (density[1:] + density[:-1]) / 2))
    points = int(min(count[-1], max(250, 2400 // len(problem.paired))))
    spread = np.exp(np.interp(np.linspace(0, count[-1], points), count, np.log(omega)))
    extra = _resonances(problem)
    return _distinct(np.append(spread, extra[(extra > omega[0]) & (extra < omega[-1])]))


def refined(omega: Real, peak_indices: NDArray[np.intp]) -> Real:
    """Return the grid with more points on either side of these peaks."""
    at = np.unique(np.clip(peak_indices, 1, len(omega) - 2)).astype(int)
    return _distinct(np.append(omega, np.geomspace(omega[at - 1], omega[at + 1], 2 * _SPLIT + 1)))


def _distinct(omega: Real) -> Real:
    omega = np.sort(omega)
    return np.asarray(omega[np.append(True, np.diff(np.log(omega)) > 1e-4)])


def _band(problem: TuningProblem, basis: GainBasis, gains: Real) -> Real:
    """Return a coarse grid, from where S is negligible to where GC is, or to the Nyquist frequency."""
    period = problem.paired.period
    times = np.concatenate([model.time_constants for model in problem.models])
    filters = np.empty(0) if basis.filters is None else basis.filters[basis.filters > 0]
    fastest = min([times.min(), *filters])
    top = np.pi / period if period else 1e7 / fastest
    omega = log_grid(1e-10 / times.max(), top, 3)
    controller = unstacked(response(basis.unit_responses(omega), gains))
    low, high = 0.02 / times.max(), top if period else 20 / fastest
    for model in dict.fromkeys(case.model for case in problem.cases):
        plant = problem.scaled(model, omega)
        sensitivity = np.linalg.inv(np.eye(plant.shape[-1]) + plant @ controller)
        left = np.abs(sensitivity).max(axis=(1, 2))
        if alive := int((left > _SETTLED).argmax()):
            around = slice(alive - 1, alive + 1)
            low = min(low, np.exp(np.interp(np.log(_SETTLED), np.log(left[around]), np.log(omega[around]))))
        if model.plant.integrating_rows.any():
            # S is small long before a load's error is: that lasts down to ki/kp. Leave room for ki to fall.
            error = np.abs(sensitivity @ plant).max(axis=(1, 2))
            low = min(low, omega[(error > 10 * _SETTLED * error.max()).argmax()] / 10)
        size = np.abs(plant @ controller).max(axis=(1, 2))
        if size[-1] < 1e-3:  # else it never rolls off
            high = max(high, omega[size > 0.01].max(initial=0.0))
    return log_grid(low, high, 12)


def _resonances(problem: TuningProblem) -> Real:
    poles = np.unique(np.concatenate([case.model.plant.poles for case in problem.cases]))
    poles = poles[poles.imag > 5 * np.abs(poles.real)]
    centres = poles.imag
    if period := problem.paired.period:
        centres = np.abs(np.angle(np.exp(1j * centres * period))) / period
    offsets = np.sinh(np.linspace(-3, 3, 21))
    return np.asarray((centres[:, None] + poles.real[:, None] * offsets).ravel())
