"""The logarithm of the cost, and its gradient, from the frequency response alone.

An error that begins at time 0 and dies out has the running integral

    F(t) = (2/π) ∫ Re E(jω) · sin(ωt)/ω dω

and its IAE is the total variation of F. With Re E straight between the grid's points, the integral is exact
at any t, so one fixed matrix leads from frequency to time, and its transpose carries the gradient back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.linear.sampling import SampledMatrix
from loopwright.design.tuning.optimal.gain_basis import KD, KI, GainBasis
from loopwright.design.tuning.optimal.matrix_stacks import product, stacked
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.paired_plant import PairedPlant

_TIMES_PER_DECADE = 28
_SHARPNESS = 1000  # of the Schatten norm that rounds the spectral norm's corners
_ROUNDING = 5e-3  # of the mean area
_SHARES = {"setpoint": (1.0, 0.0), "load": (0.0, 1.0), "balanced": (0.5, 0.5)}


class CostValue(NamedTuple):
    """A value, and its gradient on demand, since most trials need none."""

    value: float
    gradient: Callable[[], Real]


class Cost:
    """The objective at one operating point."""

    def __init__(self, problem: TuningProblem, point: PairedPlant, basis: GainBasis, omega: Real) -> None:
        self.unit_responses, self.step = basis.unit_responses(omega), 1 / basis.rate(omega)
        scaling = problem.paired.mv_scales / problem.paired.pv_scales[:, None]
        self.steady = point.matrix.gain * (point.matrix.integrators == 0) * scaling
        self.shares = _SHARES.get(problem.objective)
        if self.shares:
            self.areas = _areas(omega, point.period)
        if self.shares and self.shares[1]:
            self.loads = stacked(_loads(problem.paired, point, omega))

    def __call__(self, gains: Real, sensitivity: Complex, plant: Complex) -> CostValue:
        """From S and G. The gradient has the shape of `gains`, and covers the unused ones too."""
        if not self.shares:
            return self._low_frequency(gains)
        (setpoint_share, load_share), size = self.shares, len(plant)
        causes = [sensitivity] if setpoint_share else []
        if causes and gains[KD].any():
            # A set point does not pass through the derivative, which leaves G times it as more error.
            derivative = gains[KD, ..., None] * self.unit_responses[KD]
            causes[0] = sensitivity + product(sensitivity, product(plant, derivative))
        if load_share:
            causes.append(product(sensitivity, self.loads))
        errors = [cause * self.step for cause in causes]
        areas = [
            np.ascontiguousarray(error.real).reshape(-1, len(self.step)) @ self.areas.T for error in errors
        ]
        sums, shares = [_rounded_sum(each) for each in areas], [each for each in self.shares if each]

        def gradient() -> Real:
            load_gain, total = product(sensitivity, plant).swapaxes(0, 1), np.zeros_like(gains)
            for n, (error, iae) in enumerate(zip(errors, sums, strict=True)):
                slope = iae.gradient() @ self.areas * complex(shares[n] / iae.value)
                back = product(load_gain, slope.reshape(size, -1, len(self.step)))
                total -= _over_frequency(product(back, error.swapaxes(0, 1)), self.unit_responses)
                if setpoint_share and not n:
                    total[KD] += _over_frequency(back, self.unit_responses[KD:] * self.step)[0]
            return total

        return CostValue(float(np.log([each.value for each in sums]) @ shares), gradient)

    def _low_frequency(self, gains: Real) -> CostValue:
        """The spectral norm of (K Ki)⁻¹, to which S/s tends."""
        inverse = np.linalg.inv(self.steady @ gains[KI])
        left, sizes, right = np.linalg.svd(inverse)
        powers, gradient = (sizes / sizes[0]) ** _SHARPNESS, np.zeros_like(gains)
        gradient[KI] = (
            -(inverse @ self.steady).T @ (left * (powers / powers.sum() / sizes) @ right) @ inverse.T
        )
        return CostValue(float(np.log(sizes[0]) + np.log(powers.sum()) / _SHARPNESS), lambda: gradient)


def _rounded_sum(areas: Real) -> CostValue:
    """Return Σ|area|, smoothed at 0. Errors that have died out would give the cost thousands of kinks."""
    radius = _ROUNDING * np.abs(areas).mean()
    sizes = np.sqrt(areas**2 + radius**2)
    return CostValue(
        float(sizes.sum()), lambda: areas / sizes + np.sign(areas) * (_ROUNDING * (radius / sizes).mean())
    )


def _over_frequency(slope: Complex, unit_responses: Complex) -> Real:
    """Convert a gradient with respect to C into one with respect to the gains."""
    return np.asarray((slope.swapaxes(0, 1) @ unit_responses.transpose(1, 2, 0)).real.T)


def load_names(point: PairedPlant) -> tuple[str, ...]:
    """Return the disturbances that reach a pv and can be rejected; if there are none, the mvs."""
    if not point.plant.disturbances:
        return point.mvs
    loads = TransferMatrix.of(point.plant, point.pvs, point.plant.disturbances)
    lasting = (loads.integrators > point.matrix.integrators.max(axis=1)[:, None]) | loads.unstable_lags.any(0)
    usable = loads.gain.any(axis=0) & ~lasting.any(axis=0)
    return tuple(name for name, ok in zip(point.plant.disturbances, usable, strict=True) if ok) or point.mvs


def _loads(scaling: PairedPlant, point: PairedPlant, omega: Real) -> Complex:
    names, signals = load_names(point), point.plant.inputs | point.plant.disturbances
    matrix = TransferMatrix.of(point.plant, point.pvs, names)
    seen = SampledMatrix.of(matrix, point.period) if point.period else matrix
    # When a load arrives changes no IAE, and less dead time is easier on the grid.
    delay = np.maximum(seen.delay - np.where(matrix.gain != 0, seen.delay, np.inf).min(axis=0), 0)
    sizes = np.array([signals[name].effective_scale for name in names]) / scaling.pv_scales[:, None]
    return np.asarray(seen.undelayed(1j * omega) * np.exp(-1j * omega[:, None, None] * delay) * sizes)


def _areas(omega: Real, period: float | None) -> Real:
    """Return the matrix from Re E at each frequency to the error's integral over each of many time spans."""
    from scipy.special import sici  # slow to import

    first, last = 3 / omega[-1], 1 / omega[0]
    times = np.geomspace(first, last, int(_TIMES_PER_DECADE * np.log10(last / first)))
    if period:  # sums over whole scans
        times = (np.unique(np.floor(times / period)) + 0.5) * period
    phase = np.outer(times, omega)
    sine = sici(phase)[0]
    # The mean of Si(ωt) over each step of the grid; by parts, its differences weigh the points.
    means = np.diff(omega * sine + (np.cos(phase) - 1) / times[:, None]) / np.diff(omega)
    running = 2 / np.pi * np.diff(means, prepend=0.0, append=sine[:, -1:])
    if period:
        running /= np.sinc(omega * period / (2 * np.pi))
    return np.asarray(np.diff(running, axis=0, prepend=0.0, append=np.eye(1, len(omega))))
