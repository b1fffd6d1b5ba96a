"""What an operator reads about a loop: the text of its alarms, and the reason why it is not controlling."""

from loopwright.config import Unit
from loopwright.runtime.control import Controller, Mode
from loopwright.runtime.control.handshake import Stage
from loopwright.runtime.control.modes import WINDOW
from loopwright.runtime.scan.signal_map import SignalMap

_INTERMITTENT = f"it was bad in more than half of the last {WINDOW} scans"


def alarm_text(kind: str, n: int, unit: Unit, controller: Controller, signal_map: SignalMap) -> str:
    """Return the message of an alarm of loop `n`."""
    name = controller.settings.names[n]
    if kind == "control":
        return f"set to auto but not controlling: {mode_reason(n, unit, controller, signal_map)}"
    if kind == "manual_output" and controller.missed_outputs is not None:
        return f"the manual move to {controller.missed_outputs[n]:g} was interrupted; set the output again"
    limits = unit.loops[name].alarms
    return {
        "pv_high": f"the pv is above its high alarm limit of {limits.high}",
        "pv_low": f"the pv is below its low alarm limit of {limits.low}",
        "deviation": f"the pv is more than {limits.deviation} from its set point",
        "saturation": "the output is held at a limit, in the loop's settings or in the PLC or valve",
        "quality": _pv_fault(name, signal_map),
    }[kind]


def mode_reason(n: int, unit: Unit, controller: Controller, signal_map: SignalMap) -> str:
    """Return why loop `n`, which is shown neither in auto nor in manual, is not controlling."""
    modes, name = controller.modes, controller.settings.names[n]
    interlock = unit.loops[name].interlock
    if modes.actual[n] in (Mode.WAITING, Mode.AUTO):  # auto is shown as waiting until a write is confirmed
        return _waiting_reason(n, unit, controller, signal_map)
    if modes.actual[n] == Mode.TRACK:
        return f'the interlock "{interlock}" is set'
    if interlock and (fault := signal_map.devices.image.fault(interlock)):
        return f'the interlock "{interlock}" cannot be read: {fault}'
    if not modes.measured[n]:
        return _pv_fault(name, signal_map)
    if not modes.tripped[n]:
        return f'the interlock "{interlock}" cannot be read: {_INTERMITTENT}'
    return "the loop latched when its pv failed; the pv is good now, so put the loop in auto again"


def _pv_fault(loop: str, signal_map: SignalMap) -> str:
    return f"the pv is not usable: {signal_map.devices.image.fault(loop) or _INTERMITTENT}"


def _waiting_reason(n: int, unit: Unit, controller: Controller, signal_map: SignalMap) -> str:
    gains, devices = unit.tuning.loops[n], signal_map.devices
    if gains.cascade:
        return f'the inner loop "{gains.mv}" is not in auto'
    readback = unit.loops[gains.pv].readback or gains.mv
    if fault := devices.image.fault(readback):
        return f'the readback "{readback}" is not usable: {fault}'
    device = devices.image.tags[gains.mv].device
    if fault := devices.connections[device].fault:
        return f'device "{device}": {fault}'
    if (watchdog := signal_map.watchdogs.get(device)) and watchdog.stage is not Stage.ACTIVE:
        return f'device "{device}": {watchdog.reason}'
    mv = signal_map.mv[n]
    if devices.overridden is not None and devices.overridden[mv]:
        return f'"{gains.mv}" is in local override at device "{device}"'
    if failure := devices.connections[device].refused.get(int(mv) - devices.image.places[device].start):
        return f'device "{device}": cannot write "{gains.mv}": {failure}'
    if devices.image.late.any():
        return "a device is slow to answer"
    if controller.modes.output_dropouts.failed[n]:
        return f'reading or writing "{gains.mv}" failed in more than half of the last {WINDOW} scans'
    return f'device "{device}" has not confirmed a write of "{gains.mv}" yet'
