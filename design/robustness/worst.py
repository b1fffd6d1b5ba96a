"""The worst that stated errors in the model can do to a tuning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from loopwright.config import InputError, Plant, Transfer, Tuning
from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Real
from loopwright.design.peaks import sensitivity_peak
from loopwright.design.robustness.corners import harmful_corners, with_errors
from loopwright.design.robustness.nominal import stable_loops
from loopwright.design.stability import instability
from loopwright.design.verification import scales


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
