"""Transfer matrices with exact dead time: their frequency response, integrators and unstable poles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from loopwright.config import Plant, Transfer
from loopwright.design.linear.matrices import Complex, Indices, Mask, Real, rank, zeros

LEAST_DAMPING = 1e-6  # a pole with a lower damping ratio counts as unstable
_SAME_POLE = 1e-4  # rounding splits a triple root by about 1e-5
_UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """Elements gain · s^(−integrators) · ∏(lead·s + 1) / ∏(lag·s + 1) · exp(−delay·s), in seconds.

    `leads` and `lags` are [factor][output][input]: complex for an oscillation, and padded with zeros.
    Unlike polynomials, these factors do not overflow at any order or frequency.
    """

    gain: Real
    integrators: NDArray[np.int64]  # negative for a zero at the origin
    leads: Complex
    lags: Complex
    delay: Real

    @classmethod
    def of(
        cls, plant: Plant, outputs: Iterable[str] | None = None, inputs: Iterable[str] | None = None
    ) -> Self:
        """The plant, or the part of it between the named signals."""
        columns = list(plant.inputs if inputs is None else inputs)
        rows = [plant.model.get(output, {}) for output in (plant.outputs if outputs is None else outputs)]
        zero = Transfer()
        matrix = cls.from_elements([[row.get(name, zero) for name in columns] for row in rows])
        unit = plant.unit_seconds
        gain = matrix.gain / unit**matrix.integrators
        return cls(gain, matrix.integrators, matrix.leads * unit, matrix.lags * unit, matrix.delay * unit)

    @classmethod
    def from_elements(cls, rows: Sequence[Sequence[Transfer]]) -> Self:
        shape = (len(rows), len(rows[0]))
        order = max(len(element.den) for row in rows for element in row) - 1
        gain, delay, integrators = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
        leads, lags = np.zeros((2, order, *shape), complex)
        for i, row in enumerate(rows):
            for j, element in enumerate(row):
                if element:
                    numerator, at_origin, leads[:, i, j] = _factors(element.num, order)
                    denominator, poles, lags[:, i, j] = _factors(element.den, order)
                    gain[i, j], delay[i, j] = numerator / denominator, element.delay
                    integrators[i, j] = poles - at_origin
        return cls(gain, integrators, leads, lags, delay)

    def part(self, rows: Indices, columns: Indices) -> Self:
        """The given rows and columns, in the given order."""
        i, j = np.ix_(rows, columns)
        leads, lags = self.leads[:, i, j], self.lags[:, i, j]
        used = leads.any(axis=(1, 2)) | lags.any(axis=(1, 2))
        return type(self)(self.gain[i, j], self.integrators[i, j], leads[used], lags[used], self.delay[i, j])

    def diagonal(self) -> Self:
        """The diagonal elements, as one row."""
        i = np.arange(len(self.gain))[None, :]
        leads, lags = self.leads[:, i, i], self.lags[:, i, i]
        return type(self)(self.gain[i, i], self.integrators[i, i], leads, lags, self.delay[i, i])

    def delayed(self, seconds: float) -> Self:
        return replace(self, delay=self.delay + seconds * (self.gain != 0))

    def __call__(self, s: ArrayLike) -> Complex:
        """G(s), with the two axes of the matrix after those of `s`."""
        points = np.asarray(s, complex)
        return np.asarray(self.undelayed(points) * np.exp(-points[..., None, None] * self.delay))

    def undelayed(self, s: Complex) -> Complex:
        """G(s) without its dead times."""
        response, points = zeros(s, self.gain.shape), zeros(s, self.gain.shape)
        points[...] = s[..., None, None]
        response[...] = self.gain * points**-self.integrators if self._has_integrators else self.gain
        for lead, lag in self._sections:
            response /= 1 + lag * points
            if lead is not None:
                response *= 1 + lead * points
        return response

    @cached_property
    def _has_integrators(self) -> bool:
        return bool(self.integrators.any())

    @cached_property
    def _sections(self) -> list[tuple[Complex | None, Complex]]:
        """A lead and a lag for every element; None where no element has that lead."""
        return [(lead if lead.any() else None, lag) for lead, lag in zip(self.leads, self.lags, strict=True)]

    def shape_at(self, omega: Real) -> Complex:
        """log(g(jω)/gain), with the phase unwrapped. `omega` broadcasts against the elements."""
        s = 1j * omega
        shape = -self.integrators * np.log(s) - self.delay * s
        for lead, lag in zip(self.leads, self.lags, strict=True):
            shape += np.log(1 + lead * s) - np.log(1 + lag * s)
        return np.asarray(shape)

    @property
    def is_gain_only(self) -> bool:
        return not (self.integrators.any() or self.lags.any() or self.delay.any())

    @cached_property
    def unstable_lags(self) -> Mask:
        """Which of `lags` are poles on or right of the imaginary axis."""
        return np.asarray(self.lags.real < LEAST_DAMPING * np.abs(self.lags.imag))

    @property
    def unstable_rows(self) -> Mask:
        return np.asarray(self.unstable_lags.any(axis=(0, 2)))

    @property
    def integrating_rows(self) -> Mask:
        return np.asarray((self.integrators > 0).any(axis=1))

    @cached_property
    def poles(self) -> Complex:
        """The distinct poles of the elements, other than the origin."""
        return np.unique(-1 / self.lags[self.lags != 0])

    @cached_property
    def time_constants(self) -> Real:
        """The size of every lead, lag and delay."""
        times = np.abs(np.concatenate([self.leads.ravel(), self.lags.ravel(), self.delay.ravel()]))
        return np.asarray(times[times > 0])


def frequency_response(plant: Plant, omega: ArrayLike) -> Complex:
    """Return the plant's frequency response G(jω), with exact dead time.

    Parameters
    ----------
    plant
        The plant. Its disturbances are left out.
    omega
        The frequencies, in radians a second, whatever the plant's time unit.

    Returns
    -------
    numpy.ndarray
        Complex gains in engineering units, indexed [frequency][output][input].

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> response = frequency_response(load_plant("wood-berry"), [1.608 / 60])
    >>> round(float(response[0, 0, 0].real), 3)
    -0.476
    """
    return TransferMatrix.of(plant)(1j * np.asarray(omega, float))


def _factors(polynomial: Sequence[float], order: int) -> tuple[float, int, list[complex]]:
    """k, m and the τ of k · s^m · ∏(τs + 1), largest first."""
    rising = list(reversed(polynomial))
    power = next(n for n, coefficient in enumerate(rising) if coefficient)
    rising = rising[power:]
    # The reversed polynomial has the roots −τ.
    times = list(-np.roots(rising)) if len(rising) > 2 else [value / rising[0] for value in rising[1:]]
    return rising[0], power, sorted(times, key=abs, reverse=True) + [0j] * (order - len(times))


def integrator_count(matrix: TransferMatrix) -> int:
    """The number of poles at the origin."""
    orders = np.maximum(matrix.integrators, 0)
    if orders.max() <= 1:
        return rank(matrix.gain * orders)
    return _mcmillan_degree(matrix, 0j, orders, 0.25 / matrix.time_constants.max(initial=1.0))


def unstable_pole_count(matrix: TransferMatrix) -> int:
    """The number of poles on or right of the imaginary axis, other than the origin."""
    left = -1 / matrix.lags[matrix.unstable_lags]
    count = 0
    while left.size:
        pole = left[0]
        left = left[np.abs(left / pole - 1) > _SAME_POLE]
        orders = (np.abs(matrix.lags * pole + 1) <= _SAME_POLE).sum(axis=0)
        distances = np.abs(matrix.poles - pole)
        clearance = distances[distances > _SAME_POLE * abs(pole)].min(initial=abs(pole))
        count += _mcmillan_degree(matrix, pole, orders, 0.25 / max(1 / clearance, matrix.delay.max()))
    return count


def _mcmillan_degree(matrix: TransferMatrix, pole: complex, orders: NDArray[np.int64], radius: float) -> int:
    """Return how many times a pole counts: the rank of the Hankel matrix of its Laurent coefficients.

    Elements may share a pole, as a level integrates all its flows in one tank. The coefficients come from
    Cauchy's integral round a circle that holds no other pole.
    """
    circle = matrix(pole + radius * _UNIT_CIRCLE)
    most = int(orders.max())
    laurent = [np.tensordot(_UNIT_CIRCLE**k, circle, 1) * (orders >= k) for k in range(1, 2 * most)]
    return rank(np.block([laurent[k : k + most] for k in range(most)]))
