"""The connection check (`check --connect`): read every tag of a unit, and report problems. Never writes."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from loopwright.adapters.conditioning import Conditioning
from loopwright.adapters.connection_hints import is_plausible, modbus_hints, sentinel_hint
from loopwright.adapters.device import (
    BUSY_STATUSES,
    Device,
    DeviceError,
    Quality,
    Readings,
    TagInfo,
    open_device,
)
from loopwright.adapters.modbus import diagnosis
from loopwright.adapters.modbus.device import ModbusDevice, Unreachable
from loopwright.config import DeviceSettings, InputError, Loop, Tag, Unit
from loopwright.config.site.consistency import ROUNDED_MV
from loopwright.config.site.tags import manual_number_hint

_TIMEOUT = 2.0
_READS = 5
_CONNECTS = 3
_TRANSIENT_FAULTS = {*diagnosis.TRANSIENT_FAULTS, *BUSY_STATUSES}
_NOTABLE_OFFSET = 0.01  # of an mv's range
_LONGEST_PAUSE = 1.0  # between the two readings that max_rate needs


@dataclass
class TagReport:
    """What one tag holds. A `problem` fails the check; a `hint` is advice."""

    name: str
    device: str
    place: str
    raw: float = math.nan
    value: float = math.nan
    quality: Quality = Quality.BAD
    type: str = "unknown"
    writable: bool | None = None  # None if the device could not be asked
    problems: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


@dataclass
class Findings:
    tags: dict[str, TagReport]
    failures: dict[str, str] = field(default_factory=dict)  # by device
    warnings: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.failures and not any(report.problems for report in self.tags.values())


async def check_connections(unit: Unit) -> Findings:
    """Connect to all devices at once, and read every tag. Raises InputError for missing secrets or files."""
    site = unit.site
    findings = Findings({name: TagReport(name, tag.device, _place(tag)) for name, tag in site.tags.items()})
    devices = _open_all(unit)
    await asyncio.gather(*(_read_device(unit, name, device, findings) for name, device in devices.items()))
    await _add_modbus_warnings(devices, site.period, findings)
    findings.failures = {name: findings.failures[name] for name in site.devices if name in findings.failures}
    reached = {name: tag for name, tag in site.tags.items() if tag.device not in findings.failures}
    written = set(unit.written_tags)
    for name, tag in reached.items():
        report = findings.tags[name]
        if tag.status and (why_bad := _status_problem(tag, findings.tags[tag.status])):
            report.quality = Quality.BAD
            report.problems.append(why_bad)
        if name in written and not report.writable:
            report.problems.append("the service must write this tag, but it is read-only")
        if name not in written and (hint := sentinel_hint(tag, report.raw, report.value)):
            report.hints.append(hint)
        if tag.node and report.type == "bool" and not tag.output and name in unit.tuning.pairing.values():
            report.hints.append(ROUNDED_MV)
    for gains in unit.tuning.loops:
        if not gains.cascade:
            _check_actuator(unit, unit.loops[gains.pv], findings.tags[gains.mv], findings.tags)
    return findings


def _check_actuator(unit: Unit, loop: Loop, mv: TagReport, reports: Mapping[str, TagReport]) -> None:
    tag = unit.site.tags[mv.name]
    if mv.quality is Quality.BAD or not tag.range:
        return
    if tag.lower_tag and mv.value > sum(tag.range) / 2 and reports[tag.lower_tag].value > 0.5:
        mv.problems.append(
            f'this raise contact and its lower contact "{tag.lower_tag}" are both on; '
            "check both addresses, and set raw = [1, 0] on an inverted contact"
        )
    if loop.readback and not tag.output and (readback := reports[loop.readback]).quality is not Quality.BAD:
        tolerance = max(loop.readback_tolerance or 0.0, _NOTABLE_OFFSET * (tag.range[1] - tag.range[0]))
        if abs(readback.value - mv.value) > tolerance:
            readback.hints.append(
                f'it reads {readback.value:.6g} while "{mv.name}" holds {mv.value:.6g}: the valve is moving, '
                "the PLC is overriding it, or its position transmitter needs calibrating"
            )


def _open_all(unit: Unit) -> dict[str, Device]:
    devices, errors = {}, []
    for name, settings in unit.site.devices.items():
        try:
            devices[name] = open_device(settings, list(unit.site.tags_of(name).values()), _timeout(settings))
        except InputError as error:
            errors.append(f'device "{name}": {error}')
    if errors:
        raise InputError("\n".join(errors))
    return devices


async def _read_device(unit: Unit, name: str, device: Device, findings: Findings) -> None:
    tags, settings = unit.site.tags_of(name), unit.site.devices[name]
    try:
        infos = await _connect(device)
        samples = [await _sample(device)]
        if any(tag.max_rate for tag in tags.values()):
            await asyncio.sleep(min(unit.site.period, _LONGEST_PAUSE))
            samples.append(await _sample(device))
        findings.warnings += [f'device "{name}": {each}' for each in getattr(device, "warnings", [])]
    except DeviceError as error:
        findings.failures[name] = str(error)
        return
    finally:
        await device.close()
    # A status tag may be in another device, so those are checked once all devices have been read.
    conditioning = Conditioning({key: tag.model_copy(update={"status": None}) for key, tag in tags.items()})
    conditioning.set_types([info.type for info in infos])
    fresh = np.ones(len(tags), bool)
    for readings in samples:
        values = conditioning.apply(readings.values, readings.quality, readings.time, fresh)
    for position, tag_name in enumerate(tags):
        report = findings.tags[tag_name]
        report.raw, report.value = readings.values.item(position), values.item(position)
        report.type, report.writable = infos[position].type, infos[position].writable
        report.quality = Quality(readings.quality.item(position))
        if fault := conditioning.why_bad(position) or readings.faults.get(position):
            (report.problems if report.quality is Quality.BAD else report.hints).append(fault)
        if (hint := infos[position].write_hint) and tag_name in unit.written_tags:
            report.hints.append(hint)
    if isinstance(device, ModbusDevice):
        _add_scale_hints(device, tags, findings.tags)
        await _add_modbus_hints(settings, tags, findings.tags)


async def _connect(device: Device) -> tuple[TagInfo, ...]:
    for _ in range(_CONNECTS - 1):
        with suppress(Unreachable):
            return await device.connect()
    return await device.connect()


async def _sample(device: Device) -> Readings:
    """Read a few times, so that a single busy or gateway exception is counted, but fails no tag."""
    best = await device.read()
    for _ in range(_READS - 1):
        new = await device.read()
        retried = [n for n, fault in best.faults.items() if fault in _TRANSIENT_FAULTS]
        taken = np.isin(np.arange(len(best.values)), retried)
        faults = {n: why for n, why in best.faults.items() if not taken[n]}
        best = replace(
            best,
            values=np.where(taken, new.values, best.values),
            quality=np.where(taken, new.quality, best.quality),
            faults=faults | {n: why for n, why in new.faults.items() if taken[n]},
        )
    return best


def _add_scale_hints(device: ModbusDevice, tags: Mapping[str, Tag], reports: Mapping[str, TagReport]) -> None:
    names = list(tags)
    request = {names[n]: number for n, number in device.reader.request_of_tag.items()}
    for name, tag in tags.items():
        if name in request and request.get(tag.scale_tag or name, request[name]) != request[name]:
            reports[name].hints.append(
                f'it is read in a different request from its scale tag "{tag.scale_tag}", so one reading can '
                "be wrong tenfold when the scale changes; raise max_gap or max_registers, or set max_rate"
            )


async def _add_modbus_warnings(devices: Mapping[str, Device], period: float, findings: Findings) -> None:
    answered_first = sorted(devices, key=lambda name: name in findings.failures)
    modbus = {name: device for name in answered_first if isinstance(device := devices[name], ModbusDevice)}
    of_ports = await diagnosis.connection_warnings(modbus, period)
    for name, device in modbus.items():
        of_unit = [] if name in findings.failures else diagnosis.exception_warnings(device)
        findings.warnings += [f'device "{name}": {each}' for each in (*of_unit, *of_ports.get(name, ()))]


async def _add_modbus_hints(
    settings: DeviceSettings, tags: Mapping[str, Tag], reports: Mapping[str, TagReport]
) -> None:
    implausible = {
        name: tag
        for name, tag in tags.items()
        if not is_plausible(tag, reports[name].raw, reports[name].value)
        and reports[name].raw not in tag.invalid
        and _TRANSIENT_FAULTS.isdisjoint(reports[name].problems)
    }
    for name, hints in (await modbus_hints(settings, implausible, _timeout(settings))).items():
        reports[name].hints += hints
    for name, tag in tags.items():
        if tag.address and (hint := manual_number_hint(tag.address)):
            reports[name].hints.append(hint)


def _status_problem(tag: Tag, status: TagReport) -> str | None:
    if math.isnan(status.raw):
        return f'its status tag "{status.name}" cannot be read'
    return None if (status.value != 0) == tag.status_good else f'its status tag "{status.name}" marks it bad'


def _place(tag: Tag) -> str:
    if tag.node:
        element = "" if tag.element is None else f" element {tag.element}"
        return f"{tag.node}{element} member {tag.member}" if tag.member else tag.node + element
    place = tag.modbus
    bit = "" if place.bit is None else f" bit {place.bit}"
    order = "" if place.order == "ABCD" else f" {place.order}"
    return f"{place.table} {place.address}{bit}{order}"


def _timeout(settings: DeviceSettings) -> float:
    return settings.timeout or _TIMEOUT
