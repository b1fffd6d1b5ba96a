"""`Draft`: a site drafted from an I/O list, validated by the same rules that `check` applies."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from loopwright.config import ConfigError, InputError, Site, Tag
from loopwright.config.errors import suggest
from loopwright.config.site.loops import HANDSHAKE_READS, HANDSHAKE_WRITES
from loopwright.design.commissioning.addresses import Keys, device_settings
from loopwright.design.commissioning.points import IoPoint

_HANDSHAKE = (*HANDSHAKE_WRITES, *HANDSHAKE_READS)
_SOFT_MODBUS_PORT, _SOFT_OPCUA_PORT = 5020, 4840
_MAX_ROWS_LISTED = 10


@dataclass
class Draft:
    """A site drafted from an I/O list. Pass it to ``drafted_texts`` for the files."""

    name: str
    """The unit's name."""
    period: str
    """The scan period as the site file gives it, such as ``"1s"``."""
    points: list[IoPoint]
    """The list's tags, in order."""
    notes: list[str] = field(default_factory=list)
    """What was read, assumed and skipped."""
    devices: dict[str, Keys] = field(default_factory=dict)
    """Each device's keys in the site file, by name."""
    unaddressed: list[str] = field(default_factory=list)
    """The devices that were given no address, and so have a loopback address for the soft plant."""

    def with_role(self, role: str) -> list[IoPoint]:
        """Return the points that have this ``role``, such as "pv"."""
        return [point for point in self.points if point.role == role]

    @property
    def pairs(self) -> list[tuple[IoPoint, IoPoint]]:
        """The loops, as (pv, mv), paired in the order of the list."""
        return list(zip(self.with_role("pv"), self.with_role("mv"), strict=False))

    @property
    def handshakes(self) -> list[Keys]:
        """The keys of a watchdog for each device that has handshake rows, or else of the kind ``"none"``."""
        by_device: dict[str, Keys] = {}
        for point in self.points:
            if point.role in _HANDSHAKE:
                by_device.setdefault(point.device, {"kind": "watchdog"})[point.role] = point.name
        return list(by_device.values()) or [{"kind": "none"}]

    @property
    def warnings(self) -> list[str]:
        """What to review before the site runs, each with the names of the tags or devices concerned."""
        loops = len(self.pairs)
        spare_pvs, spare_mvs = self.with_role("pv")[loops:], self.with_role("mv")[loops:]
        insecure = [name for name, keys in self.devices.items() if "security" in keys]
        no_range = [point.name for point in spare_pvs + self.with_role("dv") if "range" not in point.keys]
        unscaled = [point.name for point in self.points if point.is_unscaled_integer]
        no_order = [point.name for point in self.points if point.is_wide and "order" not in point.keys]
        subjects = {
            "no address given, so it points at the soft plant; edit it or give --device": self.unaddressed,
            "connects without security; see docs/how-to/connect-opcua.md to secure it": insecure,
            "mv with no pv to pair with; no loop or steptest can move it": [p.name for p in spare_mvs],
            "pv with no mv to pair with; it is only read and recorded": [p.name for p in spare_pvs],
            "no range, so steptest does not record it; add a range": no_range,
            "integer with no raw range, so one count is one unit; if it is scaled, add a raw range": unscaled,
            "byte order assumed to be big-endian (ABCD); confirm it with `check --connect`": no_order,
        }
        return [f"{', '.join(names)}: {what}" for what, names in subjects.items() if names]

    def address_devices(self, flags: Sequence[str]) -> None:
        """Fill in ``devices``. Each of ``flags`` is NAME=ADDRESS, or ADDRESS if only one device fits it."""
        first = {point.device: point for point in reversed(self.points)}
        given: dict[str, Keys] = {}
        for flag in flags:
            name, _, address = flag.rpartition("=")
            settings = device_settings(address)
            is_opcua = "endpoint" in settings
            fitting = {each.listed_device for each in first.values() if bool(each.node) == is_opcua}
            if name not in fitting and (name or len(fitting) != 1):
                wanted = f"NAME=ADDRESS, where NAME is a {settings['protocol']} device in the list"
                raise InputError(f"--device needs {wanted}; {suggest(name, sorted(fitting))}")
            given[name or fitting.pop()] = settings
        for n, device in enumerate(dict.fromkeys(point.device for point in self.points)):
            point = first[device]
            scheme, port = ("opc.tcp://", _SOFT_OPCUA_PORT) if point.node else ("", _SOFT_MODBUS_PORT)
            soft = f"{scheme}127.0.0.1:{port + n}"
            self.devices[device] = dict(given.get(point.listed_device) or device_settings(soft))
            if point.listed_device not in given:
                self.unaddressed.append(device)
            if (unit := point.cells["unit_id"]) and not point.node:
                self.devices[device]["unit"] = int(unit) if unit.isdecimal() and len(unit) < 9 else unit

    def validate(self) -> None:
        """Raise one InputError that lists all of the list's errors, by row."""
        named: dict[str, IoPoint] = {}
        for point in self.points:
            if not point.name:
                point.problems.append("has no tag name")
            elif (other := named.setdefault(point.name, point)) is not point:
                point.problems.append(f"has the same tag name as row {other.row}")
        general = self._site_problems(named)
        self._role_problems()
        if not self.pairs and not any(point.problems for point in self.points):
            general.append("needs at least one pv (PV or AI) and one mv (MV or AO)")
        by_problem: dict[str, list[IoPoint]] = defaultdict(list)
        for point in self.points:
            for problem in point.problems:
                by_problem[problem].append(point)
        if lines := [f"{_rows(points)}: {problem}" for problem, points in by_problem.items()] + general:
            raise InputError("\n".join(lines))

    def _site_problems(self, named: dict[str, IoPoint]) -> list[str]:
        tags = {name: point.keys for name, point in named.items()}
        raw = {"format": 1, "name": self.name, "tuning": "tuning.toml", "period": self.period}
        general = []
        try:
            Site.parse(raw | {"devices": self.devices, "tags": tags, "handshake": self.handshakes})
        except ConfigError as error:
            explained = {name for name, point in named.items() if point.problems}
            for problem in error.problems:
                if problem.key[0] != "tags":
                    general.append(str(problem))
                elif not (problem.key[1] in explained and problem.advice.startswith("is missing")):
                    within = replace(problem, key=problem.key[2:])
                    named[str(problem.key[1])].problems.append(str(within))
        return general

    def _role_problems(self) -> None:
        moved = {mv.row for _, mv in self.pairs}
        first_rows: dict[tuple[str, str], int] = {}
        for point in self.points:
            has_range = any(point.cells[each] for each in ("range", "range_low", "range_high"))
            if point.row in moved and not has_range:
                point.problems.append("is an mv, so it needs a range")
            first_row = first_rows.setdefault((point.device, point.role), point.row)
            if point.role in _HANDSHAKE and first_row != point.row:
                point.problems.append(f"is a second {point.role} tag for its device; keep only one")
            if (point.row in moved or point.role in HANDSHAKE_WRITES) and not _writable(point):
                point.problems.append("is written, so it must be in a holding register or a coil")


def _writable(point: IoPoint) -> bool:
    location_keys = ("device", "table", "address", "register", "bit")
    place = {key: point.keys[key] for key in location_keys if key in point.keys}
    try:
        return Tag.parse(place).modbus.writable
    except InputError:
        return True  # it is an OPC UA node, or its address has been reported as an error already


def _rows(points: list[IoPoint]) -> str:
    if len(points) == 1:
        return f"row {points[0].row}" + (f" ({points[0].name})" if points[0].name else "")
    more = f" and {len(points) - _MAX_ROWS_LISTED} more" if len(points) > _MAX_ROWS_LISTED else ""
    return "rows " + ", ".join(str(point.row) for point in points[:_MAX_ROWS_LISTED]) + more
