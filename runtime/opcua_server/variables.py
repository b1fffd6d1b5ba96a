"""The variables that a SCADA sees, and their values and status codes as of the latest update."""

import math
import time
from collections.abc import Callable
from datetime import UTC
from typing import Any, Literal, NamedTuple

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from loopwright.adapters import Quality
from loopwright.runtime.opcua_server.messages import StateUpdate, UnitState

STALE_AFTER = 3.0  # seconds past the interval without an update, after which all values turn Bad

_Type = ua.VariantType


def _good(_state: UnitState, _n: int) -> int:
    return StatusCodes.Good


class VariableDefinition(NamedTuple):
    """`read` and `status` take the unit's state and the loop's position."""

    description: str
    type: ua.VariantType
    read: Callable[[UnitState, int], Any]
    status: Callable[[UnitState, int], int] = _good
    scale: Literal["pv_scale", "mv_scale"] | None = None
    command: Literal["setpoint", "output", "mode"] | None = None  # what writing it sets


def _pv_status(state: UnitState, n: int) -> int:
    if state.loops.quality[n] == Quality.BAD:
        return StatusCodes.BadNoCommunication if state.loops.unreachable[n] else StatusCodes.BadSensorFailure
    return StatusCodes.Uncertain if state.loops.quality[n] == Quality.UNCERTAIN else StatusCodes.Good


def _output_status(state: UnitState, n: int) -> int:
    if state.loops.output_unconfirmed[n]:
        return StatusCodes.BadDeviceFailure
    return StatusCodes.UncertainSubstituteValue if _mode(state, n) == "shadow" else StatusCodes.Good


def _mode(state: UnitState, n: int) -> str:
    return state.loops.mode_names[int(state.loops.mode[n])]


def _field(name: str) -> Callable[[UnitState, int], Any]:
    return lambda state, n: getattr(state.loops, name)[n].item()


LOOP_VARIABLES = {
    "PV": VariableDefinition("The measurement", _Type.Double, _field("pv"), _pv_status, "pv_scale"),
    "Setpoint": VariableDefinition(
        "The set point", _Type.Double, _field("setpoint"), _good, "pv_scale", "setpoint"
    ),
    "WorkingSetpoint": VariableDefinition(
        "The ramped set point in use", _Type.Double, _field("working_setpoint"), _good, "pv_scale"
    ),
    "Output": VariableDefinition(
        "The output", _Type.Double, _field("output"), _output_status, "mv_scale", "output"
    ),
    "Auto": VariableDefinition(
        "The target mode is auto", _Type.Boolean, _field("wants_auto"), command="mode"
    ),
    "Mode": VariableDefinition("The actual mode", _Type.String, _mode),
    "Controlling": VariableDefinition(
        "The actual mode is auto", _Type.Boolean, lambda *at: _mode(*at) == "auto"
    ),
    "Saturated": VariableDefinition("The output is held at a limit", _Type.Boolean, _field("saturated")),
    "InAlarm": VariableDefinition(
        "The loop has an alarm", _Type.Boolean, lambda state, n: state.in_alarm[n].item()
    ),
}
UNIT_VARIABLES = {
    "Scanning": VariableDefinition("Scans are completing", _Type.Boolean, lambda state, _: state.scanning),
    "Standby": VariableDefinition(
        "This instance is a standby", _Type.Boolean, lambda state, _: state.standby
    ),
    "Alarms": VariableDefinition("Number of active alarms", _Type.UInt32, lambda state, _: state.alarms),
}


class PublishedVariable(NamedTuple):
    """One variable of a unit, or of the loop at `position`."""

    variable: VariableDefinition
    unit: str
    loop: str | None = None
    position: int = 0


class LatestState:
    """The latest update. Values are computed on demand, so nodes that no one reads cost nothing."""

    def __init__(self, interval: float) -> None:
        self._lifetime = interval + STALE_AFTER
        self._units: dict[str, UnitState] = {}
        self._expires = -math.inf

    def take(self, update: StateUpdate) -> None:
        self._units, self._expires = update.units, update.sent + self._lifetime

    def state(self, unit: str) -> UnitState | None:
        """Return the unit's state, or None if it is stale."""
        return self._units.get(unit) if time.monotonic() < self._expires else None

    def unit_status(self, unit: str) -> int:
        """Return the bad status that applies to all of a unit's loops, or else Good, which is 0."""
        state = self.state(unit)
        if state is None or not state.scanning:
            return StatusCodes.BadNoCommunication
        return StatusCodes.BadOutOfService if state.standby else StatusCodes.Good

    def value(self, point: PublishedVariable) -> ua.DataValue:
        state, variable = self.state(point.unit), point.variable
        if state is None or (point.loop is not None and self.unit_status(point.unit)):
            return data_value(None, self.unit_status(point.unit))
        value, status = variable.read(state, point.position), variable.status(state, point.position)
        if ua.StatusCode(ua.UInt32(status)).is_bad():
            return data_value(None, status)
        if isinstance(value, float) and not math.isfinite(value):
            return data_value(None, StatusCodes.BadWaitingForInitialData)
        return data_value(ua.Variant(value, variable.type), status, state.time)


def data_value(
    value: ua.Variant | None, status: int = StatusCodes.Good, at: float | None = None
) -> ua.DataValue:
    now = ua.DateTime.now(UTC)
    source = now if at is None else ua.DateTime.fromtimestamp(at, UTC)
    code = ua.StatusCode(ua.UInt32(status))
    return ua.DataValue(value or ua.Variant(), code, SourceTimestamp=source, ServerTimestamp=now)
