"""A running unit as plain data, for the HTTP routes."""

from dataclasses import asdict
from typing import Any

from loopwright.adapters import Quality
from loopwright.runtime.control import Mode
from loopwright.runtime.control.arrays import finite_or_none
from loopwright.runtime.scanner import Scanner
from loopwright.runtime.station import Station
from loopwright.runtime.why import why

Json = dict[str, Any]

_MODES = [mode.name.lower() for mode in Mode]
_QUALITIES = [quality.name.lower() for quality in Quality]


def loop_status(scanner: Scanner) -> dict[str, Json]:
    controller, image, pvs = scanner.controller, scanner.field.image, scanner.wiring.pv
    names, modes = controller.settings.names, controller.modes.actual.tolist()
    numbers = {
        "pv": image.values[pvs],
        "setpoint": controller.setpoints,
        "working_setpoint": controller.working_setpoints,
        "output": controller.outputs,
    }
    columns: dict[str, list[Any]] = {
        **{key: finite_or_none(values.tolist()) for key, values in numbers.items()},
        "mode": ["shadow" if scanner.shadow and mode == Mode.AUTO else _MODES[mode] for mode in modes],
        "target_mode": ["auto" if auto else "manual" for auto in controller.modes.wants_auto.tolist()],
        "quality": [_QUALITIES[quality] for quality in image.quality[pvs].tolist()],
        "saturated": controller.saturated.tolist(),
        "why": [None if mode <= Mode.MANUAL else why(scanner, n) for n, mode in enumerate(modes)],
    }
    rows = zip(*columns.values(), strict=True)
    return {name: dict(zip(columns, row, strict=True)) for name, row in zip(names, rows, strict=True)}


def unit_status(station: Station) -> Json:
    scanner = station.scanner
    stages = {device: watchdog.stage.name.lower() for device, watchdog in scanner.watchdogs.items()}
    return {
        "period": scanner.unit.site.period,
        "shadow": scanner.shadow,
        "healthy": scanner.healthy,
        "steptest": scanner.testing,
        "scans": station.pace.scans,
        "overruns": station.pace.overruns,
        "devices": {
            name: {"connected": link.fault is None, "fault": link.fault, "handshake": stages.get(name)}
            for name, link in scanner.field.links.items()
        },
        "alarms": [asdict(alarm) for alarm in station.alarms.standing],
        "loops": loop_status(scanner),
    }
