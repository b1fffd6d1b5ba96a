"""An adaptive frequency sweep that follows the phase of the return difference M = I + CG.

A step from ω₁ to ω₂ is accepted when two things hold:

- E = M(ω₁)⁻¹ M(ω₂) − I has small eigenvalues. M is then regular along the chord, and det M turns by
  Σ arg(1 + λ). Watching det M alone would miss the whole turn that two similar loops make together.
- No dead time can bend M far from that chord, by a bound on each element's rotation. So a long delay
  is followed turn by turn where its element matters, and only there.

The first grid already brackets every resonance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopwright.design.linear.feedback import CONTOUR, Feedback
from loopwright.design.linear.frequencies import log_grid, subdivided
from loopwright.design.linear.matrices import (
    Mask,
    Real,
    batches,
    identity,
    inverse,
    log_determinant,
    product,
    radius_below,
)
from loopwright.design.linear.response import LEAST_DAMPING

_SPLIT = 4
_LARGEST_STEP = 0.4


@dataclass(frozen=True)
class SweepPass:
    """One round of refinement."""

    omega: Real  # the frequencies visited
    turn: float  # the change of arg det M over the steps that were accepted
    unresolved: int  # the number of steps left to split


def first_grid(loops: Feedback, low: float, high: float) -> Real:
    """Return frequencies close enough together to resolve everything but the dead times."""
    grid = log_grid(low, high, max(12, 4 * len(loops.plant.lags)))
    poles = loops.plant.poles
    resonances = poles[poles.imag > 3 * np.abs(poles.real)]
    if not resonances.size:
        return grid
    centres = resonances.imag
    if loops.period:  # a resonance beyond the Nyquist frequency is seen at its alias
        centres = np.abs(np.angle(np.exp(1j * centres * loops.period))) / loops.period
    widths = np.maximum(np.abs(resonances.real + LEAST_DAMPING * centres), 1e-3 * LEAST_DAMPING * centres)
    offsets = widths[:, None] * 1.5 ** np.arange(-4, 52)
    near = offsets < 0.5 * resonances.imag[:, None]
    extra = np.concatenate([(centres[:, None] + side * offsets)[near] for side in (-1, 1)])
    return np.union1d(grid, extra[(extra > low) & (extra < high)])


def sweep(loops: Feedback, grid: Real, bend: float = 0.25) -> Iterator[SweepPass]:
    """Split the steps of `grid` until all are accepted, and yield each pass. The caller may stop early."""
    places = np.arange(0, len(grid) - 1, _SPLIT)[:, None] + np.arange(_SPLIT + 1)
    rows = grid[np.minimum(places, len(grid) - 1)]
    while len(rows):
        examined = [_phase_changes(loops, batch, bend) for batch in batches(rows, len(loops))]
        turns, smooth = (np.concatenate(parts) for parts in zip(*examined, strict=True))
        low, high = rows[:, :-1][~smooth], rows[:, 1:][~smooth]
        yield SweepPass(rows.ravel(), float(turns[smooth].sum()), len(low))
        rows = subdivided(low, high, _SPLIT)


def _phase_changes(loops: Feedback, omega: Real, bend: float) -> tuple[Real, Mask]:
    """For each step along each row of `omega`: how far det M turns, and whether that can be trusted."""
    controller, plant = loops(CONTOUR * omega)
    difference = identity(len(loops)) + product(controller, plant)
    inverted = inverse(difference)
    ratio = product(inverted[:, :-1], difference[:, 1:])
    step = ratio - identity(len(loops))
    square = product(step, step)
    fourth = product(square, square)
    smooth = radius_below(np.abs(fourth), _LARGEST_STEP**4)
    width = (omega[:, 1:] - omega[:, :-1])[..., None, None]

    def bent(delay: Real) -> Real:
        angle = width * delay
        return np.asarray(np.minimum(2, angle * (angle / 8 + width / omega[:, 1:, None, None] / 2)))

    def larger_end(values: Real) -> Real:
        return np.maximum(values[:, :-1], values[:, 1:])

    controller_delay, plant_delay = loops.delays
    size = larger_end(np.abs(plant))
    departure = larger_end(np.abs(product(inverted, controller))) @ (size * bent(plant_delay))
    if controller_delay.any():
        shift = larger_end(np.abs(controller)) * bent(controller_delay)
        departure += larger_end(np.abs(inverted)) @ shift @ size
    smooth &= radius_below(departure, bend)

    turn = np.asarray(log_determinant(ratio).imag, float)
    if len(loops) * np.arcsin(_LARGEST_STEP) < np.pi:  # so few eigenvalues cannot make half a circle
        return turn, smooth
    # The determinant gives the turn but for whole circles; the series for tr log(I + E) supplies those.
    series = np.linalg.trace(step - square / 2 - fourth / 4) + (square * step.mT).sum(axis=(-2, -1)) / 3
    return turn + 2 * np.pi * np.round((series.imag - turn) / (2 * np.pi)), smooth
