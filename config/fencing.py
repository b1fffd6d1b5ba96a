"""What a unit needs for its epochs to work, and for a standby to take over before the PLC gives up."""

from collections.abc import Iterable, Mapping

from loopwright.config.durations import format_duration
from loopwright.config.errors import Problem
from loopwright.config.loops import FENCE_ROLES, Loop
from loopwright.config.site import Site
from loopwright.config.tuning import Tuning

WIDE_ENOUGH = ("int32", "uint32", "int64", "uint64", "float32", "float64")  # a seal has 23 bits
_WATCHDOG_MARGIN = 2.0


def fence_problems(site: Site, tuning: Tuning, loops: Mapping[str, Loop]) -> Iterable[Problem]:
    for device, handshake in site.watchdogs.items():
        if not handshake.epoch:
            continue
        for name in (handshake.tags[role] for role in FENCE_ROLES):
            tag = site.tags[name]
            if not tag.node and tag.modbus.type not in WIDE_ENOUGH:
                yield Problem(
                    ("tags", name, "type"), 'must be "int32" for an epoch or a seal', tag.modbus.type
                )
            if tag.raw:
                yield Problem(("tags", name, "raw"), "must go: an epoch or a seal is not scaled", tag.raw)
        for gains in tuning.loops:
            mv = None if gains.cascade else site.tags.get(gains.mv)
            if not (mv and mv.device == device):
                continue
            if loops[gains.pv].write_on_change:
                advice = "cannot be used with an epoch, since every sealed write carries all the outputs"
                yield Problem(("loops", gains.pv, "write_on_change"), advice, True)
            if not loops[gains.pv].readback:
                advice = "is missing; with an epoch, the mv's tag may hold a write that the PLC has ignored"
                yield Problem(("loops", gains.pv, "readback"), advice)


def standby_warnings(site: Site) -> Iterable[str]:
    if site.standby is None:
        return
    if len(site.standby.etcd) < 3:
        yield "[standby] names fewer than three etcd members, so the loss of one can stop the loops"
    takeover = site.standby.takeover(site.period)
    need, safe = format_duration(takeover), format_duration(_WATCHDOG_MARGIN * takeover)
    wanted = f"a takeover may need {need}, so make it {safe}"
    for device, handshake in site.watchdogs.items():
        if handshake.timeout is None:
            yield f'the watchdog time of "{device}" is not stated as timeout; {wanted} or more'
        elif handshake.timeout < _WATCHDOG_MARGIN * takeover:
            time = format_duration(handshake.timeout)
            yield f'the watchdog time of "{device}", {time}, is short for a standby; {wanted} or more'
        if not handshake.epoch:
            yield f'device "{device}" checks no epoch, so it would take a late write from an earlier owner'
