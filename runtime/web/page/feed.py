"""The data that every open page polls twice a second. It is built once for all pages, to spare the scans.

A reply has `live`, the current values. It also has `facts` (limits, ranges and units) and `alarms`, if the
page's version of them is out of date.
"""

import asyncio
import json
import secrets
import time
from collections.abc import Mapping
from math import inf
from operator import is_not

from loopwright.config import Loop, Unit
from loopwright.config.tuning import LoopGains
from loopwright.runtime.status import Json, unit_status
from loopwright.runtime.unit import UnitRuntime

CACHE_FOR = 0.25  # seconds for which a snapshot is served again
_SHORT_PERIOD = 0.25  # real seconds: a scan this frequent is worth waiting for


class _VersionedJson:
    """JSON that is encoded, and sent, only when it has changed."""

    def __init__(self) -> None:
        self.version, self.encoded = "", b""
        self._content: object = None

    def set(self, content: object) -> None:
        if content != self._content:
            self._content = content
            self.renew(content)

    def renew(self, content: object) -> None:
        self.version, self.encoded = secrets.token_hex(6), _encode(content)


class PageFeed:
    def __init__(self, runtimes: Mapping[str, UnitRuntime], page: str) -> None:
        """`page` is the version of the page's files."""
        self._runtimes, self._page = list(runtimes.values()), page
        self._facts, self._alarms = _VersionedJson(), _VersionedJson()
        self._described: list[Unit | None] = [None] * len(runtimes)
        self._live, self._built_at = b"", -inf
        self._next_scan: asyncio.Future[None] | None = None

    async def poll(self, versions: Mapping[str, str]) -> bytes:
        """Return the JSON reply for a page whose last reply had these `versions`."""
        await self._wait_for_scan()
        now = asyncio.get_running_loop().time()
        if now - self._built_at >= CACHE_FOR:
            self._build()
            self._built_at = now
        members = [b'"live":' + self._live]
        for key, part in ((b"facts", self._facts), (b"alarms", self._alarms)):
            if versions.get(key.decode()) != part.version:
                members.append(b'"%s":%s' % (key, part.encoded))
        return b"{%s}" % b",".join(members)

    async def _wait_for_scan(self) -> None:
        """At a short period, wait for a scan to end: the values are then new, and the next is far off."""
        fastest = min(self._runtimes, key=lambda runtime: runtime.scanner.unit.site.period)
        period = fastest.options.clock.real(fastest.scanner.unit.site.period)
        if period > _SHORT_PERIOD or not fastest.scanner.healthy:
            return
        if self._next_scan is None or self._next_scan.done():
            self._next_scan = fastest.scanner.next_scan()
        awaited = self._next_scan
        await asyncio.wait([awaited], timeout=2 * _SHORT_PERIOD)
        awaited.cancel()  # if it is not done, a reload has replaced its scanner

    def _build(self) -> None:
        units = [runtime.scanner.unit for runtime in self._runtimes]
        if any(map(is_not, units, self._described)):
            self._facts.renew([_unit_facts(unit) for unit in units])  # even if equal: the gains may differ
            self._described = list(units)
        self._alarms.set([runtime.alarms.listed for runtime in self._runtimes])
        versions = {"facts": self._facts.version, "alarms": self._alarms.version}
        live = [_live(runtime) for runtime in self._runtimes]
        self._live = _encode({"time": time.time(), "page": self._page, "versions": versions, "units": live})


def _live(runtime: UnitRuntime) -> Json:
    """Return the unit's status, with its loops as one list for each field."""
    status = unit_status(runtime)
    del status["alarms"]
    loops = list(status["loops"].values())
    columns = {key: [loop[key] for loop in loops] for key in loops[0]}
    return status | {"loops": columns, "speed": runtime.options.clock.speed}


def _encode(content: object) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False, default=vars).encode()


def _unit_facts(unit: Unit) -> Json:
    """Return what the page shows of a unit that only a reload or a retune can change."""
    site = unit.site
    outer = {gains.mv: gains.pv for gains in unit.tuning.loops if gains.cascade}
    return {
        "name": site.name,
        "unverified": unit.unverified,
        "devices": [
            {"name": name, "protocol": device.protocol, "tags": len(site.tags_of(name))}
            for name, device in site.devices.items()
        ],
        "loops": [
            _loop_facts(unit, gains, unit.loops[gains.pv], outer.get(gains.pv)) for gains in unit.tuning.loops
        ],
    }


def _loop_facts(unit: Unit, gains: LoopGains, loop: Loop, outer: str | None) -> Json:
    facts = {
        "name": gains.pv,
        "mv": gains.mv,
        "outer": outer,
        "pv_unit": _unit_of(unit, gains.pv),
        "mv_unit": _unit_of(unit, gains.mv),
        "pv_range": unit.site.tags[gains.pv].range or loop.setpoint_limits,
        "mv_range": unit.site.tags[gains.mv].range or loop.limits,
        "setpoint_limits": loop.setpoint_limits,
        "limits": loop.limits,
        "alarm_high": loop.alarms.high,
        "alarm_low": loop.alarms.low,
        "alarm_deviation": loop.alarms.deviation,
        "setpoint_tag": loop.setpoint_tag,
        "setpoint_tracks_pv": loop.setpoint_tracks_pv,
    }
    return {key: value for key, value in facts.items() if value is not None}


def _unit_of(unit: Unit, signal: str) -> str:
    """Return the tag's engineering unit, or else the plant file's."""
    modelled = unit.plant and (unit.plant.outputs.get(signal) or unit.plant.inputs.get(signal))
    return unit.site.tags[signal].unit or (modelled.unit if modelled else "")
