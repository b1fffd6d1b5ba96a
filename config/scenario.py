"""scenario.toml: what happens to a soft plant and its service, and what must then be true."""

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
    load_document,
    number_at,
    subtables,
    text_at,
)
from loopwright.config.site.site import Site

MAX_ENTRIES = 10_000  # of events, and of expectations

_LOOSE_VALUE = re.compile(r" *= *(?:\[[-+.,\de ]*\])?")  # spaced as in a file: codes = [3, 6]


class Form(NamedTuple):
    """The key that names an entry's subject, what that must be, and the entry's other keys."""

    subject: str | None = None
    among: str = ""
    needs: tuple[str, ...] = ()
    may_have: tuple[str, ...] = ()


SERVICE_ACTIONS = {
    "setpoint": Form("loop", "loops", ("value",)),
    "output": Form("loop", "loops", ("value",)),
    "auto": Form("loop", "loops"),
    "manual": Form("loop", "loops"),
    "kill": Form(),
    "stop": Form(),
    "start": Form(),
    "pause": Form(),
    "resume": Form(),
}
FAULTS = {
    "bad": Form("tag", "tags", (), ("lasting",)),
    "freeze": Form("tag", "tags", (), ("lasting",)),
    "drift": Form("tag", "tags", ("rate",), ("lasting",)),
    "offset": Form("tag", "tags", ("value",), ("lasting",)),
    "spike": Form("tag", "tags", ("value",)),
    "sentinel": Form("tag", "tags", ("value",), ("lasting",)),
    "lag": Form("signal", "inputs", ("time_constant",), ("lasting",)),
    "travel": Form("signal", "inputs", ("rate",), ("lasting",)),
    "fallback": Form("signal", "inputs", ("timeout",), ("value", "lasting")),
    "stick": Form("signal", "inputs", (), ("band", "lasting")),
    "gain": Form("signal", "inputs", ("factor",), ("lasting",)),
    "clamp": Form("signal", "inputs", ("limits",), ("lasting",)),
    "slow": Form("device", "devices", ("delay",), ("lasting",)),
    "lose": Form("device", "devices", (), ("share", "lasting")),
    "halt": Form("device", "devices", (), ("lasting",)),
    "restart": Form("device", "devices", ("lasting",)),
    "busy": Form("device", "devices", (), ("share", "lasting")),
    "ignore-writes": Form("device", "devices", (), ("lasting",)),
    "idle-timeout": Form("device", "Modbus devices", ("delay",), ("lasting",)),
    "one-request": Form("device", "Modbus devices", (), ("lasting",)),
    "one-connection": Form("device", "Modbus devices", (), ("lasting",)),
    "slow-start": Form("device", "Modbus devices", ("delay",), ("lasting",)),
    "gateway-error": Form("device", "Modbus devices", (), ("share", "lasting")),
    "echo": Form("device", "Modbus devices", (), ("lasting",)),
    "functions": Form("device", "Modbus devices", ("codes",), ("lasting",)),
    "server-state": Form("device", "OPC UA devices", ("state",), ("lasting",)),
    "service-level": Form("device", "OPC UA devices", ("value",), ("lasting",)),
    "small-buffers": Form("device", "OPC UA devices", (), ("lasting",)),
    "no-index-ranges": Form("device", "OPC UA devices", (), ("lasting",)),
    "override": Form("signal", "inputs", (), ("lasting",)),
}
ACTIONS = {
    **SERVICE_ACTIONS,
    "disturb": Form("signal", "disturbances", ("value",)),
    "move": Form("signal", "inputs", ("value",)),
    "write": Form("tag", "tags", ("value",)),
    "permit": Form("device", "watchdogs"),
    "forbid": Form("device", "watchdogs"),
    "disconnect": Form("device", "devices"),
    **FAULTS,
    "repair": Form(),
}
CLAIMS = {
    "settles": Form("signal", "signals", ("value", "tolerance", "by"), ("until",)),
    "stays": Form("signal", "signals", ("limits",), ("after", "until")),
    "smooth": Form("signal", "inputs", ("step",), ("after", "until")),
    "sheds": Form("device", "watchdogs", ("after", "within")),
    "active": Form("device", "watchdogs", (), ("after", "until")),
    "written": Form("tag", "tags", ("at_most",), ("after", "until")),
}

Client = Literal["service", "external"]
ServerState = Literal["failed", "suspended", "shutdown", "test", "communication-fault"]


def _keyword_at(raw: Raw, key: str) -> str:
    return (text_at(raw, key) or "").strip().casefold()


def _seconds_at(raw: Raw, key: str) -> float | None:
    try:
        return parse_duration(raw.get(key))
    except InputError:
        return None  # the key reports this itself


def _form_conflicts(raw: Raw, verb: str, forms: Mapping[str, Form], keys: Iterable[str]) -> Iterable[Problem]:
    if form := forms.get(word := _keyword_at(raw, verb)):
        needed = (form.subject, *form.needs)
        for key in keys:
            if key in needed and key not in raw:
                yield Problem((key,), f'is missing; {verb} = "{word}" needs it')
            elif key in raw and key not in (verb, "at", *needed, *form.may_have):
                taken = ", ".join(filter(None, (*needed, *form.may_have))) or "nothing more"
                yield Problem((key,), f'has no meaning for {verb} = "{word}", which takes {taken}', raw[key])


def known_names(plant: Plant, site: Site, loops: Collection[str] = ()) -> dict[str, Collection[str]]:
    """What events and expectations may name, by kind."""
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
    signal: Name | None = None
    device: Name | None = None
    value: Annotated[Number, Field(ge=-1e30, le=1e30)] | None = None
    limits: Range | None = None

    @property
    def form(self) -> Form:
        raise NotImplementedError

    @property
    def subject(self) -> str:
        """The name of the loop, tag, signal or device that it is about."""
        return getattr(self, self.form.subject) if self.form.subject else ""

    def misnamed(self, names: Mapping[str, Collection[str]]) -> Iterable[Problem]:
        form = self.form
        if form.subject and self.subject not in names[form.among]:
            kind = "devices with a watchdog" if form.among == "watchdogs" else form.among
            advice = f"is not one of the {kind}; {suggest(self.subject, names[form.among])}"
            yield Problem((form.subject,), advice, self.subject)


class Event(_Entry):
    """Something done at a simulated time. `rate` is in units a second; `delay` alone is in real time."""

    at: Duration = 0.0
    do: Annotated[str, keyword(Literal[*ACTIONS])] = Field(description="one of " + ", ".join(ACTIONS))
    loop: Name | None = None
    tag: Name | None = None
    rate: Number | None = None
    band: Positive | None = None
    factor: Annotated[Number, Field(ge=-1e6, le=1e6)] | None = None
    delay: PositiveDuration | None = None
    time_constant: PositiveDuration | None = None
    timeout: PositiveDuration | None = None
    share: Annotated[Positive, Field(le=1)] | None = None
    codes: tuple[Annotated[Whole, Field(ge=1, le=127)], ...] | None = None
    state: Annotated[ServerState, keyword(ServerState)] | None = None
    lasting: PositiveDuration | None = None

    @property
    def form(self) -> Form:
        return ACTIONS[self.do]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from _form_conflicts(raw, "do", ACTIONS, cls.model_fields)
        if _keyword_at(raw, "do") == "service-level" and raw.get("value", 0) not in range(256):
            yield Problem(("value",), "must be a whole number from 0 to 255", raw["value"])
        if _keyword_at(raw, "do") == "travel" and (rate := number_at(raw, "rate")) is not None and rate <= 0:
            yield Problem(("rate",), 'must be greater than 0; a valve that never moves is "stick"', rate)


class Expectation(_Entry):
    """A claim about the soft plant's true values, from `after` (or `by`) to `until` (or the end)."""

    that: Annotated[str, keyword(Literal[*CLAIMS])] = Field(description="one of " + ", ".join(CLAIMS))
    tag: Name | None = None
    at_most: Annotated[Whole, Field(ge=0)] | None = None
    tolerance: Positive | None = None
    step: Positive | None = None
    by: Duration | None = None
    after: Duration | None = None
    until: PositiveDuration | None = None
    within: PositiveDuration | None = None

    @property
    def form(self) -> Form:
        return CLAIMS[self.that]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from _form_conflicts(raw, "that", CLAIMS, cls.model_fields)
        for key in ("by", "after"):
            start, until = _seconds_at(raw, key), _seconds_at(raw, "until")
            if start is not None and until is not None and start >= until:
                yield Problem(("until",), f"must come after {key}", raw["until"])


class Scenario(Table):
    """A scenario file on its own. Its times are simulated, and count from when the loops are running."""

    format: Format
    name: Name = "scenario"
    site: RelativePath = Field(description="the path of the site file")
    plant: RelativePath | None = None
    duration: PositiveDuration = Field(description='how long it lasts, such as "30min"')
    speed: Annotated[Number, Field(ge=0.01, le=10_000)] = 1.0
    client: Annotated[Client, keyword(Client)] = "service"
    permit: Flag = True
    strict: Flag = False
    seed: Annotated[Whole, Field(ge=0)] = 0
    events: tuple[Event, ...] = Field((), max_length=MAX_ENTRIES)
    expect: tuple[Expectation, ...] = Field(
        min_length=1, max_length=MAX_ENTRIES, description="an [[expect]] table for each thing to check"
    )

    @limited_suggestions()
    def misnamed(self, names: Mapping[str, Collection[str]]) -> list[Problem]:
        """The names in it that the plant, the site or the tuning does not have."""
        return [
            Problem((group, n, *problem.key), problem.advice, problem.found)
            for group, entries in (("events", self.events), ("expect", self.expect))
            for n, entry in enumerate(entries)
            for problem in entry.misnamed(names)
        ]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if duration := _seconds_at(raw, "duration"):
            yield from _past_the_end(raw, duration)
        events = sorted(subtables(raw, "events"), key=lambda entry: _seconds_at(entry[1], "at") or 0.0)
        state = "running"
        for n, event in events:
            action = _keyword_at(event, "do")
            if action in SERVICE_ACTIONS and _keyword_at(raw, "client") == "external":
                yield Problem(("events", n, "do"), 'needs our service, and client is "external"', event["do"])
            elif action in SERVICE_ACTIONS:
                allowed, following = _SERVICE_STATES.get(action, (("running",), "running"))
                if state not in allowed:
                    yield Problem(
                        ("events", n, "do"), f"cannot be done: the service is then {state}", event["do"]
                    )
                state = following if state in allowed else state


# The states in which each action can be done, and the state that it leaves.
_SERVICE_STATES = {
    "kill": (("running", "paused"), "stopped"),
    "stop": (("running", "paused"), "stopped"),
    "start": (("stopped",), "running"),
    "pause": (("running",), "paused"),
    "resume": (("paused",), "running"),
}


def _past_the_end(raw: Raw, duration: float) -> Iterable[Problem]:
    advice = f"reaches past the end; the duration is {format_duration(duration)}"
    for group, keys in (("events", ("at",)), ("expect", ("by", "after", "until", "within"))):
        for n, entry in subtables(raw, group):
            for key in keys:
                start = (_seconds_at(entry, "after") or 0.0) if key == "within" else 0.0
                if (time := _seconds_at(entry, key)) and start + time > duration * (1 + 1e-12):
                    yield Problem((group, n, key), advice, entry[key])


def parse_fault(text: str, names: Mapping[str, Collection[str]]) -> Event:
    """A fault or other event of the soft plant, as a name and KEY=VALUE pairs. `names` are `known_names`.

    >>> parse_fault("lag signal=valve time_constant=1min", {"inputs": ["valve"]}).time_constant
    60.0
    """
    source = f'the fault "{text}"'
    try:
        kind, *pairs = shlex.split(_LOOSE_VALUE.sub(lambda found: "".join(found[0].split()), text))
    except ValueError:
        kind, pairs = "", [""]
    if not all(pair.partition("=")[2] for pair in pairs):
        raise InputError(f'{source} must be a name and KEY=VALUE pairs, like "drift tag=level rate=0.1"')
    kinds = [each for each in ACTIONS if each not in SERVICE_ACTIONS]
    if kind.casefold() not in kinds:
        raise InputError(f'{source}: there is no fault "{kind}"; {suggest(kind, kinds)}')
    keys = {key: _typed(key, value) for key, _, value in (pair.partition("=") for pair in pairs)}
    event = Event.parse({**keys, "do": kind}, source)
    if problems := list(event.misnamed(names)):
        raise ConfigError(source, problems)
    return event


def _typed(key: str, text: str) -> object:
    """Numbers and arrays are as in TOML. Anything else is text, and so is a name that looks like a number."""
    try:
        return text if key in ("tag", "signal", "device") else tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. The paths in it become absolute."""
    raw = {"name": Path(path).stem, **load_document(path)}
    return Scenario.parse(raw, str(path), folder=Path(path).absolute().parent)
