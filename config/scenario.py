"""The scenario file: timed events and faults for the soft plant and the service, and the expected results."""

import re
import shlex
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from loopwright.config.durations import format_duration, parse_duration
from loopwright.config.errors import ConfigError, InputError, Problem, limited_suggestions, suggest
from loopwright.config.files import PathLike
from loopwright.config.plant.plant import Plant
from loopwright.config.schema import (
    Duration,
    Flag,
    Format,
    Name,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Raw,
    RelativePath,
    Table,
    Whole,
    keyword,
    keyword_at,
    load_document,
    number_at,
    subtables,
)
from loopwright.config.site.site import Site

MAX_ENTRIES = 10_000  # of events, and of expectations

_SPACED_VALUE = re.compile(r" *= *(?:\[[-+.,\de ]*\])?")  # as in codes = [3, 6]


class EntryKeys(NamedTuple):
    """The keys that one kind of event or expectation takes."""

    subject: str | None = None
    """The key that names what the entry acts on or checks, if there is one."""
    subject_kind: str = ""
    """What the subject must be, as a key of ``known_names``."""
    required: tuple[str, ...] = ()
    """The other keys that it needs."""
    optional: tuple[str, ...] = ()
    """The keys that it may have."""


SERVICE_ACTIONS = {
    "setpoint": EntryKeys("loop", "loops", ("value",)),
    "output": EntryKeys("loop", "loops", ("value",)),
    "auto": EntryKeys("loop", "loops"),
    "manual": EntryKeys("loop", "loops"),
    "kill": EntryKeys(),
    "stop": EntryKeys(),
    "start": EntryKeys(),
    "pause": EntryKeys(),
    "resume": EntryKeys(),
}
FAULTS = {
    "bad": EntryKeys("tag", "tags", (), ("lasting",)),
    "freeze": EntryKeys("tag", "tags", (), ("lasting",)),
    "drift": EntryKeys("tag", "tags", ("rate",), ("lasting",)),
    "offset": EntryKeys("tag", "tags", ("value",), ("lasting",)),
    "spike": EntryKeys("tag", "tags", ("value",)),
    "sentinel": EntryKeys("tag", "tags", ("value",), ("lasting",)),
    "lag": EntryKeys("signal", "inputs", ("time_constant",), ("lasting",)),
    "travel": EntryKeys("signal", "inputs", ("rate",), ("lasting",)),
    "fallback": EntryKeys("signal", "inputs", ("timeout",), ("value", "lasting")),
    "stick": EntryKeys("signal", "inputs", (), ("band", "lasting")),
    "gain": EntryKeys("signal", "inputs", ("factor",), ("lasting",)),
    "clamp": EntryKeys("signal", "inputs", ("limits",), ("lasting",)),
    "slow": EntryKeys("device", "devices", ("delay",), ("lasting",)),
    "lose": EntryKeys("device", "devices", (), ("share", "lasting")),
    "halt": EntryKeys("device", "devices", (), ("lasting",)),
    "restart": EntryKeys("device", "devices", ("lasting",)),
    "busy": EntryKeys("device", "devices", (), ("share", "lasting")),
    "ignore-writes": EntryKeys("device", "devices", (), ("lasting",)),
    "idle-timeout": EntryKeys("device", "Modbus devices", ("delay",), ("lasting",)),
    "one-request": EntryKeys("device", "Modbus devices", (), ("lasting",)),
    "one-connection": EntryKeys("device", "Modbus devices", (), ("lasting",)),
    "slow-start": EntryKeys("device", "Modbus devices", ("delay",), ("lasting",)),
    "gateway-error": EntryKeys("device", "Modbus devices", (), ("share", "lasting")),
    "echo": EntryKeys("device", "Modbus devices", (), ("lasting",)),
    "functions": EntryKeys("device", "Modbus devices", ("codes",), ("lasting",)),
    "server-state": EntryKeys("device", "OPC UA devices", ("state",), ("lasting",)),
    "service-level": EntryKeys("device", "OPC UA devices", ("value",), ("lasting",)),
    "small-buffers": EntryKeys("device", "OPC UA devices", (), ("lasting",)),
    "no-index-ranges": EntryKeys("device", "OPC UA devices", (), ("lasting",)),
    "override": EntryKeys("signal", "inputs", (), ("lasting",)),
}
ACTIONS = {
    **SERVICE_ACTIONS,
    "disturb": EntryKeys("signal", "disturbances", ("value",)),
    "move": EntryKeys("signal", "inputs", ("value",)),
    "write": EntryKeys("tag", "tags", ("value",)),
    "permit": EntryKeys("device", "watchdogs"),
    "forbid": EntryKeys("device", "watchdogs"),
    "disconnect": EntryKeys("device", "devices"),
    **FAULTS,
    "repair": EntryKeys(),
}
EXPECTATIONS = {
    "settles": EntryKeys("signal", "signals", ("value", "tolerance", "by"), ("until",)),
    "stays": EntryKeys("signal", "signals", ("limits",), ("after", "until")),
    "smooth": EntryKeys("signal", "inputs", ("step",), ("after", "until")),
    "sheds": EntryKeys("device", "watchdogs", ("after", "within")),
    "active": EntryKeys("device", "watchdogs", (), ("after", "until")),
    "written": EntryKeys("tag", "tags", ("at_most",), ("after", "until")),
}

Client = Literal["service", "external"]
ServerState = Literal["failed", "suspended", "shutdown", "test", "communication-fault"]


def _seconds_at(raw: Raw, key: str) -> float | None:
    try:
        return parse_duration(raw.get(key))
    except InputError:
        return None  # the key's own validator reports this


def _key_conflicts(raw: Raw, verb: str, kinds: dict[str, EntryKeys], keys: Raw) -> Iterable[Problem]:
    """Yield the keys that are missing or unused for the kind of entry. ``verb`` is "do" or "that"."""
    if kind := kinds.get(word := keyword_at(raw, verb)):
        needed = (kind.subject, *kind.required)
        for key in keys:
            if key in needed and key not in raw:
                yield Problem((key,), f'is missing; {verb} = "{word}" needs it')
            elif key in raw and key not in (verb, "at", *needed, *kind.optional):
                taken = ", ".join(filter(None, (*needed, *kind.optional))) or "no other keys"
                yield Problem((key,), f'is not used by {verb} = "{word}", which takes {taken}', raw[key])


def known_names(plant: Plant, site: Site, loops: Collection[str] = ()) -> dict[str, Collection[str]]:
    """Return the names that events and expectations may use, by kind."""
    return {
        "loops": loops,
        "tags": site.tags,
        "devices": site.devices,
        "Modbus devices": [name for name, each in site.devices.items() if each.protocol != "opcua"],
        "OPC UA devices": [name for name, each in site.devices.items() if each.protocol == "opcua"],
        "watchdogs": site.watchdogs,
        "inputs": plant.inputs,
        "disturbances": plant.disturbances,
        "signals": plant.outputs | plant.inputs | plant.disturbances,
    }


class _Entry(Table):
    """The keys that an event and an expectation share."""

    signal: Name | None = None
    """The signal concerned, by its name in the plant file. For ``disturb`` it is a disturbance, and for
    ``settles`` and ``stays`` any signal. Otherwise it must be one of the plant's inputs (an mv).
    """
    device: Name | None = None
    """The device concerned, by its name in the site file. For ``permit``, ``forbid``, ``sheds`` and
    ``active``, it must have a watchdog handshake.
    """
    value: Annotated[Number, Field(ge=-1e30, le=1e30)] | None = None
    """The value that an event sets, or that ``settles`` expects, in engineering units. For ``offset`` it is
    the error in the reading, for ``sentinel`` a raw value, and for ``service-level`` a whole number from 0
    to 255. For ``fallback``, the default is the low end of the output's range.
    """
    limits: Range | None = None
    """Two limits, as ``[low, high]`` in engineering units. The ``clamp`` fault holds an output within them,
    and ``stays`` expects a signal never to leave them.
    """

    @property
    def entry_keys(self) -> EntryKeys:
        raise NotImplementedError

    @property
    def subject(self) -> str:
        """The name of the loop, tag, signal or device concerned, or "" if there is none."""
        return getattr(self, self.entry_keys.subject) if self.entry_keys.subject else ""

    def unknown_names(self, names: Mapping[str, Collection[str]]) -> Iterable[Problem]:
        """Yield a problem if the subject is not among ``names``, which come from ``known_names``."""
        key, kind = self.entry_keys.subject, self.entry_keys.subject_kind
        if key and self.subject not in names[kind]:
            plural = "devices with a watchdog" if kind == "watchdogs" else kind
            advice = f"is not one of the {plural}; {suggest(self.subject, names[kind])}"
            yield Problem((key,), advice, self.subject)


class Event(_Entry):
    """An action or a fault at a given simulated time.

    Each kind of event takes only some of these keys, and refuses the others.
    """

    at: Duration = 0.0
    """When the event happens, in simulated time from the start. Events in the soft plant happen at that
    exact instant, and those in the service as soon as possible after it.
    """
    do: Annotated[str, keyword(Literal[*ACTIONS])] = Field(description="one of " + ", ".join(ACTIONS))
    """The kind of event or fault."""
    loop: Name | None = None
    """The loop that ``setpoint``, ``output``, ``auto`` or ``manual`` acts on, by the name of its pv."""
    tag: Name | None = None
    """The tag that ``write`` or a sensor fault acts on."""
    rate: Number | None = None
    """The rate of a reading's ``drift``, or the speed of a valve's ``travel``, in engineering units a
    second. For ``travel`` it must be above 0.
    """
    band: Positive | None = None
    """For ``stick``, the valve jumps to the output only when the two differ by more than this, in
    engineering units. By default the valve never moves.
    """
    factor: Annotated[Number, Field(ge=-1e6, le=1e6)] | None = None
    """For ``gain``, the factor that multiplies the process gain from this input, about its nominal value."""
    delay: PositiveDuration | None = None
    """The delay of replies for ``slow``, the idle time after which ``idle-timeout`` closes a connection, or
    the time for which ``slow-start`` ignores requests. Unlike the other durations, it is in real time.
    """
    time_constant: PositiveDuration | None = None
    """For ``lag``, the time constant with which the valve follows the output."""
    timeout: PositiveDuration | None = None
    """For ``fallback``, how long the output may go unwritten before it falls back to ``value``."""
    share: Annotated[Positive, Field(le=1)] | None = None
    """For ``lose``, ``busy`` and ``gateway-error``, the fraction of the requests that is affected. The
    default is 1.
    """
    codes: tuple[Annotated[Whole, Field(ge=1, le=127)], ...] | None = None
    """For ``functions``, the Modbus function codes that the device still supports. The others get exception
    1, but device identification is always answered.
    """
    state: Annotated[ServerState, keyword(ServerState)] | None = None
    """For ``server-state``, the ServerState that the OPC UA server shows."""
    lasting: PositiveDuration | None = None
    """How long a fault lasts. By default it stays until a ``repair`` event. ``restart`` requires this key,
    and ``spike`` does not take it.
    """

    @property
    def entry_keys(self) -> EntryKeys:
        return ACTIONS[self.do]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from _key_conflicts(raw, "do", ACTIONS, cls.model_fields)
        if keyword_at(raw, "do") == "service-level" and raw.get("value", 0) not in range(256):
            yield Problem(("value",), "must be a whole number from 0 to 255", raw["value"])
        if keyword_at(raw, "do") == "travel" and (rate := number_at(raw, "rate")) is not None and rate <= 0:
            yield Problem(("rate",), 'must be greater than 0; for a stuck valve, use do = "stick"', rate)


class Expectation(_Entry):
    """A condition that must hold for the scenario to pass.

    It is checked against the true process values, not against what a faulty sensor shows. Each kind of
    expectation takes only some of these keys, and refuses the others.
    """

    that: Annotated[str, keyword(Literal[*EXPECTATIONS])] = Field(
        description="one of " + ", ".join(EXPECTATIONS)
    )
    """The kind of expectation."""
    tag: Name | None = None
    """For ``written``, the tag whose writes are counted."""
    at_most: Annotated[Whole, Field(ge=0)] | None = None
    """For ``written``, the most writes that the tag may get, whether or not they change its value."""
    tolerance: Positive | None = None
    """For ``settles``, how far the signal may be from ``value``, in engineering units."""
    step: Positive | None = None
    """For ``smooth``, the largest jump that the input may make, in engineering units."""
    by: Duration | None = None
    """For ``settles``, the simulated time from which the signal must stay within ``tolerance``."""
    after: Duration | None = None
    """The simulated time at which the check begins. The default is the start. ``sheds`` requires it, and
    expects the device to be using the service's outputs at that time.
    """
    until: PositiveDuration | None = None
    """The simulated time at which the check ends. The default is the end of the scenario."""
    within: PositiveDuration | None = None
    """For ``sheds``, how soon after ``after`` the device must fall back to local control."""

    @property
    def entry_keys(self) -> EntryKeys:
        return EXPECTATIONS[self.that]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from _key_conflicts(raw, "that", EXPECTATIONS, cls.model_fields)
        for key in ("by", "after"):
            start, until = _seconds_at(raw, key), _seconds_at(raw, "until")
            if start is not None and until is not None and start >= until:
                yield Problem(("until",), f"must come after {key}", raw["until"])


class Scenario(Table):
    """A test of a site against the soft plant: timed events and faults, and the results to expect.

    Times are simulated. Time 0 is the moment when all the loops that start in auto have taken control.
    """

    format: Format
    """The version of the file format. A file in a newer format is refused, with the advice to upgrade."""
    name: Name = "scenario"
    """The scenario's name in reports."""
    site: RelativePath = Field(description="the path of the site file")
    """The site file to test. The service runs on a private copy with loopback addresses, so it cannot reach
    the hardware that the file names.
    """
    plant: RelativePath | None = None
    """The process that the soft plant simulates, as a plant file or the name of a bundled plant. The
    default is the site's plant. Give another to test what happens when the model is wrong.
    """
    duration: PositiveDuration = Field(description='how long it lasts, such as "30min"')
    """How long the scenario lasts, in simulated time. No event or expectation may lie beyond it."""
    speed: Annotated[Number, Field(ge=0.01, le=10_000)] = 1.0
    """How many times faster than real time the scenario runs. The service needs real time for each scan, so
    at too high a speed it scans less often.
    """
    client: Annotated[Client, keyword(Client)] = "service"
    """With ``"service"``, Loopwright's service controls the soft plant. With ``"external"``, the service is
    not started, and the soft plant listens at the site file's own addresses for another client, such as a
    real PLC. Time then counts from that client's first write.
    """
    permit: Flag = True
    """Whether the operator has given the permit at the start. With ``false``, time counts from when the
    service is up.
    """
    strict: Flag = False
    """Make the soft plant refuse what real PLCs refuse, such as a Modbus address with no tag, or an OPC UA
    write of the wrong type.
    """
    seed: Annotated[Whole, Field(ge=0)] = 0
    """The seed of the random measurement ``noise`` that the plant file describes."""
    events: tuple[Event, ...] = Field((), max_length=MAX_ENTRIES)
    """The events and faults, up to 10,000."""
    expect: tuple[Expectation, ...] = Field(
        min_length=1, max_length=MAX_ENTRIES, description="an [[expect]] table for each thing to check"
    )
    """The expectations, from 1 to 10,000 of them."""

    @limited_suggestions()
    def unknown_names(self, names: Mapping[str, Collection[str]]) -> list[Problem]:
        """Return a problem for each name that the plant, the site or the tuning does not have."""
        return [
            Problem((group, n, *problem.key), problem.advice, problem.found)
            for group, entries in (("events", self.events), ("expect", self.expect))
            for n, entry in enumerate(entries)
            for problem in entry.unknown_names(names)
        ]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if duration := _seconds_at(raw, "duration"):
            yield from _past_the_end(raw, duration)
        events = sorted(subtables(raw, "events"), key=lambda entry: _seconds_at(entry[1], "at") or 0.0)
        state = "running"
        for n, event in events:
            action, at = keyword_at(event, "do"), ("events", n, "do")
            if action in SERVICE_ACTIONS and keyword_at(raw, "client") == "external":
                yield Problem(at, 'needs the service, which client = "external" does not start', event["do"])
            elif action in SERVICE_ACTIONS:
                allowed, following = _SERVICE_STATES.get(action, (("running",), "running"))
                if state not in allowed:
                    yield Problem(at, f"is not possible, because the service is {state} by then", event["do"])
                state = following if state in allowed else state


# For each action, the states of the service in which it is possible, and the state afterwards.
_SERVICE_STATES = {
    "kill": (("running", "paused"), "stopped"),
    "stop": (("running", "paused"), "stopped"),
    "start": (("stopped",), "running"),
    "pause": (("running",), "paused"),
    "resume": (("paused",), "running"),
}


def _past_the_end(raw: Raw, duration: float) -> Iterable[Problem]:
    advice = f"is after the end of the scenario, whose duration is {format_duration(duration)}"
    for group, keys in (("events", ("at",)), ("expect", ("by", "after", "until", "within"))):
        for n, entry in subtables(raw, group):
            for key in keys:
                start = (_seconds_at(entry, "after") or 0.0) if key == "within" else 0.0
                if (time := _seconds_at(entry, key)) and start + time > duration * (1 + 1e-12):
                    yield Problem((group, n, key), advice, entry[key])


def parse_fault(text: str, names: Mapping[str, Collection[str]]) -> Event:
    """Parse a ``--fault``, which is a name and KEY=VALUE pairs. ``names`` come from ``known_names``.

    >>> parse_fault("lag signal=valve time_constant=1min", {"inputs": ["valve"]}).time_constant
    60.0
    """
    source = f'the fault "{text}"'
    try:
        kind, *pairs = shlex.split(_SPACED_VALUE.sub(lambda found: "".join(found[0].split()), text))
    except ValueError:
        kind, pairs = "", [""]
    if not all(pair.partition("=")[2] for pair in pairs):
        raise InputError(f'{source} must be a name and KEY=VALUE pairs, like "drift tag=level rate=0.1"')
    kinds = [each for each in ACTIONS if each not in SERVICE_ACTIONS]
    if kind.casefold() not in kinds:
        raise InputError(f'{source}: there is no fault "{kind}"; {suggest(kind, kinds)}')
    keys = {key: _parse_value(key, value) for key, _, value in (pair.partition("=") for pair in pairs)}
    event = Event.parse({**keys, "do": kind}, source)
    if problems := list(event.unknown_names(names)):
        raise ConfigError(source, problems)
    return event


def _parse_value(key: str, text: str) -> object:
    """Parse a number or an array as in TOML. Anything else is text, as is a name that looks like a number."""
    try:
        return text if key in ("tag", "signal", "device") else tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. The paths in it become absolute."""
    raw = {"name": Path(path).stem, **load_document(path)}
    return Scenario.parse(raw, str(path), folder=Path(path).absolute().parent)
