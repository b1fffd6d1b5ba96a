"""In plain words, why a loop is not controlling."""

from typing import TYPE_CHECKING

from loopwright.runtime.control import Mode
from loopwright.runtime.control.handshake import Stage
from loopwright.runtime.control.modes import WINDOW

if TYPE_CHECKING:
    from loopwright.runtime.scan.scanner import Scanner

_INTERMITTENT = f"it was bad in more than half of the last {WINDOW} scans"


def mode_reason(scanner: "Scanner", n: int) -> str:
    """For a loop that is neither in auto nor in manual."""
    mode = Mode(scanner.modes[n])
    name, image = scanner.controller.settings.names[n], scanner.devices.image
    loop = scanner.unit.loops[name]
    if scanner.standing_by:
        return scanner.authority.why_idle or "changing owner"
    if mode is Mode.WAITING:
        return _why_waiting(scanner, n)
    if mode is Mode.TRACK:
        return f'the interlock "{loop.interlock}" is set'
    if loop.interlock and (fault := image.fault(loop.interlock)):
        return f'the interlock "{loop.interlock}" cannot be read: {fault}'
    if not scanner.controller.modes.measured[n]:
        return pv_fault(scanner, name)
    if not scanner.controller.modes.tripped[n]:
        return f'the interlock "{loop.interlock}" cannot be read: {_INTERMITTENT}'
    return "the pv has been bad, and the loop is latched; put it in auto again"


def pv_fault(scanner: "Scanner", loop: str) -> str:
    return f"the pv is not usable: {scanner.devices.image.fault(loop) or _INTERMITTENT}"


def _why_waiting(scanner: "Scanner", n: int) -> str:
    gains, devices = scanner.unit.tuning.loops[n], scanner.devices
    if gains.cascade:
        return f'the inner loop "{gains.mv}" is not in auto'
    readback = scanner.unit.loops[gains.pv].readback or gains.mv
    if fault := devices.image.fault(readback):
        return f'the readback "{readback}" is not usable: {fault}'
    device = devices.image.tags[gains.mv].device
    if fault := devices.connections[device].fault:
        return f'device "{device}": {fault}'
    if (watchdog := scanner.watchdogs.get(device)) and watchdog.stage is not Stage.ACTIVE:
        return f'device "{device}": {watchdog.reason}'
    mv = scanner.signal_map.mv[n]
    if devices.overridden is not None and devices.overridden[mv]:
        return f'"{gains.mv}" is in local override at device "{device}"'
    if failure := devices.connections[device].refused.get(int(mv) - devices.image.places[device].start):
        return f'device "{device}" does not take "{gains.mv}": {failure}'
    if devices.image.late.any():
        return "a device is slow to answer"
    if scanner.controller.modes.output_dropouts.failed[n]:
        return f'reading or writing "{gains.mv}" failed in more than half of the last {WINDOW} scans'
    return f'device "{device}" has yet to confirm a write of "{gains.mv}"'
