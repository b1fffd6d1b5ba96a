"""What all file formats share: the base class of every table, checks between keys, and the value types.

Checks between keys work on ``Raw`` tables, which are not validated yet. The ``..._at`` functions read a key
from one, and ignore a value of the wrong type, because the key's own validator reports that.
"""

import ipaddress
import math
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from loopwright.config.durations import TimeUnit, parse_duration
from loopwright.config.errors import ConfigError, Problem, limited_suggestions, suggest, value_text
from loopwright.config.files import PathLike, read_toml
from loopwright.config.limits import MAX_LENGTH, MAX_PROBLEMS

Raw = Mapping[str, Any]

FORMAT = 1
UNKNOWN_KEY = "unknown key"

_ADVICE = {
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "string_type": "must be text in quotes",
    "string_too_short": "must not be empty",
    "path_type": "must be a path in quotes",
    "finite_number": "must be a finite number",
    "tuple_type": "must be an array",
    "dict_type": "must be a table",
    "model_type": "must be a table",
}

_problems_found: ContextVar[list[int] | None] = ContextVar("problems_found", default=None)  # in one `parse`


class Table(BaseModel):
    """A frozen TOML table that reports all of its errors at once."""

    model_config = ConfigDict(frozen=True, extra="ignore")
    _max_lengths: ClassVar[Mapping[str, int]] = {}  # by key, where the limit is not MAX_LENGTH

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        """Return the errors between keys. The table is still raw, so that one error hides no other."""
        return ()

    @model_validator(mode="wrap")
    @classmethod
    def _validate_whole(cls, raw: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """Collect invalid values, unknown keys and conflicts, until a file has too many to list."""
        found = _problems_found.get() or [0]
        before = found[0]
        if before > MAX_PROBLEMS:
            raise PydanticCustomError("problem", "is not checked, because there are too many errors")
        if not isinstance(raw, Mapping):
            found[0] += not isinstance(raw, cls)
            return handler(raw)
        for key in sorted(cls.model_fields.keys() & raw.keys()):
            most = cls._max_lengths.get(key, MAX_LENGTH)
            if isinstance(raw[key], list | Mapping) and len(raw[key]) > most:  # too slow to validate
                excess = Problem((key,), f"has {len(raw[key]):,} entries; the limit is {most:,}")
                raise ValidationError.from_exception_data(cls.__name__, [_details(excess)])
        room = MAX_PROBLEMS + 1 - before
        keys = {field.alias or name: field for name, field in cls.model_fields.items()}
        unknown = (_unknown_key(str(key), raw[key], keys) for key in raw if key not in keys)
        problems = list(islice(unknown, room))
        if len(problems) < room:
            conflicts = cls._conflicts({key: value for key, value in raw.items() if value is not None})
            problems += islice(conflicts, room - len(problems))
        found[0] = before + len(problems)
        try:
            if len(problems) < room:
                table = handler(raw)
        except ValidationError as error:
            hints = {key: field.description for key, field in keys.items()}
            own = islice(error.errors(include_url=False), room - len(problems))
            problems = [_problem(details, hints) for details in own] + problems
        found[0] = before + len(problems)
        if problems:
            raise ValidationError.from_exception_data(cls.__name__, [_details(each) for each in problems])
        return table

    @classmethod
    def parse(cls, raw: Raw, source: str = "input", *, folder: Path | None = None) -> Self:
        """Validate a dictionary that is laid out like the file.

        Parameters
        ----------
        raw
            The keys and values, as a TOML parser returns them.
        source
            The name with which each error message begins.
        folder
            The folder that relative paths start from. By default they stay relative.

        Returns
        -------
        Self
            The frozen table.

        Raises
        ------
        ConfigError
            With all the errors found.
        """
        outer = _problems_found.set([0])
        try:
            with limited_suggestions():
                return cls.model_validate(raw, context=folder)
        except ValidationError as error:
            raise ConfigError(source, (_problem(details, {}) for details in error.errors())) from None
        finally:
            _problems_found.reset(outer)


def load_document(path: PathLike) -> dict[str, Any]:
    """Read a TOML file, and refuse it if its format is newer than this release reads."""
    raw = read_toml(path)
    version = raw.get("format")
    if type(version) is int and version > FORMAT:
        advice = f"this release reads format {FORMAT}; upgrade Loopwright to read this file"
        raise ConfigError(str(path), [Problem(("format",), advice, version)])
    return raw


def subtables(raw: Raw, key: str) -> Iterator[tuple[Any, Raw]]:
    """Yield the name or position and the content of each table under a key, skipping other values."""
    value = raw.get(key)
    children: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Mapping):
        children = value.items()
    elif isinstance(value, list | tuple):
        children = enumerate(value)
    for name, child in children:
        table = vars(child) if isinstance(child, Table) else child
        if isinstance(table, Mapping):
            yield name, {key: value for key, value in table.items() if value is not None}


def text_at(raw: Raw, key: str) -> str | None:
    value = raw.get(key)
    return value if isinstance(value, str) else None


def keyword_at(raw: Raw, key: str) -> str:
    """Return the keyword under a key in lower case, or "" if there is none."""
    return (text_at(raw, key) or "").strip().casefold()


def number_at(raw: Raw, key: str) -> float | None:
    value = raw.get(key)
    return value if _is_number(value) else None


def range_at(raw: Raw, key: str) -> tuple[float, float] | None:
    match raw.get(key):
        case [low, high] if _is_number(low) and _is_number(high) and low < high:
            return low, high
    return None


def out_of_range(raw: Raw, key: str, range_key: str) -> Iterator[Problem]:
    """Yield a problem if the number under ``key`` lies outside the range under ``range_key``."""
    value, bounds = number_at(raw, key), range_at(raw, range_key)
    if value is not None and bounds and not bounds[0] <= value <= bounds[1]:
        yield Problem((key,), f"must lie within {range_key} = {value_text(bounds)}", value)


def not_both(raw: Raw, first: str, second: str) -> Iterator[Problem]:
    """Yield a problem if a table has both of two keys that exclude each other."""
    if first in raw and second in raw:
        yield Problem((second,), f"give {first} or {second}, not both", raw[second])


def both_or_neither(raw: Raw, first: str, second: str) -> Iterator[Problem]:
    """Yield a problem if a table has only one of two keys that work together."""
    for given, partner in ((first, second), (second, first)):
        if given in raw and partner not in raw:
            yield Problem((partner,), f"is missing; {given} needs it")


def login_conflicts(raw: Raw) -> Iterator[Problem]:
    """Yield a problem unless a table has a ``user`` with one source for its password, or neither."""
    yield from not_both(raw, "password_env", "password_file")
    if ("user" in raw) != ("password_env" in raw or "password_file" in raw):
        yield Problem(("user",), "a login needs user, and password_env or password_file", raw.get("user"))


def path_in(folder: Path, name: str) -> Path:
    """Return a path relative to a folder. It may have backslashes, as in a file written on Windows."""
    return folder / name.replace("\\", "/")


def keyword(choices: Any) -> BeforeValidator:
    """Return a validator that accepts the values of a Literal in any letter case."""
    spellings = {choice.casefold(): choice for choice in get_args(choices)}

    def respell(value: object) -> object:
        if isinstance(value, str) and value.strip().casefold() in spellings:
            return spellings[value.strip().casefold()]
        raise ValueError("must be one of " + ", ".join(map(value_text, spellings.values())))

    return BeforeValidator(respell)


def between(shortest: str, longest: str) -> AfterValidator:
    """Return a validator that limits a duration. The limits are written as in a file, such as ``"50ms"``."""

    def check(seconds: float) -> float:
        if not parse_duration(shortest) <= seconds <= parse_duration(longest):
            raise ValueError(f'must be from "{shortest}" to "{longest}"')
        return seconds

    return AfterValidator(check)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _two_numbers(value: object) -> object:
    match value:
        case [first, second] if _is_number(first) and _is_number(second):
            return value
    raise ValueError("must be two finite numbers, such as [0.0, 100.0]")


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    if not bounds[0] < bounds[1] or math.isinf(bounds[1] - bounds[0]):
        raise ValueError("must be [low, high], with low below high")
    return bounds


def _supported_format(version: object) -> object:
    if type(version) is not int or version != FORMAT:
        raise ValueError(f"must be {FORMAT}")
    return version


def _relative_to_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("must be a path, with no null character")
    return path_in(info.context or Path(), str(path))


def _unknown_key(key: str, value: object, known: Iterable[str]) -> Problem:
    shown = None if "password" in key.casefold() else value
    return Problem((key,), f"{UNKNOWN_KEY}; {suggest(key, known)}", shown)


def _problem(details: ErrorDetails, hints: Mapping[str, str | None]) -> Problem:
    """Reword one of pydantic's errors. ``hints`` say what to give for each missing key."""
    key = tuple(part for part in details["loc"] if part != "[key]")
    if details["type"] == "missing":
        hint = hints.get(str(key[0]))
        return Problem(key, f"is missing; give {hint}" if hint else "is missing")
    advice = _ADVICE.get(details["type"], details["msg"])
    return Problem(
        key, advice.removeprefix("Value error, ").replace("Input should", "must"), details["input"]
    )


def _details(problem: Problem) -> InitErrorDetails:
    error = PydanticCustomError("problem", "{advice}", {"advice": problem.advice})
    return InitErrorDetails(type=error, loc=problem.key, input=problem.found)


Name = Annotated[str, Field(strict=True, min_length=1)]
Flag = Annotated[bool, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Pair = Annotated[tuple[float, float], BeforeValidator(_two_numbers)]
Range = Annotated[Pair, AfterValidator(_rising)]
Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(lambda seconds: f"{seconds!r}s")]
PositiveDuration = Annotated[Duration, Field(gt=0)]
RelativePath = Annotated[Path, AfterValidator(_relative_to_file)]
Format = Annotated[int, BeforeValidator(_supported_format), Field(description=f"format = {FORMAT}")]
FileTimeUnit = Annotated[TimeUnit, keyword(TimeUnit), Field(description='"s", "min" or "h"')]


def host_and_port(text: str) -> tuple[str, int]:
    """Split an address such as ``"127.0.0.1:8750"``, or raise a ValueError."""
    try:
        address = urlsplit(f"//{text}")
        if address.hostname and address.port and address.netloc == text:
            return address.hostname, address.port
    except ValueError:
        pass
    raise ValueError('must be an address and a port, such as "127.0.0.1:8750"')


def _socket_address(text: str) -> str:
    host_and_port(text)
    return text


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.casefold() == "localhost"


SocketAddress = Annotated[Name, AfterValidator(_socket_address)]
