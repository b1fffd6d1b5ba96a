"""Makes relays, motor valves and mvs with a scale tag look like plain analog mvs to the control core."""

from dataclasses import dataclass
from math import isnan, nan

from loopwright.config import Unit
from loopwright.runtime.control.arrays import Mask, Values
from loopwright.runtime.scan.pulses import LAG, PulsedOutput, ThreeStep, TimeProportioned
from loopwright.runtime.scan.tag_image import TagImage


@dataclass
class _Pulsed:
    """One mv. `tags` are its contacts' places in the image, and the first is the mv's own."""

    output: PulsedOutput
    loop: int
    tags: list[int]
    places: list[object]  # the contacts' addresses in the device
    readback: int
    low: float
    high: float
    driven: bool = False  # in the last scan
    switch_offs: int = 0  # scans left in which to try to switch off
    withdrawn_to: float = nan  # the command before an operator's

    @property
    def left_on(self) -> bool:
        return any(contact.left_on for contact in self.output.contacts)

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)

    def set_command(self, value: float) -> None:
        self.output.set_command(self.share(value))

    def switch_off(self, values: Values) -> None:
        for contact in self.output.contacts:
            contact.switch(False)
        self.put_contacts(values)

    def put_contacts(self, values: Values) -> None:
        """The mv's own tag is scaled so that off and on are the ends of its range."""
        first, *others = (contact.on for contact in self.output.contacts)
        values[self.tags] = [self.high if first else self.low, *others]


class OutputStage:
    """In a scan, `read` comes before anything uses the image, and `write` after the outputs are known."""

    def __init__(self, unit: Unit, image: TagImage) -> None:
        self._image, self._time = image, nan
        self._pulsed: dict[str, _Pulsed] = {}
        self._needs: list[tuple[int, int, str]] = []  # a readback, a tag that its mv needs, and what that is
        position, period = image.position, unit.site.period
        for n, gains in enumerate(unit.tuning.loops):
            if gains.cascade:
                continue
            tag, readback = image.tags[gains.mv], position[unit.loops[gains.pv].readback or gains.mv]
            if tag.scale_tag:
                self._needs.append((readback, position[gains.mv], "mv"))
            if not (tag.output and tag.range):
                continue
            kind = ThreeStep if tag.lower_tag else TimeProportioned
            output = kind(tag.travel_time or tag.cycle_time or 0.0, period, tag.min_on, tag.min_off)
            names = [name for name in (gains.mv, tag.lower_tag) if name]
            tags = [position[name] for name in names]
            places: list[object] = [*map(unit.site.places, names)]
            self._pulsed[gains.mv] = _Pulsed(output, n, tags, places, readback, *tag.range)
            self._needs += [(readback, contact, "contact") for contact in tags]
            step = 0.0 if readback == tags[0] else output.least_step * (tag.range[1] - tag.range[0])
            image.set_least_step(gains.mv, step)

    def __bool__(self) -> bool:
        """Whether there are any contacts."""
        return bool(self._pulsed)

    def read(self, refused: Mask) -> None:
        """Show each pulsed mv as its applied value. An mv that cannot be moved gets a bad readback."""
        image = self._image
        dt, self._time = 0.0 if isnan(self._time) else image.time - self._time, image.time
        for each in self._pulsed.values():
            mv, output = each.tags[0], each.output
            if not each.driven:
                output.release(refused=bool(refused[mv]))
            each.driven = False
            first, *others = (self._fresh(n) for n in each.tags)
            readings = [None if isnan(level) else level > 0.5 for level in (each.share(first), *others)]
            measured = nan if each.readback == mv else each.share(self._fresh(each.readback))
            output.observe(readings, measured, dt)
            shown = output.in_force if each.readback == mv else output.command
            image.substitute(mv, each.low + shown * (each.high - each.low))
            for n in each.tags[1:]:
                if refused[n]:
                    image.reject(each.readback, f'the contact "{image.names[n]}" cannot be written')
        for readback, n, role in self._needs:
            if isnan(image.values[n]):
                name = image.names[n]
                image.reject(readback, f'the {role} "{name}" is not usable: {image.fault(name)}')

    def write(self, values: Values, owned: Mask, refused: Mask) -> None:
        """Replace analog outputs by contact states. `owned`, by loop: the service may move the output."""
        for each in self._pulsed.values():
            output, value = each.output, values[each.tags[0]]
            if owned[each.loop]:
                if not isnan(value):
                    each.set_command(value)
                output.drive()
                each.driven, each.switch_offs = True, LAG
                each.put_contacts(values)
                continue
            # An offer is made with the contacts off. Otherwise they are the PLC's, once they have dropped.
            left_on = each.left_on and each.switch_offs > 0
            each.switch_offs -= all(contact.reads is not None for contact in output.contacts)
            if left_on or not isnan(value) or refused[each.tags].any():
                each.switch_off(values)

    def write_now(self, values: Values) -> None:
        """Take an operator's output. The contacts are written as they are, for the device to confirm."""
        for each in self._pulsed.values():
            if not isnan(value := values[each.tags[0]]):
                each.withdrawn_to = each.output.command
                each.set_command(value)
                each.put_contacts(values)

    def withdraw(self, mv: str) -> None:
        """An operator's output that the device did not confirm is never delivered later."""
        if (each := self._pulsed.get(mv)) and not isnan(each.withdrawn_to):
            each.output.command, each.withdrawn_to = each.withdrawn_to, nan

    def switch_off(self, values: Values) -> None:
        """Add the writes that switch off every contact that the service has switched on."""
        for each in self._pulsed.values():
            if each.driven or each.left_on:
                each.switch_off(values)

    def carry_over(self, other: "OutputStage") -> None:
        """After a reload, each output that is still the same device's carries on where it was."""
        for name, each in self._pulsed.items():
            old = other._pulsed.get(name)
            if old and old.places == each.places:
                each.output.carry_over(old.output)
                each.switch_offs = old.switch_offs

    def _fresh(self, n: int) -> float:
        return nan if self._image.late[n] else float(self._image.values[n])
