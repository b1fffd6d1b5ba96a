"""Steps the service's controller and a sampled plant together, as a closed loop."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopwright.config import InputError, Loop, Plant, Tuning
from loopwright.runtime.control import Command, Controller, Measurements
from loopwright.simulator.offline.steps import Step
from loopwright.simulator.process.continuous import nominals, ranges
from loopwright.simulator.process.sampled import SampledPlant, whole_steps
from loopwright.simulator.process.state_space import Array

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class SimulationSetup:
    """What is simulated, whatever the time step. `delay` is the seconds from a scan's read to its write."""

    plant: Plant
    tuning: Tuning
    steps: Sequence[Step]
    until: float
    loops: Mapping[str, Loop]
    delay: float


class SimulatedRows(NamedTuple):
    """A row for each time step: the outputs at its start, and the values that were held during it."""

    outputs: Array
    setpoints: Array
    inputs: Array


class ClosedLoop:
    """At rest until time 0. The controller scans every `period`, which the plant takes in `substeps`."""

    def __init__(
        self, setup: SimulationSetup, period: float, substeps: int = 1, noise_seed: int | None = None
    ) -> None:
        plant, tuning = setup.plant, setup.tuning
        self.period, self.step = period, period / substeps
        self._substeps, self._count = substeps, 0
        self._names = list(tuning.pairing)
        self._pvs = np.array([list(plant.outputs).index(name) for name in self._names])
        self._nominal_outputs = nominals(plant.outputs.values())
        self._nominal_inputs = nominals(plant.inputs.values())
        self._low, self._high = ranges(plant.inputs.values())
        # A cascade's outer loop writes nothing, so input 0 is a placeholder for its mv.
        inputs = list(plant.inputs)
        self._mvs = np.array([0 if each.cascade else inputs.index(each.mv) for each in tuning.loops])
        self._writers = np.flatnonzero([not each.cascade for each in tuning.loops])
        self._outputs, self._inputs = self._nominal_outputs.copy(), self._nominal_inputs.copy()

        self._measured_names = [entry.disturbance for entry in tuning.feedforward]
        measured = [plant.disturbances[name] for name in self._measured_names]
        self._disturbances = nominals(measured)
        sensors = [plant.outputs[name] for name in self._names] + measured
        self._noise = np.array([each.noise for each in sensors])
        self._random = None if noise_seed is None else np.random.default_rng(noise_seed)

        # A step between two instants of the grid is a source of its own, with the difference as dead time.
        in_order = sorted(setup.steps, key=lambda step: step.at)
        upsets = [step for step in in_order if step.signal not in plant.outputs]
        starts, offsets = whole_steps(np.array([step.at for step in upsets]), self.step)
        sources = [(name, setup.delay) for name in plant.inputs]
        sources += [(step.signal, float(offset)) for step, offset in zip(upsets, offsets, strict=True)]
        self._plant = SampledPlant(plant, self.step, sources, 2 * MAX_STEPS)
        self._sources = np.zeros(len(sources))
        self._upsets = deque(
            (int(start), column, step.size)
            for column, (start, step) in enumerate(zip(starts, upsets, strict=True), len(plant.inputs))
        )
        self._pending = deque(in_order)

        self.controller = Controller(tuning, _at_rest(setup), period)
        at_rest = Measurements(self._outputs[self._pvs], self._inputs[self._mvs], self._disturbances.copy())
        self.controller.step(at_rest, period)

    def run(self, count: int) -> SimulatedRows:
        """Take `count` more time steps."""
        widths = map(len, (self._outputs, self._pvs, self._inputs))
        rows = SimulatedRows(*(np.empty((count, width)) for width in widths))
        with np.errstate(over="ignore", invalid="ignore"):  # the caller detects a loop that diverges
            for row in range(count):
                if self._count % self._substeps == 0:
                    self._scan()
                while self._upsets and self._upsets[0][0] <= self._count:
                    _, column, size = self._upsets.popleft()
                    self._sources[column] = size
                rows.outputs[row], rows.inputs[row] = self._outputs, self._inputs
                rows.setpoints[row] = self.controller.setpoints
                self._outputs = self._nominal_outputs + self._plant.step(self._sources)
                self._count += 1
        return rows

    def _scan(self) -> None:
        while self._pending and self._pending[0].at <= (self._count + 1e-9) * self.step:
            self._apply_step(self._pending.popleft())
        pv, disturbances = self._outputs[self._pvs], self._disturbances
        if self._random:
            noise = self._noise * self._random.standard_normal(len(self._noise))
            pv, disturbances = pv + noise[: len(pv)], disturbances + noise[len(pv) :]
        outputs = self.controller.step(Measurements(pv, self._inputs[self._mvs], disturbances), self.period)
        written = self._writers[~np.isnan(outputs[self._writers])]
        self._inputs[self._mvs[written]] = outputs[written]
        self._inputs = np.minimum(np.maximum(self._inputs, self._low), self._high)
        self._sources[: len(self._inputs)] = self._inputs - self._nominal_inputs

    def _apply_step(self, step: Step) -> None:
        change = [step.size * (step.signal == each) for each in self._measured_names]
        self._disturbances = self._disturbances + change
        if step.signal in self._names:
            setpoint = self.controller.setpoints[self._names.index(step.signal)] + step.size
            try:
                self.controller.apply(step.signal, Command(setpoint=float(setpoint)))
            except InputError as error:
                raise InputError(f'the step of "{step.signal}" is refused: {error}') from None


def _at_rest(setup: SimulationSetup) -> dict[str, Loop]:
    """Return the settings for every loop in auto at its nominal pv. Limits default to the input's range."""
    plant, loops = setup.plant, {}
    for gains in setup.tuning.loops:
        loop = setup.loops.get(gains.pv, Loop())
        limits = loop.limits or (None if gains.cascade else plant.inputs[gains.mv].range)
        at_rest = {"start": "auto", "setpoint": plant.outputs[gains.pv].nominal, "limits": limits}
        loops[gains.pv] = loop.model_copy(update=at_rest)
    return loops
