"""Corners of a box of model errors that are likely to hurt.

A corner is [gain, lag, delay][loop's pv][loop's mv], each a factor on that element. A change dG changes the
sensitivity by dS = −S dG CS, and log det(I + GC) by tr(CS dG). At one frequency, that tells each element
which of its own eight corners raises σ̄(S) most, or pulls the determinant furthest towards 0.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Complex, Real, largest_singular_value
from loopwright.design.peaks import NEAR_AXIS
from loopwright.design.response import TransferMatrix
from loopwright.design.stability import significant_band

_CLIMBS = 4


def with_errors(matrix: TransferMatrix, corner: Real) -> TransferMatrix:
    gain, lag, delay = corner
    return replace(matrix, gain=matrix.gain * gain, lags=matrix.lags * lag, delay=matrix.delay * delay)


def harmful_corners(loops: Feedback, pv_scales: Real, choices: Real) -> list[Real]:
    """The corners met on climbs at many frequencies, worst first. `choices` are an element's own corners."""
    grid, end = significant_band(loops)
    omega = np.geomspace(grid[0], grid[min(end + 6, len(grid) - 1)], np.clip(600 // len(loops), 12, 60))
    found: dict[bytes, tuple[float, Real]] = {}
    for at in np.union1d(omega, np.abs(loops.plant.poles.imag).clip(omega[0], omega[-1])[:20]):
        for harm, chosen in _climbs(loops, at, pv_scales, choices):
            chosen = np.where(loops.plant.gain != 0, chosen, 0)
            if harm > found.get(chosen.tobytes(), (0,))[0]:
                found[chosen.tobytes()] = harm, np.moveaxis(choices[chosen], -1, 0)
    return [corner for _, corner in sorted(found.values(), key=lambda entry: -entry[0])]


def _climbs(
    loops: Feedback, omega: float, scales: Real, choices: Real
) -> Iterator[tuple[float, NDArray[np.intp]]]:
    """σ̄(S) at each corner passed, and which choice each element has there."""
    size, s = len(loops), np.array(NEAR_AXIS * omega)
    controller, plant = loops(s)
    # At a period, the continuous element's relative change stands in for the sampled one's. It only steers.
    nominal = np.where(loops.plant.gain != 0, loops.plant(s), 1)
    options = np.array([with_errors(loops.plant, choice)(s) / nominal for choice in choices]) * plant[:size]

    def close(response: Complex) -> tuple[Complex, Complex]:
        """Scaled S, and CS."""
        effort = np.linalg.solve(
            np.eye(size) + controller @ np.vstack([response, plant[size:]]), controller[:, :size]
        )
        return np.asarray((np.eye(size) - response @ effort) * scales / scales[:, None], complex), effort

    for by_determinant in (False, True):
        sensitivity, effort = close(plant[:size])
        for _ in range(_CLIMBS):
            weights = effort.T
            if not by_determinant:
                left, _, right = np.linalg.svd(sensitivity)
                weights = np.outer(
                    left[:, 0].conj() @ sensitivity / scales, effort @ (scales * right[0].conj())
                )
            chosen = (weights * options).real.argmin(axis=0)
            try:
                sensitivity, effort = close(np.take_along_axis(options, chosen[None], axis=0)[0])
            except np.linalg.LinAlgError:
                yield np.inf, chosen
                break
            yield float(largest_singular_value(sensitivity)), chosen
