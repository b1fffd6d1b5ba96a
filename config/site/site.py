"""The top level of the site file and its [history] table, the checks between its tables, and loading it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, ValidationError

from loopwright.config.errors import Key, Problem, suggest
from loopwright.config.files import PathLike
from loopwright.config.limits import MAX_LOOPS
from loopwright.config.schema import (
    Duration,
    Flag,
    Format,
    Name,
    Raw,
    RelativePath,
    Table,
    Whole,
    between,
    load_document,
    number_at,
    subtables,
    text_at,
)
from loopwright.config.site.api import Api
from loopwright.config.site.loops import (
    HANDSHAKE_ROLES,
    LOOP_READS,
    LOOP_WRITES,
    Handshake,
    Handshakes,
    Loop,
)
from loopwright.config.site.modbus import ModbusSettings
from loopwright.config.site.opcua_server import OpcuaServer
from loopwright.config.site.protocols import AnyDevice, settings_type
from loopwright.config.site.standby import Standby
from loopwright.config.site.tags import (
    MODBUS_KEYS,
    OPCUA_KEYS,
    SAME_DEVICE_KEYS,
    ModbusLocation,
    Tag,
    modbus_conflicts,
)


def _long_enough(seconds: float) -> float:
    if seconds < 60:
        raise ValueError('must be at least "1min"; to keep nothing, use record = false')
    return seconds


class History(Table):
    """How much history the unit keeps, and whether the service checks the health of its loops.

    The history is the file ``NAME.history.db`` in ``state_dir``. A reload applies new values.
    """

    record: Flag = True
    """Record every scan. With ``false`` there are no trends, exports or health figures, and an existing
    history file is left alone.
    """
    megabytes: Annotated[Whole, Field(ge=1, le=10**7)] = 1000
    """The largest size of the history file, in MB. When it is full, the oldest scans are deleted first and
    their summaries stay longer. SQLite's log beside the file adds some megabytes, and more while a large
    unit is being summarised.
    """
    keep: Annotated[Duration, AfterValidator(_long_enough)] = 30 * 86_400.0
    """How long history is kept, at least ``"1min"``. Older data is deleted in pieces of up to a quarter of
    this time. Data ages only while the service is recording, so neither an outage nor a wrong clock erases
    anything.
    """
    health_alarms: Flag = True
    """Check the last 24 hours of history about every 10 minutes, and raise the ``oscillation`` and
    ``model`` alarms.
    """


class SiteAccess(Table):
    """The keys of a site file that a client needs to reach the running unit. Changes need a restart."""

    format: Format
    """The version of the file format. A file in a newer format is refused, with the advice to upgrade."""
    name: Annotated[Name, Field(max_length=60, description="the unit's name")]
    """The unit's name in logs, HTTP routes and its state file, up to 60 characters. Units that run in one
    service need different names. A change needs a restart.
    """
    state_dir: RelativePath = Field(Path("state"), validate_default=True)
    """The folder for the unit's saved state, audit trail, history and tokens. A change needs a restart."""
    api: Api = Api()
    """Where the operator page and the HTTP API are served, and who may use them."""


class Site(SiteAccess):
    """One process unit: its devices, its tags, and the loops that are scanned together.

    Notes
    -----
    This is the site file alone, with durations in seconds. ``load_unit`` also reads the tuning and the
    plant, and checks the three against each other.
    """

    tuning: RelativePath = Field(description="the path of the tuning file")
    """The tuning file, which gives the loops, their pairing and their gains."""
    plant: RelativePath | None = None
    """A plant file, or the name of a bundled plant. With it, every tuning is verified before it runs.
    Without it, tunings run unverified, with a warning.
    """
    period: Annotated[Duration, between("1ms", "24h")] = Field(description='the scan period, such as "1s"')
    """The scan period, from ``"1ms"`` to ``"24h"``."""
    resume_within: Duration = 300.0
    """The longest outage of the service after which loops return to auto by themselves. After a longer one
    they are left in manual, with a ``resume`` alarm.
    """
    devices: dict[Name, AnyDevice] = Field(description="a [devices.NAME] table for each device")
    """The PLCs, servers and instruments that hold the tags, up to 40,000."""
    tags: dict[Name, Tag] = Field(description="a [tags.NAME] table for each pv and mv")
    """The values in the devices. Every pv, mv and feed-forward disturbance of the tuning needs a tag of the
    same name.
    """
    loops: dict[Name, Loop] = Field(default_factory=dict)
    """The settings of each loop, under the name of its pv. A loop of the tuning that has no table here runs
    with the defaults.
    """
    handshake: Handshakes = Field(description='a [handshake] table with kind = "watchdog" or kind = "none"')
    """The watchdog handshake with the PLC, or ``kind = "none"`` to run without one. For several devices,
    write ``[[handshake]]`` once for each.
    """
    history: History = History()
    """How much history is kept. History is recorded even without this table."""
    opcua_server: OpcuaServer | None = None
    """Serves the loops to a SCADA over OPC UA. Without this table the server is off."""
    standby: Standby | None = None
    """Lets several instances run this unit, of which one writes. Without this table the instance runs
    alone.
    """

    _max_lengths: ClassVar[Mapping[str, int]] = {"loops": MAX_LOOPS, "devices": 2 * MAX_LOOPS}

    def tags_of(self, device: str) -> dict[str, Tag]:
        """Return the tags of one device.

        Parameters
        ----------
        device
            The device's name in ``devices``.

        Returns
        -------
        dict
            The tags by name, in the file's order.
        """
        return {name: tag for name, tag in self.tags.items() if tag.device == device}

    def places(self, name: str) -> list[object]:
        """Return the memory that a tag occupies in its device, to find overlaps between site files.

        Parameters
        ----------
        name
            The tag's name in ``tags``.

        Returns
        -------
        list
            One hashable value for each Modbus bit, or one for an OPC UA value. Tags that overlap have a
            value in common, even if their site files give the device different names.
        """
        tag = self.tags[name]
        cells: list[object] = [(tag.node, tag.element, tag.member)] if tag.node else _bits(tag.modbus)
        hardware = _hardware_id(vars(self.devices[tag.device]))
        return [(hardware, cell) for cell in cells]

    @property
    def watchdogs(self) -> dict[str, Handshake]:
        """The handshakes of the kind ``"watchdog"``, by the name of the device that each covers."""
        return {self.tags[each.heartbeat].device: each for each in self.handshake if each.heartbeat}

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        tags = {str(name): tag for name, tag in subtables(raw, "tags")}
        yield from _location_conflicts(dict(subtables(raw, "devices")), tags)
        for name, tag in tags.items():
            yield from _unknown_tags(("tags", name), tag, ("status", *SAME_DEVICE_KEYS), tags)
            yield from _same_device_conflicts(name, tags)
        for name, loop in subtables(raw, "loops"):
            yield from _unknown_tags(("loops", name), loop, (*LOOP_READS, *LOOP_WRITES), tags)
        yield from _handshake_conflicts(raw, tags)


def _unknown_tags(at: Key, table: Raw, keys: Iterable[str], tags: Mapping[str, Raw]) -> Iterable[Problem]:
    for key in keys:
        name = text_at(table, key)
        if name and name not in tags:
            yield Problem((*at, key), f"is not one of the [tags]; {suggest(name, tags)}", name)


def _same_device_conflicts(name: str, tags: Mapping[str, Raw]) -> Iterable[Problem]:
    for key in SAME_DEVICE_KEYS:
        partner = text_at(tags[name], key) or ""
        if partner == name or (partner in tags and tags[partner].get("device") != tags[name].get("device")):
            yield Problem(("tags", name, key), "must be another tag of the same device", partner)


def _location_conflicts(devices: Mapping[Any, Raw], tags: Mapping[str, Raw]) -> Iterable[Problem]:
    """Yield the tags whose device is unknown, whose address does not suit it, or that overlap another."""
    occupants: dict[object, str] = {}
    for name, tag in tags.items():
        device = text_at(tag, "device")
        if device and device not in devices:
            advice = f"is not one of the [devices]; {suggest(device, map(str, devices))}"
            yield Problem(("tags", name, "device"), advice, device)
        kind = settings_type(devices.get(device, {}))
        if kind is None:
            continue
        problems, cells = _modbus_cells(tag) if issubclass(kind, ModbusSettings) else _opcua_cells(tag)
        yield from (Problem(("tags", name, *each.key), each.advice, each.found) for each in problems)
        # Two device tables may lead to the same hardware.
        hardware = _hardware_id(devices[device])
        others = {occupants.setdefault((hardware, cell), name) for cell in cells} - {name}
        if others:
            key = next(key for key in ("node", "address", "register", "device") if key in tag)
            advice = f'overlaps the tag "{min(others)}"; give each tag its own address or node'
            yield Problem(("tags", name, key), advice, tag[key])


def _hardware_id(device: Raw) -> str:
    """Return a text that is equal for two device tables that plainly lead to the same hardware."""
    address = f"{device.get('endpoint') or ''}{device.get('host') or ''}".casefold().rstrip("/")
    return repr([address.replace("localhost", "127.0.0.1"), device.get("port", 502), device.get("unit", 1)])


def _modbus_cells(raw: Raw) -> tuple[list[Problem], list[object]]:
    """Return the errors in a Modbus tag's location, and the cells of memory that it occupies."""
    relevant = (*MODBUS_KEYS, *OPCUA_KEYS, "device", "raw", "range", "invalid")
    place_keys = {key: raw[key] for key in relevant if key in raw}
    if "manual_number" in raw:
        place_keys["register"] = raw["manual_number"]
    try:
        tag = Tag.model_validate(place_keys)
    except ValidationError:
        return [], []  # the tag's own validation reports these
    if problems := list(modbus_conflicts(tag)):
        return problems, []
    return [], _cells(tag.modbus)


def _cells(place: ModbusLocation) -> list[object]:
    # With the bit as part of the cell, single bits may be picked out of a word that another tag reads whole.
    return [(place.table, place.address + offset, place.mask) for offset in range(place.width)]


def _bits(place: ModbusLocation) -> list[object]:
    bits = [bit for bit in range(16) if place.mask >> bit & 1]
    return [(place.table, place.address + offset, bit) for offset in range(place.width) for bit in bits]


def _opcua_cells(raw: Raw) -> tuple[list[Problem], list[object]]:
    advice = "is for Modbus; an OPC UA tag has a node, and takes its type from the server"
    problems = [Problem((key,), advice, raw[key]) for key in MODBUS_KEYS if key in raw]
    if "node" not in raw:
        problems.append(Problem(("node",), 'is missing; give a node id, such as "ns=2;s=Level"'))
    place = text_at(raw, "node"), number_at(raw, "element"), text_at(raw, "member")
    return problems, [place] if place[0] else []


def _handshake_conflicts(raw: Raw, tags: Mapping[str, Raw]) -> Iterable[Problem]:
    several = isinstance(raw.get("handshake"), list | tuple)
    covered: set[str] = set()
    for n, handshake in subtables(raw if several else {"handshake": [raw.get("handshake")]}, "handshake"):
        at: Key = ("handshake", n) if several else ("handshake",)
        yield from _unknown_tags(at, handshake, HANDSHAKE_ROLES, tags)
        names = [name for role in HANDSHAKE_ROLES if (name := text_at(handshake, role)) and name in tags]
        devices = {device for name in names if (device := text_at(tags[name], "device"))}
        if len(set(names)) < len(names):
            yield Problem(at, "names one tag twice; give each key its own tag")
        if len(devices) > 1:
            yield Problem(at, f"has tags in {' and '.join(sorted(devices))}; keep them in one device")
        elif devices & covered:
            yield Problem(at, f'is a second handshake for "{min(devices)}"; a device can have only one')
        covered |= devices


def site_document(path: PathLike) -> dict[str, Any]:
    return {"name": Path(path).stem, **load_document(path)}


def parse_site(raw: Raw, path: PathLike) -> Site:
    return Site.parse(raw, str(path), folder=Path(path).absolute().parent)


def load_site(path: PathLike) -> Site:
    """Read a site file alone, without its tuning or its plant.

    Parameters
    ----------
    path
        The file to read.

    Returns
    -------
    Site
        The site, with absolute paths and durations in seconds.

    Raises
    ------
    InputError
        If the file cannot be read or has errors. All of its errors are reported together.
    """
    return parse_site(site_document(path), path)


def load_site_access(path: PathLike) -> SiteAccess:
    """Read only the keys that reach a running unit, so that it can be operated despite errors elsewhere."""
    raw = site_document(path)
    keys = {key: raw[key] for key in SiteAccess.model_fields if key in raw}
    return SiteAccess.parse(keys, str(path), folder=Path(path).absolute().parent)
