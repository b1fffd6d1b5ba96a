"""The soft plant's PLC program: it copies measurements into tags, and accepted outputs to the valves."""

from collections.abc import Iterable, Mapping

import numpy as np

from loopwright.adapters.codecs import Scaling, is_exponent
from loopwright.config import Signal, Tag
from loopwright.simulator.process.continuous import nominals, ranges
from loopwright.simulator.process.state_space import Array, Indices
from loopwright.simulator.softplant.faults import Faults
from loopwright.simulator.softplant.plc.contacts import Contacts
from loopwright.simulator.softplant.plc.watchdog import Mailbox, PlcFence, PlcWatchdog
from loopwright.simulator.softplant.tag_roles import TagRoles

NEAR = 0.02  # of an input's span: how close an offered output must be for the PLC to take it


class Plc:
    """`memory` holds every tag, raw, in the site file's order. `outputs` are the values in force.

    A motor valve's output is the end that it is driven towards, or NaN while it stands.
    """

    def __init__(self, roles: TagRoles, faults: Faults, permit: bool, default_timeout: float) -> None:
        site, inputs = roles.site, roles.plant.inputs
        self.index = {name: n for n, name in enumerate(site.tags)}
        self.scaling = Scaling(list(site.tags.values()))
        self._contacts = {
            name: Contacts(name, tag, inputs[name].nominal)
            for name, tag in site.tags.items()
            if tag.output and name in inputs
        }
        self._input_of = {name: name for name in inputs}  # by the tags that move each
        self._input_of |= {tag: name for name, each in self._contacts.items() for tag in each.tags}
        initial_values = roles.initial_values()
        for contacts in self._contacts.values():
            initial_values |= contacts.shown()
        self._scaled = [self.index[name] for name, tag in site.tags.items() if tag.scale_tag]
        self._scales = [self.index[tag.scale_tag] for tag in site.tags.values() if tag.scale_tag]
        self._exponents = np.array(list(initial_values.values()))[self._scales]
        self.scaling.set_exponents(self._exponents)
        self.memory = self.scaling.to_raw(list(initial_values.values()))
        self._now = 0.0
        self._written_at: dict[str, float] = {}
        self.outputs = nominals(inputs.values())
        self._site, self._faults, self._permit_at_start = site, faults, permit
        self._low, self._high = ranges(inputs.values())
        self._offered = self.outputs.copy()
        self._input = {name: n for n, name in enumerate(inputs)}
        self._tag_device = np.array([tag.device for tag in site.tags.values()])
        input_tags = [site.tags.get(name) for name in inputs]
        self._input_device = np.array([tag.device if tag else "" for tag in input_tags])
        self._has_readback = np.array([name in roles.readbacks.values() for name in inputs])

        self._near = NEAR * np.array(list(map(_span, inputs.values(), input_tags)))
        count = np.abs(self.scaling.to_engineering(1.0) - self.scaling.to_engineering(0.0))
        for name in inputs.keys() & site.tags.keys():
            if name in self._contacts:  # an offer of contacts says nothing of the position
                self._near[self._input[name]] = np.inf
            elif site.tags[name].raw or "int" in (site.tags[name].type or ""):
                self._near[self._input[name]] += count[self.index[name]]

        self._fences = {device: PlcFence() for device, each in site.watchdogs.items() if each.epoch}
        self._sealed = {device: roles.sealed_outputs(device) for device in self._fences}
        self._in_a_mailbox = {name for names in self._sealed.values() for name in names}

        # Places in `memory`, and where each takes its value from.
        measured = [*roles.plant.outputs, *roles.plant.disturbances]
        self._sensors = self._links({name: name for name in roles.signals}, measured)
        analog = inputs.keys() - self._in_a_mailbox - self._contacts.keys()
        self._mv_tags = self._links({name: name for name in analog}, inputs)
        self._readbacks = self._links(roles.readbacks, inputs)
        self._handshakes = {
            device: {role: self.index[name] for role, name in handshake.tags.items()}
            for device, handshake in site.watchdogs.items()
        }
        self.watchdogs = {
            device: PlcWatchdog(handshake.timeout or default_timeout)
            for device, handshake in site.watchdogs.items()
        }
        for device in self.watchdogs:
            self.boot(device)

    @property
    def deadline(self) -> float:
        """The next time at which a watchdog or an output times out."""
        running = (each for device, each in self.watchdogs.items() if not self._faults.is_halted(device))
        fallbacks = (due for due in self._fallback_times().values() if due > self._now)
        return min((*(watchdog.deadline for watchdog in running), *fallbacks), default=np.inf)

    def boot(self, device: str) -> None:
        """Restart a device. Its outputs and accepted epoch are kept, and its handshake is reset."""
        if tags := self._handshakes.get(device):
            self.watchdogs[device] = PlcWatchdog(self.watchdogs[device].timeout, echo=0.0)
            self.memory[list(tags.values())] = 0.0
            self.permit(device, self._permit_at_start)
        if fence := self._fences.get(device):
            self._fences[device] = PlcFence(fence.accepted_epoch)
            self.memory[self._handshakes[device]["accepted_epoch"]] = fence.accepted_epoch

    def permit(self, device: str, given: bool) -> None:
        self.memory[self._handshakes[device]["permit"]] = given

    def offer(self, name: str, value: float, now: float) -> None:
        """Take a value written to an mv's tag. With epochs, it counts only as part of an accepted frame."""
        if name in self._input_of:
            self._written_at[self._input_of[name]] = now
        if name not in self._in_a_mailbox:
            self._take(name, value)

    def move(self, name: str, value: float) -> None:
        """The operator moves an output locally."""
        self.outputs[self._input[name]] = self._offered[self._input[name]] = value
        if name in self._contacts:
            self._contacts[name].move(value)

    def hold_duty(self, name: str, now: float) -> None:
        """A relay that is overridden keeps its mean, and not the state that it happens to be in."""
        if (contacts := self._contacts.get(name)) and not contacts.is_motor:
            self.move(name, contacts.mean(now))

    def scan(self, now: float) -> None:
        self._now = now
        self._follow_scale_tags()
        running = self._running(self._input_device)
        taking = running.copy()
        for device, tags in self._handshakes.items():
            watchdog, own = self.watchdogs[device], self._input_device == device
            if not self._faults.is_halted(device):
                heartbeat, ready, new_epoch = self._receive(device)
                aligned = not (np.abs(self._offered - self.outputs) > self._near)[own].any()
                watchdog.permit = bool(self.memory[tags["permit"]])
                watchdog.scan(now, heartbeat, ready, aligned, new_epoch)
                for role in tags.keys() & {"permit", "active", "echo"}:
                    self.memory[tags[role]] = getattr(watchdog, role)
            taking[own] &= watchdog.active
        wanted = np.where(taking, self._offered, self.outputs)
        timed_out = {name for name, due in self._fallback_times().items() if due <= now}
        for name in timed_out - self._contacts.keys():
            wanted[self._input[name]] = self._offered[self._input[name]] = self._fallback(name)
        for name, contacts in self._contacts.items():
            n, stopped = self._input[name], contacts.is_motor and self._faults.get("override", name)
            if name in timed_out or stopped or (running[n] and not taking[n]):
                contacts.drop(asked_too=bool(name in timed_out or stopped or not self._has_readback[n]))
            elif taking[n]:
                contacts.apply_request()
            wanted[n] = contacts.output(now)
        self.outputs = np.clip(self._faults.clamped(wanted), self._low, self._high)
        # With no readback of its own, an mv's tag is how the service learns the value in force.
        self._offered = np.where(running & ~self._has_readback, self.outputs, self._offered)

    def refresh(self, measurements: Array, positions: Array, now: float) -> None:
        """Copy the valves' positions, and the measurements of outputs and disturbances, into their tags."""
        positions = positions.copy()
        values = np.zeros(len(self.memory))
        live = np.zeros(len(self.memory), dtype=bool)
        for name, contacts in self._contacts.items():
            if not contacts.is_motor:
                positions[self._input[name]] = contacts.mean(now)
            for tag, value in contacts.shown().items():
                values[self.index[tag]], live[self.index[tag]] = value, tag not in self._in_a_mailbox
        sources = (self._sensors, measurements), (self._mv_tags, self._offered), (self._readbacks, positions)
        for (tags, places), source in sources:
            values[tags], live[tags] = source[places], True
        np.copyto(self.memory, self.scaling.to_raw(values), where=live & self._running(self._tag_device))

    def _receive(self, device: str) -> tuple[float, bool, bool]:
        """Return the heartbeat, ready, and whether the epoch is new. With epochs, use the latched frame."""
        tags = self._handshakes[device]
        heartbeat, ready = float(self.memory[tags["heartbeat"]]), bool(self.memory[tags["ready"]])
        if not (fence := self._fences.get(device)):
            return heartbeat, ready, False
        places = [self.index[name] for name in self._sealed[device]]
        epoch, seal, *outputs = self.memory[[tags["epoch"], tags["seal"], *places]].tolist()
        fence.scan(Mailbox(epoch, heartbeat, ready, outputs, seal))
        self.memory[tags["accepted_epoch"]] = fence.accepted_epoch
        if fence.outputs:
            latched = self.memory.copy()
            latched[places] = fence.outputs
            values = self.scaling.to_engineering(latched)[places]
            for name, value in zip(self._sealed[device], values, strict=True):
                self._take(name, value)
        return fence.heartbeat, fence.ready, fence.new_epoch

    def _take(self, name: str, value: float) -> None:
        signal = self._input_of.get(name)
        if signal is None or not abs(value) < 1e30 or self._faults.get("override", signal):  # NaN too
            return
        if signal in self._contacts:
            self._contacts[signal].ask(name, value)
        else:
            self._offered[self._input[signal]] = value

    def _fallback_times(self) -> dict[str, float]:
        """When each output that must be refreshed times out, unless it is written again first."""
        return {
            name: max(fault.since, self._written_at.get(name, 0.0)) + (fault.event.timeout or 0.0)
            for name, fault in self._faults.of("fallback")
            if not self._faults.get("override", name)
        }

    def _fallback(self, name: str) -> float:
        event, low = self._faults.get("fallback", name), self._low[self._input[name]]
        return event.value if event and event.value is not None else low if low > -np.inf else 0.0

    def _follow_scale_tags(self) -> None:
        """When a scale changes, the counts change with it. One that is absurd is shown, but not used."""
        if self._scales:
            shown = self.memory[self._scales]
            exponents = np.where(is_exponent(shown), shown, self._exponents)
            self.memory[self._scaled] *= 10.0 ** (self._exponents - exponents)
            self._exponents = exponents
            self.scaling.set_exponents(exponents)

    def _running(self, devices: np.ndarray) -> np.ndarray:
        halted = [device for device, _ in self._faults.of("halt", "restart")]
        return ~np.isin(devices, halted) if halted else np.ones(len(devices), dtype=bool)

    def _links(self, shown: Mapping[str, str], order: Iterable[str]) -> tuple[Indices, Indices]:
        place = {name: n for n, name in enumerate(order)}
        linked = [tag for tag, name in shown.items() if tag in self.index and name in place]
        pairs = [(self.index[tag], place[shown[tag]]) for tag in linked]
        tags, places = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return tags, places


def _span(signal: Signal, tag: Tag | None) -> float:
    ends = signal.range or (tag.range if tag else None)
    return ends[1] - ends[0] if ends else signal.effective_scale
