"""A site drafted from an I/O list, and judged by the rules that `check` applies."""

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
    name: str
    period: str
    points: list[IoPoint]
    devices: dict[str, Keys] = field(default_factory=dict)
    unaddressed: list[str] = field(default_factory=list)  # devices left at a soft plant's address

    def with_role(self, role: str) -> list[IoPoint]:
        return [point for point in self.points if point.role == role]

    @property
    def pairs(self) -> list[tuple[IoPoint, IoPoint]]:
        return list(zip(self.with_role("pv"), self.with_role("mv"), strict=False))

    @property
    def handshakes(self) -> list[Keys]:
        by_device: dict[str, Keys] = {}
        for point in self.points:
            if point.role in _HANDSHAKE:
                by_device.setdefault(point.device, {"kind": "watchdog"})[point.role] = point.name
        return list(by_device.values()) or [{"kind": "none"}]

    @property
    def warnings(self) -> list[str]:
        loops = len(self.pairs)
        subjects = {
            "at a soft plant's address until you edit it or give --device": self.unaddressed,
            "set to connect without security; docs/opcua.md says how to secure it": [
                name for name, keys in self.devices.items() if "security" in keys
            ],
            "mvs with no pv to pair with, so never written, and steptest cannot move them": [
                point.name for point in self.with_role("mv")[loops:]
            ],
            "pvs with no mv to pair with, so only read and recorded": [
                p.name for p in self.with_role("pv")[loops:]
            ],
            "without a range, so steptest does not record them": [
                p.name for p in self.with_role("pv")[loops:] + self.with_role("dv") if "range" not in p.keys
            ],
            "integers with no raw range, so one count is taken as one unit; if they are scaled, give it": [
                point.name
                for point in self.points
                if "int" in str(point.keys.get("type")) and "range" in point.keys and "raw" not in point.keys
            ],
            "taken as big-endian (ABCD); `check --connect` hints at another order": [
                point.name for point in self.points if point.is_wide and "order" not in point.keys
            ],
        }
        return [f"{', '.join(names)}: {what}" for what, names in subjects.items() if names]

    def address_devices(self, flags: Sequence[str]) -> None:
        """Each flag is NAME=ADDRESS, or a bare address where only one device speaks its protocol."""
        first = {point.device: point for point in reversed(self.points)}
        given: dict[str, Keys] = {}
        for flag in flags:
            name, _, address = flag.rpartition("=")
            settings = device_settings(address)
            fitting = {
                each.listed_device for each in first.values() if bool(each.node) == ("endpoint" in settings)
            }
            if name not in fitting and (name or len(fitting) != 1):
                advice = suggest(name, sorted(fitting))
                raise InputError(
                    f"--device needs NAME=ADDRESS, with a {settings['protocol']} device of the list; {advice}"
                )
            given[name or fitting.pop()] = settings
        for n, device in enumerate(dict.fromkeys(point.device for point in self.points)):
            point = first[device]
            soft = (
                f"opc.tcp://127.0.0.1:{_SOFT_OPCUA_PORT + n}"
                if point.node
                else f"127.0.0.1:{_SOFT_MODBUS_PORT + n}"
            )
            self.devices[device] = dict(given.get(point.listed_device) or device_settings(soft))
            if point.listed_device not in given:
                self.unaddressed.append(device)
            if (unit := point.cells["unit_id"]) and not point.node:
                self.devices[device]["unit"] = int(unit) if unit.isdecimal() and len(unit) < 9 else unit

    def require_sound(self) -> None:
        """Raise every mistake at once, by row."""
        named: dict[str, IoPoint] = {}
        for point in self.points:
            if not point.name:
                point.problems.append("has no tag name")
            elif (other := named.setdefault(point.name, point)) is not point:
                point.problems.append(f"has the name of row {other.row}")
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
        handshake_rows: dict[tuple[str, str], int] = {}
        for point in self.points:
            if point.row in moved and not any(
                point.cells[each] for each in ("range", "range_low", "range_high")
            ):
                point.problems.append("is an mv, so it needs a range")
            if (
                point.role in _HANDSHAKE
                and handshake_rows.setdefault((point.device, point.role), point.row) != point.row
            ):
                point.problems.append(f"is its device's second {point.role}")
            if (point.row in moved or point.role in HANDSHAKE_WRITES) and not _writable(point):
                point.problems.append("is written, so it must be in a holding register or a coil")


def _writable(point: IoPoint) -> bool:
    place: Keys = {
        key: point.keys[key] for key in ("device", "table", "address", "register", "bit") if key in point.keys
    }
    try:
        return Tag.parse(place).modbus.writable
    except InputError:
        return True  # it is a node, or its place has been faulted already


def _rows(points: list[IoPoint]) -> str:
    if len(points) == 1:
        return f"row {points[0].row}" + (f" ({points[0].name})" if points[0].name else "")
    more = f" and {len(points) - _MAX_ROWS_LISTED} more" if len(points) > _MAX_ROWS_LISTED else ""
    return "rows " + ", ".join(str(point.row) for point in points[:_MAX_ROWS_LISTED]) + more
