"""Works out each tag's role in the soft plant (signal, readback or flag), and its initial value."""

from math import ceil, log10

from loopwright.adapters.codecs import INTEGER_TYPES, MAX_EXPONENT, limits
from loopwright.config import InputError, Plant, Site, Tag, load_tuning
from loopwright.config.errors import suggest


class TagRoles:
    """A tag named like a signal of the plant is that signal. The tuning is used only if it is there."""

    def __init__(self, plant: Plant, site: Site) -> None:
        self.plant, self.site = plant, site
        self.warnings: list[str] = []
        self.signals = plant.outputs | plant.inputs | plant.disturbances
        if not self.signals.keys() & site.tags.keys():
            advice = suggest(next(iter(site.tags), ""), self.signals)
            raise InputError(f"no tag of the site has the name of a signal of the plant; {advice}")
        self.warnings += [
            f'the loop "{name}" is not a signal of the plant, so its pv will never move'
            for name in site.loops
            if name not in self.signals
        ]
        try:
            tuning = load_tuning(site.tuning)
            self._pairing, self._mvs = tuning.pairing, {each.mv for each in tuning.loops if not each.cascade}
        except InputError:
            self._pairing, self._mvs = {}, set(plant.inputs)
        self.readbacks: dict[str, str] = {}  # the input that each readback tag shows
        for name, loop in site.loops.items():
            if loop.readback and loop.readback not in self.signals and (mv := self._mv(name, loop.readback)):
                self.readbacks[loop.readback] = mv

    @property
    def flags(self) -> set[str]:
        """The tags that are true or false by their role."""
        site = self.site
        names = {tag.status for tag in site.tags.values()}
        for loop in site.loops.values():
            names |= {loop.mode_tag, loop.controlling_tag, loop.interlock}
        for handshake in site.watchdogs.values():
            names |= {handshake.ready, handshake.permit, handshake.active}
        contacts = {name for name, tag in site.tags.items() if tag.output} | self._lower_tags
        flags = {name for name in names if name and name not in self.signals}
        return flags | {name for name in contacts if not site.tags[name].raw}

    @property
    def read_only(self) -> set[str]:
        """The tags that the process or the PLC's program keeps overwriting."""
        names = {*self.plant.outputs, *self.readbacks}
        for handshake in self.site.watchdogs.values():
            names |= {name for name in (handshake.active, handshake.echo, handshake.accepted_epoch) if name}
        return names

    def sealed_outputs(self, device: str) -> list[str]:
        """The mvs, their lower contacts and the controlling tags in a device, in the order of [tags]."""
        written = self._mvs | self._lower_tags | {loop.controlling_tag for loop in self.site.loops.values()}
        return [name for name in self.site.tags_of(device) if name in written]

    def initial_values(self) -> dict[str, float]:
        """Return each tag's value at steady state, in engineering units, ready for a bumpless transfer."""
        site, flags = self.site, self.flags
        values = {name: 0.0 if name in flags else _initial_value(tag) for name, tag in site.tags.items()}
        values |= {tag.status: float(tag.status_good) for tag in site.tags.values() if tag.status}
        for name, loop in site.loops.items():
            if loop.mode_tag:
                values[loop.mode_tag] = float(loop.start == "auto")
            if loop.setpoint_tag and name in self.signals:
                values[loop.setpoint_tag] = self.signals[name].nominal
            if (track := loop.track_tag) and track not in self.signals and (mv := self._mv(name, track)):
                values[track] = self.signals[mv].nominal
        values |= {name: self.signals[name].nominal for name in site.tags if name in self.signals}
        exponents: dict[str, float] = {}
        for name, tag in site.tags.items():
            if tag.scale_tag:
                finest = _finest_exponent(tag, values[name])
                exponents[tag.scale_tag] = max(finest, exponents.get(tag.scale_tag, finest))
        return values | exponents

    @property
    def _lower_tags(self) -> set[str]:
        return {tag.lower_tag for tag in self.site.tags.values() if tag.lower_tag}

    def _mv(self, loop: str, tag: str) -> str | None:
        """The signal that a loop moves. Only the tuning knows, but names and order usually tell."""
        if loop in self._pairing:
            return self._pairing[loop] if self._pairing[loop] in self.signals else None
        inputs = [name for name in self.plant.inputs if name in self.site.tags]
        outputs = [name for name in self.plant.outputs if name in self.site.tags]
        namesakes = [name for name in inputs if name.casefold() in tag.casefold()]
        if namesakes or len(inputs) == 1:
            return max(namesakes or inputs, key=len)
        guess = dict(zip(outputs, inputs, strict=False)).get(loop)
        taken = f'assuming "{guess}", from the order of the plant file' if guess else "it will move no input"
        self.warnings.append(f'no tuning says which plant input the tag "{tag}" stands for; {taken}')
        return guess


def _finest_exponent(tag: Tag, initial_value: float) -> float:
    """The least power of ten at which a tag's valid range, or else ten times its value, fits its type."""
    largest = max(map(abs, tag.valid_range or (10 * initial_value, 1.0)))
    top = limits(tag.type if tag.type in INTEGER_TYPES and tag.type != "bool" else "int16")[1]
    return float(min(max(ceil(log10(largest / (top - 1))), -MAX_EXPONENT), MAX_EXPONENT))


def _initial_value(tag: Tag) -> float:
    if tag.range and not tag.range[0] <= 0 <= tag.range[1]:
        return (tag.range[0] + tag.range[1]) / 2
    return 0.0
