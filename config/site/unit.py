"""A unit: a site file together with its tuning and its plant, checked against each other."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from loopwright.config.durations import format_duration
from loopwright.config.errors import (
    ConfigError,
    InputError,
    Key,
    Problem,
    ResourceError,
    key_text,
    limited_suggestions,
    suggest,
    value_text,
)
from loopwright.config.files import PathLike, read_toml
from loopwright.config.plant.plant import Plant, load_plant
from loopwright.config.schema import UNKNOWN_KEY, path_in, text_at
from loopwright.config.site.consistency import (
    contact_warnings,
    epoch_problems,
    no_readback_problems,
    role_problems,
    standby_warnings,
)
from loopwright.config.site.loops import HANDSHAKE_WRITES, LOOP_READS, Loop
from loopwright.config.site.modbus import ModbusSettings
from loopwright.config.site.site import Site, parse_site, site_document
from loopwright.config.site.tags import manual_number_hint
from loopwright.config.tuning import Tuning, load_tuning

_File = TypeVar("_File")


@dataclass(frozen=True)
class Unit:
    """One process unit, ready to run: its site, its tuning and its plant. ``load_unit`` reads one.

    Raises
    ------
    ConfigError
        If the three do not fit together, as when an mv of the tuning has no tag.
    """

    path: Path
    """The path of the site file."""
    site: Site
    """The devices, tags and loop settings."""
    tuning: Tuning
    """The pairing and the gains."""
    plant: Plant | None = None
    """The process model, or None if the site file names none."""

    @limited_suggestions()
    def __post_init__(self) -> None:
        problems = [*self._name_problems(), *self._value_problems(), *self._write_problems()]
        problems += role_problems(self.site, self.drivers, set(self.written_tags))
        if problems := [*problems, *epoch_problems(self.site, self.tuning, self.loops)]:
            raise ConfigError(str(self.path), problems)
        if self.plant:
            self.tuning.check_against(self.plant, str(self.site.tuning))

    @cached_property
    def loops(self) -> dict[str, Loop]:
        """The settings of every loop, by pv in the tuning's order, with limits filled in from the tags."""
        loops = {}
        for gains in self.tuning.loops:
            loop = self.site.loops.get(gains.pv, Loop())
            mv_range = self._setpoint_limits(gains.mv) if gains.cascade else self._range(gains.mv)
            defaults: dict[str, object] = {
                "limits": loop.limits or mv_range,
                "setpoint_limits": self._setpoint_limits(gains.pv),
            }
            if loop.readback == gains.mv:  # the same as leaving the key out
                defaults["readback"] = None
            loops[gains.pv] = loop.model_copy(update=defaults)
        return loops

    @cached_property
    def written_tags(self) -> tuple[str, ...]:
        """The names of the tags that the service writes."""
        return tuple(name for _, name in self._writes())

    def retuned(self, tuning: Tuning) -> "Unit":
        """Return a copy of the unit with other gains.

        Parameters
        ----------
        tuning
            A tuning with the same loops and pairing, in any order.

        Returns
        -------
        Unit
            The unit with that tuning. The loops keep their present order.

        Raises
        ------
        InputError
            If the loops or the pairing differ, or the tuning does not fit the site or the plant.
        """
        if tuning.pairing != self.tuning.pairing:
            raise InputError("a retune cannot change the loops or their pairing; edit the files and reload")
        by_name = {gains.pv: gains for gains in tuning.loops}
        in_order = tuple(by_name[name] for name in self.tuning.pairing)
        return replace(self, tuning=tuning.model_copy(update={"loops": in_order}))

    def sealed_outputs(self, device: str) -> list[str]:
        """List the outputs that a device's seal covers, after the epoch, the heartbeat and ready.

        Parameters
        ----------
        device
            The name of a device with a watchdog handshake.

        Returns
        -------
        list
            The names of its written tags outside the handshake, in the order of ``[tags]``.
        """
        outputs = set(self.written_tags) - set(self.site.watchdogs[device].tags.values())
        return [name for name in self.site.tags_of(device) if name in outputs]

    @property
    def warnings(self) -> list[str]:
        """Messages about settings that are allowed, but are risky or probably not intended."""
        site = self.site
        written_devices = dict.fromkeys(site.tags[name].device for name in self.written_tags)
        warnings = [
            f'device "{device}" has no watchdog handshake, so its outputs freeze if the service stops'
            for device in written_devices
            if device not in site.watchdogs
        ]
        warnings += [
            f'the watchdog time of "{device}", {format_duration(handshake.timeout)}, is under three scan '
            "periods; lengthen it in the PLC and in timeout, or shorten the period"
            for device, handshake in site.watchdogs.items()
            if handshake.timeout and handshake.timeout < 3 * site.period
        ]
        warnings += contact_warnings(site, self.drivers)
        warnings += standby_warnings(site)
        for name, tag in site.tags.items():
            if tag.address and (hint := manual_number_hint(tag.address)):
                warnings.append(f"{key_text(('tags', name, 'address'))}: {hint}")
        warnings += [
            f'the pv "{name}" has no range, so an implausible reading is not detected; give its tag a range'
            for name in self.loops
            if site.tags[name].valid_range is None
        ]
        warnings += [
            f'the loop "{gains.pv}" has integral action, so its bias is not used'
            for gains in self.tuning.terms[: len(self.loops)]
            if gains.ki and self.loops[gains.pv].bias is not None
        ]
        if self.unverified:
            warnings.append(self.unverified)
        return warnings

    @property
    def unverified(self) -> str | None:
        """The reason why the tuning's stability cannot be verified, or None if it can."""
        if self.plant is None:
            return "the site file names no plant, so the tuning is not verified"
        model, mvs = self.plant.model, self.plant.inputs
        paths = [self.plant.transfer(pv, mv) for pv, row in model.items() for mv in row if mv in mvs]
        if not any(path.delay or len(path.den) > 1 for path in paths):
            return "the plant's model has only gains, so the tuning is checked for signs but not stability"
        return None

    @property
    def drivers(self) -> dict[str, Loop]:
        """The settings of the loop that moves each mv, by the mv's name. Outer loops of cascades are left
        out.
        """
        return {gains.mv: self.loops[gains.pv] for gains in self.tuning.loops if not gains.cascade}

    def _range(self, tag: str) -> tuple[float, float] | None:
        return self.site.tags[tag].range if tag in self.site.tags else None

    def _setpoint_limits(self, loop: str) -> tuple[float, float] | None:
        return self.site.loops.get(loop, Loop()).setpoint_limits or self._range(loop)

    def _writes(self) -> Iterable[tuple[Key, str]]:
        """Yield each written tag's name, with the key that makes the service write it."""
        yield from ((("tags", gains.mv), gains.mv) for gains in self.tuning.loops if not gains.cascade)
        for name, tag in self.site.tags.items():
            if tag.lower_tag:
                yield ("tags", name, "lower_tag"), tag.lower_tag
        for name, loop in self.site.loops.items():
            if loop.controlling_tag:
                yield ("loops", name, "controlling_tag"), loop.controlling_tag
        for handshake in self.site.watchdogs.values():
            tags = handshake.tags
            yield from ((("handshake", role), tags[role]) for role in HANDSHAKE_WRITES if role in tags)

    def _name_problems(self) -> Iterable[Problem]:
        needed = {gains.pv: "a pv" for gains in self.tuning.loops}
        needed |= {gains.mv: "an mv" for gains in self.tuning.loops if not gains.cascade}
        needed |= {entry.disturbance: "a disturbance" for entry in self.tuning.feedforward}
        for name, role in needed.items():
            if name not in self.site.tags:
                yield Problem(("tags", name), f"is missing; the tuning has it as {role}, so it needs a tag")
        for name in self.site.loops:
            if name not in self.loops:
                yield Problem(("loops", name), f"is not a pv of the tuning; {suggest(name, self.loops)}")

    def _value_problems(self) -> Iterable[Problem]:
        for gains in self.tuning.loops:
            loop, at = self.loops[gains.pv], ("loops", gains.pv)
            if loop.limits is None and gains.mv in self.site.tags:
                yield Problem(("tags", gains.mv, "range"), "is missing; give it, or set limits in the loop")
            mv_range = self._setpoint_limits(gains.mv) if gains.cascade else self._range(gains.mv)
            bounded = dict.fromkeys(("limits", "safe_output", "track_output"), mv_range or loop.limits)
            bounded |= {"setpoint": loop.setpoint_limits, "setpoint_limits": self._range(gains.pv)}
            for key, bounds in bounded.items():
                value = getattr(loop, key)
                ends = value if isinstance(value, tuple) else () if value is None else (value,)
                if bounds and not all(bounds[0] <= end <= bounds[1] for end in ends):
                    yield Problem((*at, key), f"must lie within {value_text(bounds)}", value)
            if not gains.cascade and gains.mv in self.site.tags:
                yield from no_readback_problems(gains.pv, loop, self.site.tags[gains.mv])
            for key in ("readback", "write_on_change", "refresh_interval") if gains.cascade else ():
                if value := getattr(loop, key):
                    yield Problem((*at, key), "cannot be used in a cascade's outer loop", value)
            if loop.refresh_interval and loop.refresh_interval < self.site.period:
                advice = f"must be at least the period, {format_duration(self.site.period)}"
                yield Problem((*at, "refresh_interval"), advice, format_duration(loop.refresh_interval))
            if loop.write_on_change and (mv := self.site.tags.get(gains.mv)) and mv.output:
                yield Problem((*at, "write_on_change"), f'cannot be used with output = "{mv.output}"', True)
            if gains.cascade and (tag := self.loops[gains.mv].setpoint_tag):
                advice = f'cannot be used, because the outer loop "{gains.pv}" moves this set point'
                yield Problem(("loops", gains.mv, "setpoint_tag"), advice, tag)

    def _write_problems(self) -> Iterable[Problem]:
        taken = dict.fromkeys(self.loops, "a pv")
        taken |= {entry.disturbance: "a disturbance" for entry in self.tuning.feedforward}
        for name, loop in self.loops.items():
            # A track_tag or a setpoint_tag may be a written tag, such as another loop's mv.
            roles = (role for role in LOOP_READS if role not in ("track_tag", "setpoint_tag"))
            taken |= {getattr(loop, role): f'the {role} of "{name}"' for role in roles if getattr(loop, role)}
        for handshake in self.site.watchdogs.values():
            reads = {role: tag for role, tag in handshake.tags.items() if role not in HANDSHAKE_WRITES}
            taken |= {tag: f"the handshake's {role}" for role, tag in reads.items()}
        for name, each in self.site.tags.items():
            if each.scale_tag:
                taken[each.scale_tag] = f'the scale tag of "{name}"'
        for key, name in self._writes():
            if name in taken:
                yield Problem(key, f'would write "{name}", which is also {taken[name]}; use another tag')
            taken[name] = "written for another purpose"
            tag = self.site.tags.get(name)
            if tag and isinstance(device := self.site.devices[tag.device], ModbusSettings):
                if not tag.modbus.writable:
                    advice = 'is written, so it must be in the "holding" or "coil" table'
                    yield Problem(("tags", name, "table"), advice, tag.modbus.table)
                elif why := device.why_unwritable(tag.modbus):
                    yield Problem(("tags", name), f"is written, so its device {why}")
        yield from self._bit_write_problems()

    def _bit_write_problems(self) -> Iterable[Problem]:
        tags = {name: self.site.tags[name] for name in self.written_tags if name in self.site.tags}
        if bits := [name for name, tag in tags.items() if tag.bit is not None]:
            whole = {place: name for name in tags if name not in bits for place in self.site.places(name)}
            for name in bits:
                if other := whole.get(self.site.places(name)[0]):
                    advice = f'is written, and so is its whole register, as "{other}"; write only one of them'
                    yield Problem(("tags", name, "bit"), advice, tags[name].bit)


def load_unit(path: PathLike, *, listen: str | None = None, state_dir: PathLike | None = None) -> Unit:
    """Read a site file together with the tuning and the plant that it names.

    Parameters
    ----------
    path
        The site file.
    listen
        Replaces the file's ``api.listen``, so that several instances can run on the same files.
    state_dir
        Replaces the file's ``state_dir``, for the same purpose. It is relative to the current folder.

    Returns
    -------
    Unit
        The three files, checked against each other. The tuning's stability is not verified here.

    Raises
    ------
    InputError
        If a file cannot be read or has errors. The errors of all three are reported together.
    """
    raw, folder, errors = site_document(path), Path(path).absolute().parent, list[str]()
    if listen and isinstance(api := raw.setdefault("api", {}), dict):
        api["listen"] = listen
    if state_dir:
        raw["state_dir"] = str(Path(state_dir).absolute())

    def attempt(load: Callable[..., _File], *arguments: object) -> _File | None:
        try:
            return load(*arguments)
        except ResourceError:
            raise
        except InputError as error:
            errors.append(str(error))
            return None

    def load_named(key: str, load: Callable[[Path], _File]) -> _File | None:
        name = text_at(raw, key)
        return attempt(load, path_in(folder, name)) if name and "\0" not in name else None

    site = _site_despite_typos(raw, path, errors)
    tuning, plant = load_named("tuning", load_tuning), load_named("plant", _load_named_plant)
    unit = attempt(Unit, Path(path), site, tuning, plant) if site and tuning else None
    if errors or unit is None:
        raise InputError("\n".join(errors))
    return unit


def _site_despite_typos(raw: dict[str, Any], path: PathLike, errors: list[str]) -> Site | None:
    """Parse the site. Report unknown keys and then drop them, so that they hide no error between files."""
    try:
        return parse_site(raw, path)
    except ConfigError as error:
        errors.append(str(error))
        if not all(problem.advice.startswith(UNKNOWN_KEY) for problem in error.problems):
            return None
        for *parents, key in (problem.key for problem in error.problems):
            table: Any = raw
            for parent in parents:
                table = table[parent]
            del table[key]
    return parse_site(raw, path)


def require_no_overlap(units: Sequence[Unit]) -> None:
    """Raise an InputError if units that are to run together share a name, or write the same address."""
    names: dict[str, Unit] = {}
    writers: dict[object, tuple[Unit, str]] = {}
    for unit in units:
        if (other := names.setdefault(unit.site.name, unit)) is not unit:
            raise InputError(
                f'{unit.path}: {other.path} is named "{unit.site.name}" too; each needs its own name'
            )
        for tag in unit.written_tags:
            for place in unit.site.places(tag):
                other, other_tag = writers.setdefault(place, (unit, tag))
                if other is not unit:
                    raise InputError(
                        f'{unit.path}: "{tag}" is also written by {other.path}, as "{other_tag}"'
                    )


def _load_named_plant(path: Path) -> Plant:
    return load_plant(path if path.suffix or path.is_file() else path.name)


def site_files(paths: Sequence[Path]) -> list[Path]:
    """Return the paths, with each folder replaced by the site files in it and in its subfolders."""
    return [site for path in paths for site in (_sites_in(path) if path.is_dir() else [path])]


def _sites_in(folder: Path) -> list[Path]:
    """A file that cannot be read might be a site, so it is an error rather than skipped."""
    files = sorted(
        path
        for path in (*folder.glob("*"), *folder.glob("*/*"))
        if path.suffix.lower() == ".toml"
        and not any(part.startswith((".", "~")) for part in path.relative_to(folder).parts)
    )
    if sites := [path for path in files if {"devices", "tags", "handshake"} & read_toml(path).keys()]:
        return sites
    raise InputError(f"{folder}: holds no site file")
