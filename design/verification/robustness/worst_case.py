"""`worst_case`: a search for the plant, within stated model errors, on which a tuning is least robust.

The errors form a box. A corner of it is an array [gain, lag, delay][loop's pv][loop's mv] of factors on
each element. A change dG changes the sensitivity by dS = −S dG CS, and log det(I + GC) by tr(CS dG). At
one frequency, these gradients show which of an element's own eight corners raises σ̄(S) most, or moves the
determinant furthest towards 0.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, Plant, Transfer, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import log_grid
from loopwright.design.linear.matrices import Complex, Real, largest_singular_value
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.verification.nyquist_stability import instability, significant_band
from loopwright.design.verification.sensitivity import NEAR_AXIS, sensitivity_peak
from loopwright.design.verification.verdict import scales, stable_loops

_ASCENT_STEPS = 4


def with_errors(matrix: TransferMatrix, corner: Real) -> TransferMatrix:
    gain, lag, delay = corner
    return replace(matrix, gain=matrix.gain * gain, lags=matrix.lags * lag, delay=matrix.delay * delay)


def harmful_corners(loops: Feedback, pv_scales: Real, choices: Real) -> list[Real]:
    """Return the corners that gradient ascent finds, worst first. `choices` are one element's corners."""
    grid, end = significant_band(loops)
    omega = log_grid(grid[0], grid[min(end + 6, len(grid) - 1)], count=np.clip(600 // len(loops), 12, 60))
    found: dict[bytes, tuple[float, Real]] = {}
    for at in np.union1d(omega, np.abs(loops.plant.poles.imag).clip(omega[0], omega[-1])[:20]):
        for gain_of_s, chosen in _gradient_ascents(loops, at, pv_scales, choices):
            chosen = np.where(loops.plant.gain != 0, chosen, 0)
            if gain_of_s > found.get(chosen.tobytes(), (0,))[0]:
                found[chosen.tobytes()] = gain_of_s, np.moveaxis(choices[chosen], -1, 0)
    return [corner for _, corner in sorted(found.values(), key=lambda entry: -entry[0])]


def _gradient_ascents(
    loops: Feedback, omega: float, scales: Real, choices: Real
) -> Iterator[tuple[float, NDArray[np.intp]]]:
    """σ̄(S) at each corner passed, and which choice each element has there."""
    size, s = len(loops), np.array(NEAR_AXIS * omega)
    controller, plant = loops(s)
    # At a period, the continuous element's relative change approximates the sampled one's.
    # That only guides the search: each corner is verified exactly afterwards.
    nominal = np.where(loops.plant.gain != 0, loops.plant(s), 1)
    options = np.array([with_errors(loops.plant, choice)(s) / nominal for choice in choices]) * plant[:size]

    def close(response: Complex) -> tuple[Complex, Complex]:
        """Scaled S, and CS."""
        difference = np.eye(size) + controller @ np.vstack([response, plant[size:]])
        effort = np.linalg.solve(difference, controller[:, :size])
        return np.asarray((np.eye(size) - response @ effort) * scales / scales[:, None], complex), effort

    for by_determinant in (False, True):
        sensitivity, effort = close(plant[:size])
        for _ in range(_ASCENT_STEPS):
            weights = effort.T
            if not by_determinant:
                left, _, right = np.linalg.svd(sensitivity)
                by_output = left[:, 0].conj() @ sensitivity / scales
                weights = np.outer(by_output, effort @ (scales * right[0].conj()))
            chosen = (weights * options).real.argmin(axis=0)
            try:
                sensitivity, effort = close(np.take_along_axis(options, chosen[None], axis=0)[0])
            except np.linalg.LinAlgError:
                yield np.inf, chosen
                break
            yield float(largest_singular_value(sensitivity)), chosen


@dataclass(frozen=True)
class ElementError:
    """The error in one element of the worst plant found. A factor of 1 is no error."""

    output: str
    """The element's output."""
    input: str
    """The element's input."""
    gain: float
    """The factor on its gain."""
    lag: float
    """The factor on all its lags."""
    delay: float
    """The factor on its dead time."""


@dataclass(frozen=True)
class WorstCase:
    """The worst plant found within stated model errors: the result of ``worst_case``.

    An unstable result is certain. A stable result is not a proof, since the search may miss a worse plant.
    """

    stable: bool
    """Whether the tuning is stable on that plant."""
    ms: float | None
    """Ms (peak sensitivity) on that plant, or None if it is unstable."""
    errors: tuple[ElementError, ...]
    """The error in each element."""
    searched: str
    """Which cases were tested, in words."""
    plant: Plant = field(repr=False)
    """The plant with those errors, to verify or simulate."""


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
    """Search for the highest Ms (peak sensitivity), or for instability, within stated model errors.

    Every combination of the extreme errors is tested with the same errors in all elements.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    gain
        The largest error in each element's gain, as a fraction below 1: 0.2 is ±20 %.
    lag
        The same for each element's lags.
    delay
        The same for each element's dead time.
    independent
        Whether also to test cases with different errors in each element, chosen by a gradient search.
    period
        The scan period, in seconds, as in ``verify``. None means continuous time.
    filters
        The time constant of each loop's pv filter, in seconds, by pv.
    progress
        Called with the number of cases done, and their total.

    Returns
    -------
    WorstCase
        The worst plant found, and its Ms.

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
    >>> tuning = Tuning(format=1, time_unit="min", loops=loops)
    >>> [worst_case(load_plant("wood-berry"), tuning, gain=error).stable for error in (0.15, 0.2)]
    [True, False]
    """
    sizes = {"gain": gain, "lag": lag, "delay": delay}
    for name, size in sizes.items():
        if not 0 <= size < 1:
            raise InputError(f"the error in {name} must be at least 0 and below 100%, not {100 * size:g}%")
    loops, pv_scales = stable_loops(plant, tuning, period, filters), scales(plant, tuning)[0]
    choices = np.array(list(product(*(sorted({1 + size, 1 - size}) for size in sizes.values()))))
    corners = [np.multiply.outer(choice, np.ones((len(loops),) * 2)) for choice in choices]
    if independent:
        uneven = [each for each in harmful_corners(loops, pv_scales, choices) if np.ptp(each, (1, 2)).any()]
        corners += uneven[: np.clip(2_000 // len(loops) ** 2, 4, 60)]

    worst, highest = np.ones_like(corners[0]), sensitivity_peak(loops, pv_scales)
    tested = []
    for n, corner in enumerate(corners):
        if progress:
            progress(n, len(corners))
        if (perturbed := _perturbed(loops, corner)) is not None:
            tested.append(n)
            ms = np.inf if instability(perturbed) else sensitivity_peak(perturbed, pv_scales)
            if ms > highest:
                worst, highest = corner, ms
            if ms == np.inf:
                break
    alike = sum(each < len(choices) for each in tested)
    stated = ", ".join(f"{name} ±{100 * size:g}%" for name, size in sizes.items() if size) or "no error"
    searched = f"{stated}: the model itself and {alike} cases with the same errors in all elements"
    if independent:
        searched += f", and {len(tested) - alike} likely worst cases with different errors in each"
    if skipped := n + 1 - len(tested):
        searched += (
            f"; {skipped} were skipped as physically impossible: they would split one integrator or "
            "unstable pole, which several elements share, into two"
        )
    pvs, mvs = list(tuning.pairing), list(tuning.pairing.values())
    elements = np.argwhere(loops.plant.gain)
    errors = tuple(ElementError(pvs[i], mvs[j], *worst[:, i, j].tolist()) for i, j in elements)
    stable = bool(highest < np.inf)
    return WorstCase(stable, highest if stable else None, errors, searched, _plant_with(plant, errors))


def _perturbed(loops: Feedback, corner: Real) -> Feedback | None:
    """Return the loops at a corner; None if one integrator or unstable pole would unphysically become two."""
    perturbed = loops.with_plant(with_errors(loops.plant, corner))
    more = perturbed.integrators > loops.integrators or perturbed.unstable_poles > loops.unstable_poles
    return None if more else perturbed


def _plant_with(plant: Plant, errors: tuple[ElementError, ...]) -> Plant:
    model = {output: dict(row) for output, row in plant.model.items()}
    for error in errors:
        element = model[error.output][error.input]
        numerator = Transfer(element.num, delay=element.delay * error.delay) * Transfer((error.gain,))
        denominator = Transfer((1.0,), element.den).rescaled(error.lag)
        # Stretching time also divides by the factor once for each integrator.
        integrators = len(element.den) - len(np.trim_zeros(element.den, "b"))
        model[error.output][error.input] = numerator * denominator * Transfer((error.lag**integrators,))
    return plant.model_copy(update={"model": model})
