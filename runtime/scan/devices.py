"""All of a unit's devices, read and written concurrently, with their `device` and `write` alarms."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from math import inf

import numpy as np

from loopwright.adapters import Device
from loopwright.adapters.codecs import INTEGER_TYPES, limits
from loopwright.config import DeviceSettings, InputError, Site, Tag
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control.arrays import Mask, Values, clip
from loopwright.runtime.scan.connection import DeviceConnection
from loopwright.runtime.scan.tag_image import TagImage
from loopwright.runtime.scan.timing import Clock

OpenDevice = Callable[[DeviceSettings, Sequence[Tag], float], Device]

# Shares of the period. A device that takes longer is left to finish while the scan goes on.
_READ_WAIT = 0.6
_SCAN_WAIT = 0.9
_LATE = 4.0  # periods after which an old reading no longer stands in for a new one
_EXPIRY = 4.0  # periods after which an output that has not gone out is dropped
_ALARM_OFF_DELAY = 3  # scans with no failed write that clear its alarm, so that a busy device raises only one

# In real seconds.
_SHORTEST_TIMEOUT, _LONGEST_TIMEOUT = 0.5, 2.0
_SOFTPLANT_START = 20.0


class DeviceSet:
    """A scan reads into `image` and writes from an array of the same order."""

    def __init__(self, site: Site, clock: Clock, alarms: AlarmBoard, open_device: OpenDevice) -> None:
        tags = {device: tags for device in site.devices if (tags := site.tags_of(device))}
        self.image = TagImage(tags)
        self.connections: dict[str, DeviceConnection] = {}
        count = len(self.image.names) + 1
        self.refused = np.zeros(count, bool)  # the tag's last write did not arrive
        self.confirmed_at = np.full(count, -inf)  # the loop time of its last write that did
        # By tag, in this scan; None where that holds for no tag.
        self.reconnected: Mask | None = None  # its device may have restarted since the last scan
        self.overridden: Mask | None = None  # someone has forced it at the device
        self.types = ["unknown"] * len(self.image.names)
        self.kept_period = True  # every device that is up answered within this scan
        self._raw_low, self._raw_high = _bounds(self.types)
        self.clock, self._alarms = clock, alarms
        self._period, self._slack = clock.real(site.period), clock.real(clock.slack)
        self._scan_start = 0.0
        self._openings_seen: dict[str, int] = {}
        self._write_alarms: dict[str, int] = {}  # by device: scans without a failed write until it clears

        default = min(max(self._period, _SHORTEST_TIMEOUT), _LONGEST_TIMEOUT)
        self._timeouts = {name: site.devices[name].timeout or default for name in tags}
        for name, timeout in self._timeouts.items():
            device = open_device(site.devices[name], list(tags[name].values()), timeout)
            confirmed_at = self.confirmed_at[self.image.places[name]]
            self.connections[name] = DeviceConnection(name, device, clock.speed, confirmed_at, self._changed)

    @property
    def now(self) -> float:
        """The event loop's time, in real seconds."""
        return asyncio.get_running_loop().time()

    @property
    def resolution(self) -> Values:
        return self.image.resolution

    async def wait_for_connections(self, timeout: float) -> None:
        """Wait briefly for each device to connect. With --speed, all must prove to be the soft plant."""
        try:
            async with asyncio.timeout(timeout if self.clock.speed == 1 else _SOFTPLANT_START):
                for connection in self.connections.values():
                    await connection.tried.wait()
                    while connection.fault and self.clock.speed != 1:
                        await asyncio.sleep(0.05)
        except TimeoutError:
            if self.clock.speed != 1:
                raise InputError(
                    f'--speed needs the soft plant, but device "{connection.name}" cannot be checked: '
                    f"{connection.fault}"
                ) from None

    async def read(self, since: float = -inf) -> TagImage:
        """Read all devices into `image`. A reading requested before the loop time `since` counts as late."""
        self._scan_start = self.now
        await self._wait([connection.start_read() for connection in self.connections.values()], _READ_WAIT)
        self.kept_period = not any(connection.in_progress for connection in self.connections.values())
        oldest = max(self.now - _LATE * self._period - self._slack, since)
        self.reconnected = self.overridden = None
        for name, connection in self.connections.items():
            if not (readings := connection.readings):
                self.image.mark_bad(name, connection.fault or "not read yet")
                continue
            self.image.store(name, readings, late=readings.time < oldest)
            place = self.image.places[name]
            if self._openings_seen.get(name) != connection.openings:
                self._openings_seen[name] = connection.openings
                self.reconnected = self._marked(self.reconnected, place)
            if readings.overridden:
                tags = [place.start + n for n in readings.overridden]
                self.overridden = self._marked(self.overridden, tags)
        self._clear_write_alarms()
        self.image.validate(self.clock.now())
        return self.image

    async def write(self, values: Values, lease_end: float) -> None:
        """Write the engineering values that are not NaN, but nothing after the loop time `lease_end`."""
        await self._wait(self._start_writes(values, self._scan_start, lease_end), _SCAN_WAIT)
        self.kept_period &= not any(connection.in_progress for connection in self.connections.values())

    async def write_now(self, name: str, values: Values, lease_end: float) -> str | None:
        """Write to one tag's device between scans, and wait. Returns why the write failed, or None."""
        n, device = self.image.position[name], self.image.tags[name].device
        place, connection = self.image.places[device], self.connections[device]
        connection.start_write(self._to_raw(values)[place], self._expiry(device, self.now), lease_end)
        refused = await asyncio.shield(connection.last_write)
        if refused is None:
            return connection.fault or connection.refused.get(n - place.start, "no answer")
        return refused.get(n - place.start)

    async def write_last(self, values: Values, lease_end: float) -> None:
        """Make the last write before stopping, and wait for it."""
        self._start_writes(values, self.now, lease_end)
        await self.settle(2 * max(self._timeouts.values()))

    async def settle(self, timeout: float | None = None) -> None:
        """Wait until every write has arrived, or has been given up."""
        await asyncio.wait([each.last_write for each in self.connections.values()], timeout=timeout)

    def as_held(self, values: Values) -> Values:
        """Return the raw numbers that the tags will hold once these engineering values are written."""
        raw = self._to_raw(values)
        return np.where(self.resolution[:-1] > 0, np.rint(raw) + 0.0, raw)  # an integer has no minus zero

    def _start_writes(
        self, values: Values, computed_at: float, lease_end: float
    ) -> list[asyncio.Future[None] | None]:
        raw = self._to_raw(values)
        return [
            self.connections[name].start_write(raw[place], self._expiry(name, computed_at), lease_end)
            for name, place in self.image.places.items()
            if not np.isnan(raw[place]).all()
        ]

    def _to_raw(self, values: Values) -> Values:
        # A readback a little beyond its range can be more than the mv's type holds.
        return clip(self.image.scaling.to_raw(values[:-1]), self._raw_low, self._raw_high)

    def _expiry(self, device: str, computed_at: float) -> float:
        return computed_at + max(_EXPIRY * self._period, self._timeouts[device])

    async def _wait(self, started: Iterable[asyncio.Future[None] | None], share: float) -> None:
        if futures := [future for future in started if future]:
            left = self._scan_start + share * self._period + self._slack - self.now
            await asyncio.wait(futures, timeout=max(left, 0.0))

    def _marked(self, mask: Mask | None, tags: slice | list[int]) -> Mask:
        mask = np.zeros_like(self.refused) if mask is None else mask
        mask[tags] = True
        return mask

    def _clear_write_alarms(self) -> None:
        for name, left in list(self._write_alarms.items()):
            self._write_alarms[name] = _ALARM_OFF_DELAY if self.connections[name].refused else left - 1
            if not self._write_alarms[name]:
                del self._write_alarms[name]
                self._alarms.set("write", name, None)

    def _changed(self, connection: DeviceConnection) -> None:
        """Update the alarms and the tags' types, when a connection's fault or failed writes change."""
        place = self.image.places[connection.name]
        self._alarms.set("device", connection.name, connection.fault)
        self.refused[place] = False
        self.refused[[place.start + tag for tag in connection.refused]] = True
        failures = [f'"{self.image.names[place.start + n]}": {why}' for n, why in connection.refused.items()]
        if failures:
            self._alarms.set("write", connection.name, "cannot write " + "; ".join(failures[:5]))
            self._write_alarms[connection.name] = _ALARM_OFF_DELAY
        if connection.info and self.types[place] != (types := [info.type for info in connection.info]):
            self.types[place] = types
            self.image.set_types(self.types)
            self._raw_low, self._raw_high = _bounds(self.types)


def _bounds(types: Sequence[str]) -> tuple[Values, Values]:
    counts = {kind: limits(kind) for kind in INTEGER_TYPES}
    low, high = np.array([counts.get(kind, (-inf, inf)) for kind in types]).T.copy()
    return low, high
