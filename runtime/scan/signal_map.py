"""Which tag is which signal: turns a scan's tags into the controller's measurements, and its outputs into
writes.

The watchdog handshake's tags are read and written here too.
"""

from dataclasses import dataclass
from math import isfinite

import numpy as np
import structlog

from loopwright.config import Handshake, Unit
from loopwright.runtime.control import Controller, Measurements, Mode
from loopwright.runtime.control.arrays import Index, Mask, Values
from loopwright.runtime.control.handshake import FromPlc, Stage, Watchdog
from loopwright.runtime.control.modes import Modes
from loopwright.runtime.scan.devices import DeviceSet
from loopwright.runtime.scan.fenced_writes import EpochFrame, seal
from loopwright.runtime.scan.output_stage import OutputStage
from loopwright.runtime.scan.write_policy import WritePolicy
from loopwright.runtime.state.write_authority import WriteAuthority

# The heartbeat wraps here, so that it fits a PLC's INT, or the smaller type that its tag has.
_HEARTBEAT_MODULUS = {"bool": 2, "int8": 128, "uint8": 128}
_DEFAULT_MODULUS = 2**15
_WRITE_LAG = 2  # periods that a slow device may take to confirm a write


@dataclass(frozen=True)
class _DeviceHandshake:
    """A device behind a watchdog handshake, with the loops whose mvs it holds."""

    device: str
    watchdog: Watchdog
    tags: dict[str, int]
    loops: Index
    frame: EpochFrame | None


class SignalMap:
    """Tag positions by loop. With no `handshakes`, as in shadow, the PLC is taken to accept every output."""

    def __init__(
        self, unit: Unit, devices: DeviceSet, handshakes: dict[str, Handshake], slack: float
    ) -> None:
        self.devices, self._slack = devices, slack
        self._log = structlog.get_logger(unit=unit.site.name)
        index, loops = devices.image.index, list(unit.loops.values())
        mvs = [None if gains.cascade else gains.mv for gains in unit.tuning.loops]

        self.pv, self.mv = index(unit.loops), index(mvs)
        self.readback = index(loop.readback or mv for loop, mv in zip(loops, mvs, strict=True))
        self._own_readback = self.readback != self.mv
        self._any_own_readback = bool(self._own_readback.any())
        self._engaged = np.zeros(len(mvs), bool)  # in the last scan
        self._commands = np.full(len(mvs), np.nan)
        self.output_stage = OutputStage(unit, devices.image)
        self.configure(unit)

        mv_devices = [mv and unit.site.tags[mv].device for mv in mvs]
        self._handshakes: list[_DeviceHandshake] = []
        for device, config in handshakes.items():
            tags = {role: devices.image.position[tag] for role, tag in config.tags.items()}
            watchdog = Watchdog((config.echo_timeout or max(2.5 * unit.site.period, 0.5)) + slack)
            served, frame = np.flatnonzero([each == device for each in mv_devices]), None
            if config.epoch:
                header = np.array([tags["epoch"], tags["heartbeat"], tags["ready"]])
                frame = EpochFrame(header, index(unit.sealed_outputs(device)), tags["seal"])
            self._handshakes.append(_DeviceHandshake(device, watchdog, tags, served, frame))
        self.watchdogs = {handshake.device: handshake.watchdog for handshake in self._handshakes}

    def configure(self, unit: Unit) -> None:
        """Take the loop settings that may change while the devices stay connected."""
        index, loops = self.devices.image.index, list(unit.loops.values())
        self._policy = WritePolicy(unit, self.devices)
        self._use_uncertain = np.array([loop.use_uncertain for loop in loops])
        self._disturbances = index(entry.disturbance for entry in unit.tuning.feedforward)
        self._interlock = index(loop.interlock for loop in loops)
        self._track = index(loop.track_tag for loop in loops)
        self._track_output = np.array([loop.track_output for loop in loops], float)
        # An interlock with nothing to track leaves the valve to the PLC. The mv tag then tracks the readback.
        self._left_to_plc = self._own_readback & (self._track < 0) & np.isnan(self._track_output)
        self._any_interlock = any(loop.interlock for loop in loops)
        self._reporting = np.flatnonzero([bool(loop.controlling_tag) for loop in loops])
        self._controlling = index(loop.controlling_tag for loop in loops if loop.controlling_tag)

    @property
    def resolution(self) -> Values:
        """By loop: one count of its mv, and one of its readback."""
        count = self.devices.resolution
        return count[self.mv] + np.where(self._own_readback, count[self.readback], 0.0)

    def read_handshakes(
        self, dt: float, authority: WriteAuthority, modes: Modes, *, inhibited: bool = False
    ) -> None:
        """Advance the handshakes. A halted PLC's values turn bad, so this comes first."""
        self.output_stage.read(self.devices.refused)
        for handshake in self._handshakes:
            handshake.watchdog.inhibited = inhibited
            self._read_handshake(handshake, dt, authority, modes)

    def stand_by(self) -> None:
        """Call this in place of `writes` while another instance owns the outputs."""
        for connection in self.devices.connections.values():
            connection.forget_writes()
        for handshake in self._handshakes:
            handshake.watchdog.stand_by()
            if handshake.frame:
                handshake.frame.forget()

    def measurements(self, controller: Controller, is_owner: bool) -> Measurements:
        devices, image = self.devices, self.devices.image
        unwritable = devices.refused | image.absent | image.late
        late = image.late[self.readback] | (image.late[self.pv] & controller.modes.wants_auto)
        reachable, engaged = ~(unwritable[self.mv] | late), np.full(len(self.mv), is_owner)
        if devices.overridden is not None:
            engaged &= ~devices.overridden[self.mv]
        readback, mv = self._usable(self.readback), None
        if self._any_own_readback:
            mv = np.where(self._own_readback, image.good[self.mv], np.nan)
        for handshake in self._handshakes:
            if not handshake.watchdog.engaged:
                engaged[handshake.loops] = False
            elif handshake.watchdog.uncertain:
                reachable[handshake.loops] = False
            elif mv is not None:
                _start_from_command(readback, mv, handshake.loops, controller)
        interlock = track = None
        if self._any_interlock:
            interlock = np.where(self._interlock < 0, 0.0, image.good[self._interlock])
            track = np.where(self._track < 0, self._track_output, image.good[self._track])
        self._engaged = engaged
        return Measurements(
            pv=self._usable(self.pv),
            readback=readback,
            disturbances=image.good[self._disturbances],
            engaged=engaged,
            interlock=interlock,
            track=track,
            mv=mv,
            reachable=reachable,
            reconnected=None if devices.reconnected is None else devices.reconnected[self.mv],
        )

    def writes(self, outputs: Values, controller: Controller) -> Values:
        """Return this scan's writes, by tag, with NaN for a tag that is not written."""
        values, silent, modes = self._no_writes(), np.isnan(outputs), controller.modes
        values[self.mv] = np.where(silent, self._offers(controller), outputs) if silent.any() else outputs
        if self._reporting.size:
            values[self._controlling] = modes.are(Mode.AUTO)[self._reporting]
        if self.output_stage or self._policy:
            plc_drives = modes.are(Mode.TRACK) & (self._track < 0) & np.isnan(self._track_output)
            owned = ~(modes.are(Mode.WAITING) | plc_drives)
            self.output_stage.write(values, owned, self.devices.refused)
            if self._policy:
                offering = np.zeros_like(owned)
                for handshake in self._handshakes:
                    offering[handshake.loops] = handshake.watchdog.stage is Stage.OFFERING
                self._policy.apply(values, controller, owned & ~modes.paused, offering)
        for handshake in self._handshakes:
            watchdog, heartbeat = handshake.watchdog, handshake.tags["heartbeat"]
            modulus = _HEARTBEAT_MODULUS.get(self.devices.types[heartbeat], _DEFAULT_MODULUS)
            succeeded = watchdog.may_write and self.devices.connections[handshake.device].take_write_success()
            values[heartbeat] = watchdog.next_heartbeat(succeeded, modulus)
            values[handshake.tags["ready"]] = watchdog.ready
            if handshake.frame:
                values[handshake.tags["epoch"]] = watchdog.epoch
                if not watchdog.engaged:
                    handshake.frame.forget()
        self._commands = controller.outputs
        return self._sealed(values, self._handshakes)

    def unconfirmed(self, controller: Controller) -> Mask:
        """By loop: no write has reached its valve for longer than a loop rides through."""
        devices, settings = self.devices, controller.settings
        timeout = (np.maximum(settings.ride_through, _WRITE_LAG) + _WRITE_LAG) * settings.period
        oldest = devices.now - devices.clock.real(1.0) * (timeout + self._slack)
        overdue: Mask = devices.confirmed_at[self.mv] < oldest
        if self._policy:
            overdue &= ~self._policy.up_to_date[self.mv]
        return overdue[settings.innermost]

    def one_write(self, tag: str, value: float) -> Values:
        """Return the writes for an operator's output, between two scans."""
        values, image = self._no_writes(), self.devices.image
        values[image.position[tag]] = value
        self.output_stage.write_now(values)
        self._policy.note(values)
        return self._sealed(
            values, [each for each in self._handshakes if each.device == image.tags[tag].device]
        )

    def withdraw(self, tag: str) -> None:
        """An operator's output that the device did not confirm is never sent later."""
        self.output_stage.withdraw(tag)
        for frame in (handshake.frame for handshake in self._handshakes if handshake.frame):
            frame.forget(self.devices.image.position[tag])

    def contacts_off(self) -> Values:
        """Return the writes to make before a new scanner takes over, as it may not know these contacts."""
        self.output_stage.switch_off(values := self._no_writes())
        return self._sealed(values, self._handshakes)

    def shutdown_writes(self) -> Values:
        """Return the writes for a stop: ready, controlling tags and contacts go off. Analog outputs stay."""
        values = self._no_writes()
        self.output_stage.switch_off(values)
        values[self._controlling] = 0.0
        values[[handshake.tags["ready"] for handshake in self._handshakes]] = 0.0
        return self._sealed(values, self._handshakes)

    def _sealed(self, values: Values, devices: list[_DeviceHandshake]) -> Values:
        for handshake in devices:
            if not (frame := handshake.frame):
                continue
            if not handshake.watchdog.may_write:
                frame.withhold(values)
                continue
            in_force = self._no_writes()
            in_force[self.mv] = self._commands if handshake.watchdog.engaged else self._fresh_readback
            if (tags := frame.complete(values, in_force)) is not None:
                values[frame.seal_tag] = seal(self.devices.as_held(values)[tags])
        return values

    def _offers(self, controller: Controller) -> Values:
        """Return the applied value of each mv that the PLC is not using now, but may at any moment."""
        offering = self._left_to_plc & controller.modes.are(Mode.TRACK)
        retrying = self.devices.refused[self.mv] & self._engaged
        for handshake in self._handshakes:
            watchdog, loops = handshake.watchdog, handshake.loops
            if watchdog.stage is not Stage.ACTIVE:
                # Until the permit, an mv tag that is its own readback is the PLC's to write.
                tracking = self._own_readback[loops] & (watchdog.stage is not Stage.UNHEARD)
                offering[loops] = (tracking & (not watchdog.engaged)) | (watchdog.stage is Stage.OFFERING)
                retrying[loops] = False
        readback = self._fresh_readback
        retry = np.where(retrying & ~np.isnan(readback), controller.outputs, np.nan)
        return np.where(offering, readback, retry)

    @property
    def _fresh_readback(self) -> Values:
        return np.where(self.devices.image.late[self.readback], np.nan, self._usable(self.readback))

    def _read_handshake(
        self, handshake: _DeviceHandshake, dt: float, authority: WriteAuthority, modes: Modes
    ) -> None:
        image, watchdog, tags = self.devices.image, handshake.watchdog, handshake.tags
        plc = FromPlc(**{role: float(image.good[tags[role]]) for role in FromPlc._fields if role in tags})
        bad = np.isnan(self._usable(self.readback))[handshake.loops]
        readbacks_good = not bad.any() or not (bad & ~modes.can_ride_through[handshake.loops]).any()
        if plc.accepted_epoch is not None and isfinite(plc.accepted_epoch):
            watchdog.epoch = authority.epoch(handshake.device, int(plc.accepted_epoch))
        before = watchdog.stage
        if (stage := watchdog.update(plc, readbacks_good, dt)) is not before:
            self._log.info(
                "handshake", device=handshake.device, stage=stage.name.lower(), because=stage.value
            )
        if stage in (Stage.UNPROVEN, Stage.HALTED):
            image.mark_bad(handshake.device, watchdog.reason)

    def _usable(self, tags: Index) -> Values:
        image = self.devices.image
        return np.where(self._use_uncertain, image.values[tags], image.good[tags])

    def _no_writes(self) -> Values:
        return np.full(len(self.devices.image.values), np.nan)


def _start_from_command(readback: Values, mv: Values, loops: Index, controller: Controller) -> None:
    """Start from the mv tag while the PLC is active: a position near it differs only by valve error."""
    settings = controller.settings
    starting = loops[controller.modes.are(Mode.WAITING)[loops]]
    if starting.size:
        near = np.abs(mv - readback) <= settings.readback_tolerance + settings.position_error
        readback[starting] = np.where(near, mv, readback)[starting]
