"""The soft plant's model: the process, its PLCs and their faults. It has no servers and no clock."""

import heapq
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from math import inf

import numpy as np

from loopwright.config import Plant, Site
from loopwright.config.scenario import FAULTS, Event
from loopwright.simulator.process.continuous import Process, nominals
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.softplant.actuators import Actuators
from loopwright.simulator.softplant.faults import Fault, Faults
from loopwright.simulator.softplant.plc.program import Plc
from loopwright.simulator.softplant.recorder import TruthRecorder, Write
from loopwright.simulator.softplant.tag_roles import TagRoles

_MAX_ROWS_AT_ONCE = 200  # so that catching up after a stall does not cause the next
_SHORTEST_STEP = 0.002  # real seconds, for a valve on the move


class SoftPlant:
    """Call `advance` with the simulated time, and then read or write. Tags are raw, as in a device."""

    def __init__(
        self,
        plant: Plant,
        site: Site,
        *,
        speed: float = 1.0,
        permit: bool = True,
        seed: int = 0,
        record: bool = False,
    ) -> None:
        self.site, self.speed = site, speed
        self.roles = TagRoles(plant, site)
        self.faults = Faults(list(plant.inputs), seed)
        # The PLC does the saturating, so that a changed gain can reach beyond an input's range.
        unlimited = {name: signal.model_copy(update={"range": None}) for name, signal in plant.inputs.items()}
        self._process = Process(plant.model_copy(update={"inputs": unlimited}))
        self.plc = Plc(self.roles, self.faults, permit, default_timeout=max(10 * site.period, 2 * speed))
        self._actuators = Actuators(self.roles, self.faults)
        self.recorder = TruthRecorder(max(site.period / 20, speed / 200)) if record else None

        self._seed = seed
        self._noise = np.array([each.noise for each in (plant.outputs | plant.disturbances).values()])
        self._nominal_inputs = nominals(plant.inputs.values())
        self._disturbance = {name: n for n, name in enumerate(plant.disturbances)}
        self._outputs, self._stems = nominals(plant.outputs.values()), self._nominal_inputs
        self._disturbances = nominals(plant.disturbances.values())
        self._event_queue: list[tuple[float, int, Callable[[], None]]] = []
        self._sequence = itertools.count()
        self._readings: Array | None = None
        self._held = np.array([])
        self._spikes_read: list[Fault] = []
        self._last_row = -inf
        self._scan_plcs()

    @property
    def time(self) -> float:
        return self._process.time

    def advance(self, time: float) -> None:
        """Move on to `time`, stopping exactly at each event and each watchdog's deadline."""
        shortest = (time - self.time) / _MAX_ROWS_AT_ONCE
        interval = max(self.recorder.interval, shortest) if self.recorder else inf
        while self._spikes_read and time > self.time:
            self.faults.end(self._spikes_read.pop())
        while True:
            due = min(self._event_queue[0][0] if self._event_queue else inf, self.plc.deadline)
            next_row = self._last_row + interval if self.recorder else inf
            step = max(self._actuators.longest_step, shortest, _SHORTEST_STEP * self.speed)
            stop = max(min(time, due, next_row, self.time + step), self.time)
            if stop > self.time:
                self._run(stop, moving=step < inf)
            if due <= stop:
                while self._event_queue and self._event_queue[0][0] <= stop:
                    heapq.heappop(self._event_queue)[2]()
                self._scan_plcs()
            elif next_row <= stop:
                self.record()
            elif stop >= time:
                return

    def read(self, tag: str) -> float:
        """Return a tag's raw value for a client. A spike ends once a client has read it."""
        self._spikes_read += [fault for name, fault in self.faults.of("spike") if name == tag]
        return float(self._read_all()[self.plc.index[tag]])

    def inspect(self, tag: str) -> float:
        """Return what a client would read, in engineering units, without ending a spike."""
        return float(self.plc.scaling.to_engineering(self._read_all())[self.plc.index[tag]])

    def is_bad(self, tag: str) -> bool:
        """Whether a sensor has failed, with no status tag to say so. Each protocol shows that its own way."""
        return not self.site.tags[tag].status and any(name == tag for name, _ in self.faults.of("bad"))

    def write(self, values: Mapping[str, float]) -> None:
        """Apply one write request from a client, at once."""
        places = [self.plc.index[tag] for tag in values]
        self.plc.memory[places] = list(values.values())
        written = self.plc.scaling.to_engineering(self.plc.memory)[places].tolist()
        for tag, value in zip(values, written, strict=True):
            self._take(tag, value)
        if self.recorder:
            self.recorder.add_writes(Write(self.time, *each) for each in zip(values, written, strict=True))
        self._scan_plcs()

    def schedule(self, event: Event) -> None:
        """Do an event at its time, or now if that has passed."""
        self._later(event.at, partial(self._do, event))
        self.advance(self.time)

    def record(self) -> None:
        if self.recorder:
            self.recorder.add_row(np.concatenate([[self.time], self._outputs, self._held]))
            self._last_row = self.time

    def _later(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._event_queue, (time, next(self._sequence), action))

    def _do(self, event: Event) -> None:
        subject, value = event.subject, event.value or 0.0
        if event.do in FAULTS:
            readings = self._read_all()  # also leaves a halted PLC with this instant's values
            fault = Fault(event, self.time, readings[self.plc.index[subject]] if event.tag else 0.0)
            self.faults.begin(fault)
            if event.lasting:
                self._later(self.time + event.lasting, partial(self.faults.end, fault))
        match event.do:
            case "disturb":
                self._take(subject, value)
            case "write":
                place = self.plc.index[subject]
                self.plc.memory[place] = self.plc.scaling.to_raw(value)[place]
                self._take(subject, value)
            case "move":
                self.plc.move(subject, value)
                self._actuators.place(list(self.roles.plant.inputs).index(subject), value)
            case "override":
                self.plc.hold_duty(subject, self.time)
            case "permit" | "forbid":
                self.plc.permit(subject, event.do == "permit")
            case "restart":
                self.plc.boot(subject)
            case "disconnect":
                self.faults.disconnects[subject] += 1
            case "repair":
                self.faults.clear()
        self._readings = None

    def _take(self, name: str, value: float) -> None:
        self.plc.offer(name, value, self.time)
        if name in self._disturbance and abs(value) <= 1e30:
            self._disturbances[self._disturbance[name]] = value

    def _scan_plcs(self) -> None:
        """Let the PLCs scan, and pass their outputs through the valves to the process."""
        self.plc.scan(self.time)
        self._actuators.aim(self.plc.outputs)
        self._settle_stems()

    def _run(self, until: float, *, moving: bool) -> None:
        if moving:
            self._hold(self.faults.stems(self._actuators.advance(until - self.time), self._stems))
        self._outputs, self._readings = self._process.advance(until), None
        if moving:
            self._settle_stems()

    def _hold(self, stems: Array) -> None:
        self._process.hold(self.faults.effects(stems, self._nominal_inputs), self._disturbances)

    def _settle_stems(self) -> None:
        self._stems = self.faults.stems(self._actuators.positions, self._stems)
        self._hold(self._stems)
        self._readings = None
        active = [watchdog.active for watchdog in self.plc.watchdogs.values()]
        held = np.concatenate([self._stems, self._disturbances, active])
        if not np.array_equal(held, self._held):
            self._held = held
            self.record()

    def _read_all(self) -> Array:
        if self._readings is None:
            measurements = np.concatenate([self._outputs, self._disturbances]) + self._noise_now()
            self.plc.refresh(measurements, self._actuators.positions, self.time)
            self._readings = self._through_faulty_sensors(self.plc.memory.copy())
        return self._readings

    def _noise_now(self) -> Array:
        """A function of the seed and the time, so that it does not depend on who else is reading."""
        if not self._noise.any():
            return self._noise
        draws = np.random.default_rng([self._seed, int(self.time / self.site.period * 4)])
        return draws.normal(0.0, self._noise)

    def _through_faulty_sensors(self, readings: Array) -> Array:
        index, scaling = self.plc.index, self.plc.scaling
        for name, fault in self.faults.of("drift", "offset"):
            error = (fault.event.value or 0.0) + (fault.event.rate or 0.0) * (self.time - fault.since)
            readings[index[name]] = scaling.to_raw(scaling.to_engineering(readings) + error)[index[name]]
        for name, fault in self.faults.of("freeze"):
            readings[index[name]] = fault.reading
        for name, fault in self.faults.of("spike"):
            readings[index[name]] = scaling.to_raw(fault.event.value or 0.0)[index[name]]
        for name, fault in self.faults.of("sentinel"):
            readings[index[name]] = fault.event.value
        for name, _ in self.faults.of("bad"):
            tag = self.site.tags[name]
            if tag.status:
                readings[index[tag.status]] = not tag.status_good
        return readings
