"""Checks whether a simulated loop settles or diverges, by running on past the end of the simulation."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopwright.config import Loop
from loopwright.simulator.offline.closed_loop import ClosedLoop, SimulatedRows, SimulationSetup
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.process.timescales import plant_times

_WINDOW = 250  # scans: a few cycles of the fastest loop
_MAX_WINDOWS = 64
_RUNAWAY = 1e9  # times the largest step, in units of scale
_SMALL = 0.01  # of the largest error
_STEADY = 1e-6


@dataclass(frozen=True)
class DivergenceCheck:
    """`divergence` says how a loop fails to settle; `unreachable` says why a pv settles off its set point.

    If the loop is too slow to tell, `settled` is false and there is no divergence.
    """

    divergence: str | None = None
    unreachable: dict[str, str] = field(default_factory=dict)
    settled: bool = False


def check_divergence(setup: SimulationSetup, period: float) -> DivergenceCheck:
    """Run without noise until the errors have died out, are steady, or clearly do not decay."""
    plant, names = setup.plant, list(setup.tuning.pairing)
    loop = ClosedLoop(setup, period)
    pvs = [list(plant.outputs).index(name) for name in names]
    scale = np.array([plant.outputs[name].effective_scale for name in names])
    deadband = np.array([setup.loops.get(name, Loop()).deadband for name in names])
    last_step = max((step.at for step in setup.steps), default=0.0)
    answered = last_step + setup.delay + plant_times(plant)[1]  # by then every output has responded
    ceiling = _RUNAWAY * max([1.0, *(abs(step.size) for step in setup.steps)])

    windows_before = int(last_step / period / _WINDOW) + 1
    errors: list[Array] = []
    for window in range(windows_before + _MAX_WINDOWS):
        rows = loop.run(_WINDOW)
        error = rows.setpoints - rows.outputs[:, pvs]
        error = (error - error.clip(-deadband, deadband)) / scale
        if not (np.abs(error) < ceiling).all():
            worst = names[np.abs(np.nan_to_num(error, nan=np.inf)).max(axis=0).argmax()]
            return DivergenceCheck(f'"{worst}" grows without bound')
        errors.append(np.array([error.min(axis=0), error.max(axis=0)]))
        if window < windows_before + 1 or window * _WINDOW * period < answered:
            continue
        # The stretches that are compared grow with the run, so that a slow swing fits into them.
        stretch = max((window - windows_before) // 3, 1)
        largest = np.abs(errors).max()
        peak, swing = _peak_and_swing(errors[-stretch:])
        earlier_peak, earlier_swing = _peak_and_swing(errors[-2 * stretch : -stretch])
        if peak.max() <= _SMALL * largest and swing.max() <= earlier_swing.max():
            return DivergenceCheck(settled=True)
        off = peak > _SMALL * largest
        if swing.max() <= _STEADY * largest:
            return DivergenceCheck(unreachable=_unreachable(setup, loop, rows, off), settled=True)
        if window == windows_before + _MAX_WINDOWS - 1:
            undamped = (swing > 0.98 * earlier_swing) & (peak > 0.98 * earlier_peak)
            if (lasting := undamped & (swing > _SMALL * largest)).any():
                return DivergenceCheck(f'"{names[np.argmax(swing * lasting)]}" keeps oscillating or drifting')
            stuck = off & loop.controller.saturated & (swing < _SMALL * peak)
            return DivergenceCheck(unreachable=_unreachable(setup, loop, rows, stuck))
    return DivergenceCheck()


def _peak_and_swing(errors: list[Array]) -> tuple[Array, Array]:
    return np.abs(errors).max(axis=(0, 1)), np.ptp(errors, axis=(0, 1))


def _unreachable(
    setup: SimulationSetup, loop: ClosedLoop, rows: SimulatedRows, off: NDArray[np.bool_]
) -> dict[str, str]:
    """Explain each offset. One is expected, and not reported, in an unsaturated loop with no integral."""
    plant, reasons = setup.plant, {}
    for n, term in enumerate(setup.tuning.terms[: len(off)]):
        saturated = loop.controller.saturated[n]
        if off[n] and (saturated or term.ki):
            rest = rows.outputs[-1, list(plant.outputs).index(term.pv)]
            cause = f'"{term.mv}" is at its limit' if saturated else f'moving "{term.mv}" does not help'
            reasons[term.pv] = (
                f'"{term.pv}" cannot reach its set point of {rows.setpoints[-1, n]:.6g}: it ends at '
                f"{rest:.6g}, and {cause}. Its IAE, ISE and ITAE grow for as long as the simulation lasts"
            )
    return reasons
