"""The worst that stated errors in the model can do to a tuning.

Corners of a box of model errors that are likely to hurt.

A corner is [gain, lag, delay][loop's pv][loop's mv], each a factor on that element. A change dG changes the
sensitivity by dS = −S dG CS, and log det(I + GC) by tr(CS dG). At one frequency, that tells each element
which of its own eight corners raises σ̄(S) most, or pulls the determinant furthest towards 0.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, Plant, Transfer, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real, largest_singular_value
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.verification.peaks import NEAR_AXIS, sensitivity_peak
from loopwright.design.verification.stability import instability, significant_band
from loopwright.design.verification.verdict import scales, stable_loops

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


@dataclass(frozen=True)
class ElementError:
    """The factors on one element's gain, on all its lags, and on its dead time."""

    output: str
    input: str
    gain: float
    lag: float
    delay: float


@dataclass(frozen=True)
class WorstCase:
    """The worst plant found. It is within the errors, so a failure is certain; a pass is no proof."""

    stable: bool
    ms: float | None
    errors: tuple[ElementError, ...]
    searched: str
    plant: Plant = field(repr=False)  # with those errors, to verify or simulate


def worst_case(
    plant: Plant,
    tuning: Tuning,
    *,
    gain: float = 0.0,
    lag: float = 0.0,
    delay: float = 0.0,
    independent: bool = True,
    period: float | None = None,
    filters: Mapping[str, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> WorstCase:
    """Search for the highest ms, or instability, with each element wrong by up to the given fractions.

    Every corner at which all elements err alike is verified. If `independent`, so are those of the corners
    where each errs its own way that a gradient picks. `progress` is told how many are done, and of how many.

    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> tuning = Tuning(format=1, time_unit="min", loops=loops)
    >>> [worst_case(load_plant("wood-berry"), tuning, gain=error).stable for error in (0.15, 0.2)]
    [True, False]
    """
    sizes = {"gain": gain, "lag": lag, "delay": delay}
    for name, size in sizes.items():
        if not 0 <= size < 1:
            raise InputError(f"the error in {name} must be from 0 to below 100%, not {100 * size:g}%")
    loops, pv_scales = stable_loops(plant, tuning, period, filters), scales(plant, tuning)[0]
    choices = np.array(list(product(*(sorted({1 + size, 1 - size}) for size in sizes.values()))))
    corners = [np.multiply.outer(choice, np.ones((len(loops),) * 2)) for choice in choices]
    if independent:
        uneven = [each for each in harmful_corners(loops, pv_scales, choices) if np.ptp(each, (1, 2)).any()]
        corners += uneven[: np.clip(2_000 // len(loops) ** 2, 4, 60)]

    worst, highest = np.ones_like(corners[0]), sensitivity_peak(loops, pv_scales)
    judged = []
    for n, corner in enumerate(corners):
        if progress:
            progress(n, len(corners))
        if (erring := _erring(loops, corner)) is not None:
            judged.append(n)
            ms = np.inf if instability(erring) else sensitivity_peak(erring, pv_scales)
            if ms > highest:
                worst, highest = corner, ms
            if ms == np.inf:
                break
    alike = sum(each < len(choices) for each in judged)
    stated = ", ".join(f"{name} ±{100 * size:g}%" for name, size in sizes.items() if size) or "no error"
    searched = f"{stated}: the model itself and {alike} corners with all elements wrong alike"
    if independent:
        searched += f", and {len(judged) - alike} chosen by gradient with each element wrong its own way"
    if passed_over := n + 1 - len(judged):
        searched += f"; {passed_over} were passed over, as they split a pole that elements share"
    pvs, mvs = list(tuning.pairing), list(tuning.pairing.values())
    errors = tuple(
        ElementError(pvs[i], mvs[j], *worst[:, i, j].tolist()) for i, j in np.argwhere(loops.plant.gain)
    )
    stable = bool(highest < np.inf)
    return WorstCase(stable, highest if stable else None, errors, searched, _plant_with(plant, errors))


def _erring(loops: Feedback, corner: Real) -> Feedback | None:
    """None where one integrator or unstable pole would become two, which no error of a model does."""
    erring = loops.on(with_errors(loops.plant, corner))
    more = erring.integrators > loops.integrators or erring.unstable_poles > loops.unstable_poles
    return None if more else erring


def _plant_with(plant: Plant, errors: tuple[ElementError, ...]) -> Plant:
    model = {output: dict(row) for output, row in plant.model.items()}
    for error in errors:
        element = model[error.output][error.input]
        above = Transfer(element.num, delay=element.delay * error.delay) * Transfer((error.gain,))
        below = Transfer((1.0,), element.den).rescaled(error.lag)
        # Stretching time also divides by the factor once for each integrator.
        integrators = len(element.den) - len(np.trim_zeros(element.den, "b"))
        model[error.output][error.input] = above * below * Transfer((error.lag**integrators,))
    return plant.model_copy(update={"model": model})
