"""The scan of one unit: read, control, write, on absolute deadlines."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters import open_device
from loopwright.config import Refusal, Unit, format_duration, load_unit
from loopwright.config.steptest import StepPlan
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control import Controller, Mode
from loopwright.runtime.control.alarms import KINDS, LoopAlarms
from loopwright.runtime.control.arrays import Values
from loopwright.runtime.design_services import DesignServices
from loopwright.runtime.scan.devices import DeviceSet, OpenDevice
from loopwright.runtime.scan.hmi_tags import ApplyCommand, HmiTags
from loopwright.runtime.scan.loop_messages import alarm_text, mode_reason
from loopwright.runtime.scan.signal_map import SignalMap
from loopwright.runtime.scan.steptest import StepTest
from loopwright.runtime.scan.timing import Clock, ScanStatistics, next_deadline
from loopwright.runtime.state.write_authority import WriteAuthority

_ALARM_KINDS = {*KINDS, "device", "write", "setpoint_tag"}


@dataclass(frozen=True)
class RunOptions:
    """How the units of a service run. In `shadow` they compute everything and write nothing."""

    shadow: bool = False
    clock: Clock = field(default_factory=Clock)
    open_device: OpenDevice = open_device
    instance: str | None = None  # this instance's name among those that share a unit
    load_unit: Callable[[Path], Unit] = load_unit
    design_services: DesignServices = field(default_factory=DesignServices)


class Scanner:
    """Runs the scans. Commands reach `controller` between two steps, as both run on the one event loop."""

    def __init__(
        self,
        unit: Unit,
        options: RunOptions,
        alarms: AlarmBoard,
        statistics: ScanStatistics,
        authority: WriteAuthority,
        apply_command: ApplyCommand,
        after_scan: Callable[["Scanner"], None],
        resumed: Collection[str] = (),
        inhibits_ready: Callable[[], bool] = lambda: False,
    ) -> None:
        """`resumed` are the loops that resume a saved mode."""
        site, slack = unit.site, options.clock.slack
        self.unit = unit
        spans = {mv: ends[1] - ends[0] for mv in unit.drivers if (ends := site.tags[mv].range)}
        self.controller = Controller(unit.tuning, unit.loops, site.period, slack=slack, mv_spans=spans)
        self.devices = DeviceSet(site, options.clock, alarms, options.open_device)
        self.signal_map = SignalMap(unit, self.devices, {} if options.shadow else site.watchdogs, slack)
        self.watchdogs = self.signal_map.watchdogs
        self.hmi_tags = HmiTags(unit, self.devices.image, alarms, resumed)
        self.shadow, self._clock = options.shadow, options.clock
        has_echo = any(each.echo for each in site.handshake)
        self._loop_alarms = LoopAlarms(self.controller.settings, testing_echo=has_echo)
        self._alarms, self._statistics, self._apply_command, self._after_scan = (
            alarms,
            statistics,
            apply_command,
            after_scan,
        )
        self._inhibits_ready = inhibits_ready
        self._known_resolution = self.devices.resolution
        self._unconfirmed = np.full(len(unit.loops), not self.shadow)
        self._completed_at: float | None = None
        self.steptest: StepTest | None = None  # the one that runs, or ran last
        self.authority, self._term, self._term_began = authority, authority.term, -inf
        self.stopped = self._leaving = False
        self._scanning: asyncio.Task[None] | None = None
        self._waiting: list[asyncio.Future[None]] = []

    async def scan(self, elapsed: float) -> None:
        # A new term of ownership starts with one scan on standby, so that it uses only fresh readings.
        if self._term is None and self.authority.term is not None:
            self._term_began = asyncio.get_running_loop().time()
        self._term = self.authority.term if self._term in (None, self.authority.term) else None
        await self.devices.read(since=self._term_began)
        outputs = self._control(elapsed)
        if self.standing_by:
            self.signal_map.stand_by()
            self._unconfirmed.fill(not self.shadow)
        elif not self.shadow:
            await self.devices.write(self.signal_map.writes(outputs, self.controller), self._lease_end)
            self._unconfirmed = self.signal_map.unconfirmed(self.controller)
            if self._unconfirmed.any():  # a loop that is put in auto has one scan to confirm a write
                modes = self.controller.modes
                self._unconfirmed &= modes.are(Mode.AUTO) | modes.are(Mode.WAITING)

    async def run(self, timeout: float) -> None:
        """Scan until `stop`, after waiting up to `timeout` seconds for the devices to connect."""
        async with asyncio.TaskGroup() as tasks:
            connections = [tasks.create_task(each.maintain()) for each in self.devices.connections.values()]
            if not self.stopped:
                self._scanning = tasks.create_task(self._scan_forever(timeout))
                await asyncio.wait([self._scanning])
            if (self._leaving or self.signal_map.output_stage) and not (self.shadow or self.standing_by):
                last = self.signal_map.shutdown_writes() if self._leaving else self.signal_map.contacts_off()
                await self.devices.write_last(last, self._lease_end)
            for connection in connections:
                connection.cancel()
        if not self._leaving:
            self._alarms.clear(_ALARM_KINDS)  # the next scanner raises those that still hold

    def stop(self, *, leaving: bool) -> None:
        """End the scans. The PLC is told if the service is `leaving`, but not if a new scanner follows."""
        self.stopped, self._leaving = True, leaving
        if self._scanning:
            self._scanning.cancel()

    def can_reconfigure(self, unit: Unit) -> bool:
        """Whether `reconfigure` can switch to `unit`. If not, a new scanner is needed."""
        return _structure(unit) == _structure(self.unit)

    def reconfigure(self, unit: Unit) -> None:
        """Take new gains and loop settings between two scans, with no bump and no reconnection."""
        self.controller.retune(unit.tuning, unit.loops)
        self.signal_map.configure(unit)
        self.hmi_tags.recheck_setpoints()
        self._loop_alarms.configure(self.controller.settings)
        self.unit = unit

    def carry_over(self, other: "Scanner") -> None:
        """After a reload that needed a new scanner, each valve that is wired as before carries on."""
        self.signal_map.output_stage.carry_over(other.signal_map.output_stage)
        valves, before = _valves(self.unit), _valves(other.unit)
        self.controller.carry_over(other.controller, [pv for pv in valves if valves[pv] == before.get(pv)])

    async def write_output(self, loop: str, value: float) -> str | None:
        """Send an operator's output without waiting for a scan. Returns why it did not arrive."""
        gains = self.unit.tuning.loops[self.controller.settings.position[loop]]
        if self.shadow or gains.cascade or self.unit.loops[loop].rate:
            return None  # the scans take it there
        if self.standing_by:
            failure: str | None = "this instance's lease has expired"
        else:
            values = self.signal_map.one_write(gains.mv, value)
            failure = await self.devices.write_now(gains.mv, values, self._lease_end)
        if failure:
            self.controller.withdraw_output(loop)
            self.signal_map.withdraw(gains.mv)
        return failure

    def plan_steptest(self, plan: StepPlan) -> StepTest:
        """Return a step test that is ready to start, or raise InputError or Refusal."""
        self.authority.check()
        if self.shadow:
            raise Refusal("a step test cannot run in shadow mode, which writes nothing")
        if self.testing:
            raise Refusal("a step test is already running")
        return StepTest(plan, self.unit, self.controller, self.devices.image, self._clock)

    @property
    def modes(self) -> NDArray[np.int8]:
        """Each loop's Mode as it is shown. A loop is in auto only while its outputs are known to arrive."""
        modes = self.controller.modes
        return np.where(self._unconfirmed & modes.are(Mode.AUTO), np.int8(Mode.WAITING), modes.actual)

    def mode_reason(self, n: int) -> str:
        """Return why loop `n`, which is shown neither in auto nor in manual, is not controlling."""
        if self.standing_by:
            return self.authority.why_idle or "the unit is changing owner"
        return mode_reason(n, self.unit, self.controller, self.signal_map)

    @property
    def standing_by(self) -> bool:
        """Whether another instance has the outputs, or may have."""
        return self._term is None or self._term != self.authority.term

    @property
    def _lease_end(self) -> float:
        return self.authority.until(self._term)

    @property
    def testing(self) -> bool:
        return self.steptest is not None and self.steptest.running

    @property
    def healthy(self) -> bool:
        """Whether scans complete."""
        if self._completed_at is None:
            return False
        return self._clock.now() - self._completed_at < 3 * self.unit.site.period + 2 * self._clock.speed

    def next_scan(self) -> asyncio.Future[None]:
        """Return a future that is done once a scan that starts after this call is complete."""
        self._waiting.append(done := asyncio.get_running_loop().create_future())
        return done

    def _control(self, elapsed: float) -> Values:
        if self._known_resolution is not self.devices.resolution:  # a connection has shown the tags' types
            self._known_resolution = self.devices.resolution
            self.controller.set_resolution(self.signal_map.resolution)
        dt = min(elapsed, self.controller.longest_step)
        is_owner = not self.standing_by
        self.signal_map.read_handshakes(
            dt, self.authority, self.controller.modes, inhibited=self._inhibits_ready()
        )
        if is_owner:
            self.hmi_tags.read(self._apply_command)
        measurements = self.signal_map.measurements(self.controller, is_owner)
        test = self.steptest if self.testing else None
        if test:
            test.apply_moves()
        outputs = self.controller.step(measurements, elapsed)
        if test:
            test.record(outputs)
        self._raise_alarms(dt, is_owner)
        return outputs

    async def _scan_forever(self, timeout: float) -> None:
        clock, period = self._clock, self.unit.site.period
        await self.devices.wait_for_connections(timeout)
        deadline = clock.now()
        previous = deadline - period
        while True:
            started, waiting, self._waiting = clock.now(), self._waiting, []
            await self.scan(started - previous)
            previous, self._completed_at = started, clock.now()

            lateness = clock.real(started - deadline)
            deadline, missed = next_deadline(deadline, period, started, self._completed_at)
            duration = clock.real(self._completed_at - started)
            overruns = missed or not self.devices.kept_period
            self._statistics.record(lateness, duration, overruns, clock.real(period))
            self._after_scan(self)
            for done in waiting:
                if not done.cancelled():
                    done.set_result(None)
            await clock.sleep_until(deadline)

    def _raise_alarms(self, dt: float, is_owner: bool) -> None:
        for n, kind, active in self._loop_alarms.update(self.controller, dt, is_owner=is_owner):
            text = alarm_text(kind, n, self.unit, self.controller, self.signal_map) if active else None
            self._alarms.set(kind, self.controller.settings.names[n], text)
        site, text = self.unit.site, None
        if self._statistics.overrunning:
            text = (
                f"scans overrun their period of {format_duration(site.period)}: a device or this host is slow"
            )
        self._alarms.set("overrun", site.name, text)


def _valves(unit: Unit) -> dict[str, object]:
    """By loop: where its mv is, and how it is scaled."""
    mvs = {gains.pv: gains.mv for gains in unit.tuning.loops if not gains.cascade}
    return {pv: (unit.site.tags[mv], unit.site.places(mv)) for pv, mv in mvs.items()}


def _structure(unit: Unit) -> object:
    """The parts of a unit that cannot change without a new scanner."""
    site = unit.site
    tags = [(loop.readback, loop.setpoint_tag, loop.mode_tag) for loop in unit.loops.values()]
    sealed = [unit.sealed_outputs(device) for device, each in site.watchdogs.items() if each.epoch]
    pairing = list(unit.tuning.pairing.items())
    return site.period, site.devices, site.tags, site.handshake, pairing, tags, sealed
