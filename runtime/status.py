"""A running unit's status as plain data, for the HTTP routes, the metrics and the OPC UA server."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters import Quality
from loopwright.runtime.control import Mode
from loopwright.runtime.control.arrays import Mask, Values, finite_or_none
from loopwright.runtime.scan.scanner import Scanner
from loopwright.runtime.unit import UnitRuntime

Json = dict[str, Any]

_NEED_NO_REASON = ("auto", "manual", "shadow")
_QUALITIES = [quality.name.lower() for quality in Quality]


def loop_status(scanner: Scanner, only: str | None = None) -> dict[str, Json]:
    """Every loop by name, or `only` one."""
    controller, image = scanner.controller, scanner.devices.image
    positions = range(len(controller.settings.names))
    chosen = slice(None) if only is None else slice(n := controller.settings.position[only], n + 1)
    pvs, modes, names = scanner.signal_map.pv[chosen], scanner.modes[chosen].tolist(), mode_names(scanner)
    wants_auto = controller.modes.wants_auto[chosen].tolist()
    numbers = {
        "pv": image.values[pvs],
        "setpoint": controller.setpoints[chosen],
        "working_setpoint": controller.working_setpoints[chosen],
        "output": controller.outputs[chosen],
    }
    columns: dict[str, list[Any]] = {
        **{key: finite_or_none(values.tolist()) for key, values in numbers.items()},
        "mode": [names[mode] for mode in modes],
        "target_mode": ["auto" if auto else "manual" for auto in wants_auto],
        "quality": [_QUALITIES[quality] for quality in image.quality[pvs].tolist()],
        "saturated": controller.saturated[chosen].tolist(),
        "why": [
            None if names[mode] in _NEED_NO_REASON else scanner.mode_reason(n)
            for n, mode in zip(positions[chosen], modes, strict=True)
        ],
    }
    rows = zip(controller.settings.names[chosen], zip(*columns.values(), strict=True), strict=True)
    return {name: dict(zip(columns, row, strict=True)) for name, row in rows}


def mode_names(scanner: Scanner) -> list[str]:
    """Return the name shown for each Mode. It is "auto" only where the loop really controls."""
    if scanner.standing_by:
        return ["standby"] * len(Mode)
    return ["shadow" if scanner.shadow and mode is Mode.AUTO else mode.name.lower() for mode in Mode]


def unit_status(runtime: UnitRuntime) -> Json:
    scanner = runtime.scanner
    watchdogs = {} if scanner.standing_by else scanner.watchdogs
    stages = {device: watchdog.stage.name.lower() for device, watchdog in watchdogs.items()}
    return {
        "period": scanner.unit.site.period,
        "shadow": scanner.shadow,
        "standby": runtime.authority.describe(),
        "healthy": scanner.healthy,
        "steptest": scanner.testing,
        "scans": runtime.statistics.scans,
        "overruns": runtime.statistics.overruns,
        "devices": {
            name: {"connected": each.fault is None, "fault": each.fault, "handshake": stages.get(name)}
            for name, each in scanner.devices.connections.items()
        },
        "alarms": [vars(alarm).copy() for alarm in runtime.alarms.standing],
        "loops": loop_status(scanner),
    }


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A unit's loops at one instant, copied for slow readers. Arrays are by loop, with NaN for unknown."""

    pv: Values
    quality: NDArray[np.int8]
    unreachable: Mask  # the pv's device is lost
    setpoint: Values
    working_setpoint: Values
    output: Values
    output_unconfirmed: Mask  # its readback is bad
    mode: NDArray[np.int8]  # a position in `mode_names`
    mode_names: list[str]
    wants_auto: Mask
    saturated: Mask

    @classmethod
    def of(cls, scanner: Scanner) -> Self:
        controller, image, signal_map = scanner.controller, scanner.devices.image, scanner.signal_map
        return cls(
            pv=image.values[signal_map.pv],
            quality=image.quality[signal_map.pv],
            unreachable=image.absent[signal_map.pv],
            setpoint=controller.setpoints.copy(),
            working_setpoint=controller.working_setpoints.copy(),
            output=controller.outputs.copy(),
            output_unconfirmed=np.isnan(image.values[signal_map.readback]) & (signal_map.readback >= 0),
            mode=scanner.modes,
            mode_names=mode_names(scanner),
            wants_auto=controller.modes.wants_auto.copy(),
            saturated=controller.saturated.copy(),
        )
