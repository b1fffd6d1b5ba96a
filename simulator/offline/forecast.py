"""Simulates set-point steps under several tunings, on one time axis, for the preview of a retune."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.config import Loop, Plant, Tuning
from loopwright.simulator.offline.closed_loop import ClosedLoop, SimulationSetup
from loopwright.simulator.offline.steps import Step
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.process.timescales import coarsest_step, plant_times

MAX_SCANS = 20_000  # for each step and tuning; fewer for a large plant

_MIN_ROWS = 60
_HORIZONS = 12  # times the plant's longest response time that the scans should be able to cover
_INVISIBLE, _NEGLIGIBLE = 0.01, 0.001  # of the step: too small to see, and too small to add to an integral
_TAIL = 8  # a slow tail is followed for up to this many times the visible part
_DYNAMICS = {"filter", "deadband", "rate", "setpoint_rate"}  # these hold at any operating point


@dataclass(frozen=True)
class Response:
    """Deviations from rest: a row for each instant, and a column for each loop in the tuning's order."""

    pv: Array
    output: Array


@dataclass(frozen=True)
class Forecast:
    """`responses` are by step, then by tuning. `period` is the scan period simulated, in seconds.

    After the first `shown` instants no change is visible, though a slow tail may still add to the IAE.
    """

    time: Array
    period: float
    settled: bool
    shown: int
    responses: list[list[Response]]


def forecast(
    plant: Plant, tunings: Sequence[Tuning], steps: Sequence[Step], period: float, loops: Mapping[str, Loop]
) -> Forecast:
    """Run the service's control law until every response is at rest. The tunings share one pairing.

    Limits are left out, since they depend on where the process stands. A period that would take too many
    scans is lengthened, but only while its hold costs the fastest loop under half a degree of phase.
    """
    shortest, longest = plant_times(plant)
    longest = max(longest, period)
    paths = sum(map(len, plant.model.values()))
    most_scans = MAX_SCANS * 1000 // (1000 + paths)
    harmless = min(coarsest_step(plant, tuning) for tuning in tunings) / 4
    period = max(period, min(_HORIZONS * longest / most_scans, harmless))
    wanted = np.ceil(5 * period / max(shortest, 1e-9))
    affordable = most_scans * period / (_HORIZONS * longest)
    substeps = int(np.clip(min(wanted, affordable), 1, 5))  # to follow the outputs between two scans

    free = {name: signal.model_copy(update={"range": None}) for name, signal in plant.inputs.items()}
    plant = plant.model_copy(update={"inputs": free})
    loops = {name: Loop.parse(loop.model_dump(include=_DYNAMICS)) for name, loop in loops.items()}
    runs = [
        [
            _Run(SimulationSetup(plant, tuning, [step], np.inf, loops, 0.0), period, substeps)
            for tuning in tunings
        ]
        for step in steps
    ]
    every = [run for row in runs for run in row]
    slowest = int(longest / period * substeps) + 1
    shown, settled = _run_until_settled(every, _INVISIBLE, slowest, most_scans)
    rows, _ = _run_until_settled(every, _NEGLIGIBLE, shown, min(most_scans, _TAIL * shown))
    time = np.arange(rows) * period / substeps
    return Forecast(time, period, settled, shown, [[run.response for run in row] for row in runs])


def _run_until_settled(runs: "Sequence[_Run]", tolerance: float, fewest: int, most: int) -> tuple[int, bool]:
    """Extend the runs until all have settled. Return their number of rows, and whether they settled."""
    rows = len(runs[0].response.pv)
    while not (settled := rows >= fewest and all(run.settled(tolerance) for run in runs)) and rows < most:
        more = min(max(rows // 4, fewest - rows, _MIN_ROWS), most - rows)
        for run in runs:
            run.extend(more)
        rows += more
    return rows, settled


class _Run:
    def __init__(self, setup: SimulationSetup, period: float, substeps: int) -> None:
        plant, tuning, (step,) = setup.plant, setup.tuning, setup.steps
        self._loop = ClosedLoop(setup, period, substeps)
        names = list(tuning.pairing)
        self._pvs = [list(plant.outputs).index(name) for name in names]
        # An outer loop's output is the set point of its inner loop; those follow the inputs in `extend`.
        moved = [*plant.inputs, *names]
        self._mvs = [moved.index(mv) for mv in tuning.pairing.values()]
        signals = plant.inputs | plant.outputs
        self._rest = [[signals[name].nominal for name in each] for each in (names, tuning.pairing.values())]
        self._stepped, self._size = names.index(step.signal), step.size
        self._integrates = bool(tuning.terms[self._stepped].ki)
        self._deadband = setup.loops.get(step.signal, Loop()).deadband
        self.response = Response(np.empty((0, len(names))), np.empty((0, len(names))))

    def extend(self, count: int) -> None:
        rows = self._loop.run(count)
        pv = rows.outputs[:, self._pvs] - self._rest[0]
        output = np.hstack([rows.inputs, rows.setpoints])[:, self._mvs] - self._rest[1]
        self.response = Response(np.vstack([self.response.pv, pv]), np.vstack([self.response.output, output]))

    def settled(self, tolerance: float) -> bool:
        """Over the last third, the stepped pv is at its set point, and each pv has all but stopped."""
        pv = self.response.pv
        tail, band = pv[-len(pv) // 3 :], tolerance * abs(self._size)
        stepped = tail[:, self._stepped]
        off = np.abs(stepped - self._size).max() - self._deadband if self._integrates else np.ptp(stepped)
        calm = np.ptp(tail, axis=0) <= np.maximum(10 * tolerance * np.ptp(pv, axis=0), 1e-6 * band)
        return bool(off <= 2 * band and calm.all())
