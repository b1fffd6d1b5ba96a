"""Checks that need both the site file and the tuning, and the dead time that held outputs add to a plant.

They cover scale tags, written tags, relays, motor valves, epochs, and the watchdog time that a standby
needs. ``drivers`` always gives the loop that moves each mv.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from loopwright.config.durations import format_duration
from loopwright.config.errors import Problem, value_text
from loopwright.config.plant.plant import Plant
from loopwright.config.site.loops import EPOCH_ROLES, Loop
from loopwright.config.site.site import Site
from loopwright.config.site.tags import Tag
from loopwright.config.tuning import Tuning

ROUNDED_MV = (
    'is a single bit, so its output is rounded to 0 or 1; for a relay, add output = "time-proportioned"'
)

_CONVERSIONS = ("scale_tag", "sqrt", "max_rate")
_MIN_SCANS, _ADVISED_SCANS = 2, 10  # in a relay's cycle or a valve's stroke
_EPOCH_TYPES = ("int32", "uint32", "int64", "uint64", "float32", "float64")  # a seal needs 23 bits
_WATCHDOG_MARGIN = 2.0  # the watchdog time that a standby needs, in takeover times


def role_problems(site: Site, drivers: Mapping[str, Loop], written: Collection[str]) -> Iterable[Problem]:
    """Yield the keys that do not suit a tag's role as a scale tag, a contact or a written tag."""
    contacts = {tag.lower_tag for tag in site.tags.values()}
    scales = {tag.scale_tag for tag in site.tags.values()}
    for name, tag in site.tags.items():
        if name in scales:
            yield from _forbidden_keys(name, tag, (*_CONVERSIONS, "raw", "output"), "a scale tag")
        elif name in contacts:
            yield from _forbidden_keys(name, tag, (*_CONVERSIONS, "output"), "a contact")
        elif name in written:
            keys = ("sqrt", "max_rate") if name in drivers else _CONVERSIONS
            yield from _forbidden_keys(name, tag, keys, "a tag that the service writes")
        if name in written:
            yield from _invalid_within_range(name, tag)
        if not tag.output:
            continue
        if name not in drivers:
            yield Problem(("tags", name, "output"), "is for an mv, and no loop moves this tag", tag.output)
        key, time = _cycle_or_travel(tag)
        if time < _MIN_SCANS * site.period:
            advice = f"must be at least {_MIN_SCANS} scan periods, since contacts switch only at a scan"
            yield Problem(("tags", name, key), advice, format_duration(time))
        if tag.min_on + (tag.min_off if tag.cycle_time else 0.0) > time:
            advice = "must be at least min_on plus min_off" if tag.cycle_time else "must be at least min_on"
            yield Problem(("tags", name, key), advice, format_duration(time))


def no_readback_problems(name: str, loop: Loop, mv: Tag) -> Iterable[Problem]:
    """Yield the settings that a three-step valve cannot follow without a position readback.

    Only its end stops are then known positions, and the loop must be able to reach both.
    """
    if not (mv.lower_tag and mv.range) or loop.readback:
        return
    why = "a three-step valve with no position readback can be positioned only at its end stops"
    if loop.limits != mv.range:
        yield Problem(("loops", name, "limits"), f"must be {value_text(mv.range)}: {why}", loop.limits)
    for key in ("safe_output", "track_output"):
        if (value := getattr(loop, key)) not in (None, *mv.range):
            yield Problem(("loops", name, key), f"must be {mv.range[0]:g} or {mv.range[1]:g}: {why}", value)
    if loop.track_tag:
        yield Problem(("loops", name, "track_tag"), f"needs readback: {why}", loop.track_tag)


def contact_warnings(site: Site, drivers: Mapping[str, Loop]) -> Iterable[str]:
    """Yield the warnings about mvs that are relays, motor valves or single bits."""
    for name, loop in drivers.items():
        tag = site.tags[name]
        if not tag.output:
            if not tag.node and tag.modbus.type == "bool":
                yield f'the mv "{name}" {ROUNDED_MV}'
            continue
        if tag.device in site.watchdogs:
            remedy = f'the watchdog program in "{tag.device}" must switch it off when active goes false'
        else:
            remedy = f'only a watchdog in the PLC can switch it off, and "{tag.device}" has none'
        yield f'if the service dies while a contact of "{name}" is on, the contact stays on: {remedy}'
        key, time = _cycle_or_travel(tag)
        if time < _ADVISED_SCANS * site.period:
            yield (
                f'the {key} of "{name}" is under {_ADVISED_SCANS} scan periods, so its pulses come in '
                f"steps of {100 * site.period / time:.0f} %; shorten the scan period"
            )
        if tag.lower_tag and not loop.readback:
            yield (
                f'"{name}" has no position readback, so its output is an estimate: '
                "it is assumed to start at mid-travel, and is correct only after a run to an end stop"
            )


def with_output_delays(plant: Plant, site: Site, drivers: Mapping[str, Loop]) -> Plant:
    """Return the plant with half of each mv's ``cycle_time`` or ``write_interval`` added as dead time."""
    cycles = {mv: site.tags[mv].cycle_time or loop.write_interval for mv, loop in drivers.items()}
    delays = {mv: cycle / 2 / plant.unit_seconds for mv, cycle in cycles.items() if cycle}
    model = {
        pv: {
            mv: replace(path, delay=path.delay + delays[mv]) if mv in delays else path
            for mv, path in row.items()
        }
        for pv, row in plant.model.items()
    }
    return plant.model_copy(update={"model": model}) if delays else plant


def _forbidden_keys(name: str, tag: Tag, keys: Iterable[str], role: str) -> Iterable[Problem]:
    for key in keys:
        if value := getattr(tag, key):
            yield Problem(("tags", name, key), f"cannot be used on {role}", value)


def _invalid_within_range(name: str, tag: Tag) -> Iterable[Problem]:
    """Refuse an ``invalid`` value that the service could write. The tag would then stay bad and unwritten."""
    ends = tag.raw or ((0.0, 1.0) if tag.output else None if tag.scale_tag else tag.range)
    if ends and any(min(ends) <= number <= max(ends) for number in tag.invalid):
        advice = f"must lie outside {value_text(ends)}, the range of values that the service may write"
        yield Problem(("tags", name, "invalid"), advice, tag.invalid)


def _cycle_or_travel(tag: Tag) -> tuple[str, float]:
    """Return the key and the seconds of a relay's cycle time or a motor valve's travel time."""
    return ("cycle_time", tag.cycle_time) if tag.cycle_time else ("travel_time", tag.travel_time or 0.0)


def epoch_problems(site: Site, tuning: Tuning, loops: Mapping[str, Loop]) -> Iterable[Problem]:
    """Yield the tags and loop settings that cannot work with a handshake's epoch and seal."""
    for device, handshake in site.watchdogs.items():
        if not handshake.epoch:
            continue
        for name in (handshake.tags[role] for role in EPOCH_ROLES):
            tag, at = site.tags[name], ("tags", name)
            if not tag.node and tag.modbus.type not in _EPOCH_TYPES:
                yield Problem((*at, "type"), 'must be "int32" for an epoch or a seal', tag.modbus.type)
            if tag.raw:
                yield Problem((*at, "raw"), "must be removed; an epoch or a seal is not scaled", tag.raw)
        for gains in tuning.loops:
            mv = None if gains.cascade else site.tags.get(gains.mv)
            if not (mv and mv.device == device):
                continue
            if loops[gains.pv].write_on_change:
                advice = "cannot be used with an epoch, because the seal needs all outputs in every write"
                yield Problem(("loops", gains.pv, "write_on_change"), advice, True)
            if not loops[gains.pv].readback:
                advice = "is missing; with an epoch, the mv's own tag may hold a value that the PLC ignored"
                yield Problem(("loops", gains.pv, "readback"), advice)


def standby_warnings(site: Site) -> Iterable[str]:
    """Yield what could keep a standby from taking over safely before the PLC's watchdog trips."""
    if site.standby is None:
        return
    if len(site.standby.etcd) < 3:
        yield "[standby] names fewer than three etcd members, so the loss of one can stop the loops"
    takeover = site.standby.takeover(site.period)
    need, safe = format_duration(takeover), format_duration(_WATCHDOG_MARGIN * takeover)
    wanted = f"a takeover may need {need}, so make the watchdog time {safe} or more"
    for device, handshake in site.watchdogs.items():
        if handshake.timeout is None:
            yield f'the handshake of "{device}" has no timeout key (the PLC watchdog time); {wanted}'
        elif handshake.timeout < _WATCHDOG_MARGIN * takeover:
            time = format_duration(handshake.timeout)
            yield f'the watchdog time of "{device}", {time}, is too short for a standby; {wanted}'
        if not handshake.epoch:
            yield f'the handshake of "{device}" has no epoch, so the PLC accepts a former owner\'s late write'
