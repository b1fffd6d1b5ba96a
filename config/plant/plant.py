"""plant.toml: how the process responds.

A plant as the text of its file, in the form that a person would write.
"""

import math
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import tomlkit
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from loopwright.config.durations import SECONDS_IN
from loopwright.config.errors import InputError, Problem, suggest
from loopwright.config.files import PathLike, write_whole
from loopwright.config.limits import MAX_SIGNALS
from loopwright.config.plant.expression import parse_transfer
from loopwright.config.plant.transfer import Polynomial, Transfer
from loopwright.config.schema import (
    FileTimeUnit,
    Format,
    Name,
    NotNegative,
    Number,
    Positive,
    Range,
    Raw,
    Table,
    load_document,
    outside,
    subtables,
)

_BUNDLED = Path(str(files("loopwright.config.plant"))) / "bundled"
_GROUPS = ("inputs", "outputs", "disturbances")


class Signal(Table):
    """An input, an output or a disturbance. The model relates deviations from `nominal`."""

    unit: str = ""
    nominal: Number = 0.0
    range: Range | None = None
    scale: Positive | None = None
    noise: NotNegative = 0.0  # the standard deviation that a simulation adds to a measurement

    @property
    def effective_scale(self) -> float:
        """A change that matters: `scale`, else the width of the range, else 1."""
        return self.scale or (self.range[1] - self.range[0] if self.range else 1.0)

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        return outside(raw, "nominal", "range")


class Uncertainty(Table):
    """How far one element may be from its model, either way."""

    gain: NotNegative = 0.0  # a fraction of the gain
    lag: NotNegative = 0.0  # a fraction of its time constants, all together
    delay: NotNegative = 0.0  # in the file's time unit, since a dead time may be zero


class _Lags(Table):
    gain: Number = Field(description="gain with lags and leads, or num with den")
    lags: tuple[NotNegative, ...] = ()
    leads: tuple[Number, ...] = ()
    delay: NotNegative = 0.0


class _Polynomials(Table):
    num: tuple[Number, ...] = Field(min_length=1, description="the numerator, in falling powers of s")
    den: tuple[Number, ...] = Field(min_length=1, description="the denominator, in falling powers of s")
    delay: NotNegative = 0.0


def _element(entry: object) -> Transfer:
    if isinstance(entry, Transfer):
        element = entry
    elif isinstance(entry, str):
        element = parse_transfer(entry)
    elif isinstance(entry, Mapping) and ("num" in entry or "den" in entry):
        element = Transfer(**vars(_Polynomials.model_validate(entry)))
    elif isinstance(entry, Mapping):
        element = Transfer.from_lags(**vars(_Lags.model_validate(entry)))
    elif isinstance(entry, int | float) and not isinstance(entry, bool) and abs(entry) < 1e300:
        element = Transfer((entry,))
    else:
        raise InputError('must be a finite gain, a text like "2 exp(-3s) / (10s + 1)", or a table')
    if element.delay < 0:
        raise InputError("has a negative dead time; write a delay as exp(-3s)")
    if len(element.num) > len(element.den):
        raise InputError("has more zeros than poles, which no process has; add the missing lag")
    return element


Element = Annotated[Transfer, PlainValidator(_element), PlainSerializer(vars)]


class Plant(Table):
    """A transfer matrix with named signals. `model` is in `time_unit`; `transfer` gives seconds."""

    format: Format
    name: str = ""
    time_unit: FileTimeUnit
    inputs: dict[Name, Signal] = Field(description="an [inputs.NAME] table for each input")
    outputs: dict[Name, Signal] = Field(description="an [outputs.NAME] table for each output")
    disturbances: dict[Name, Signal] = Field(default_factory=dict)
    model: dict[str, dict[str, Element]] = Field(description="a [model.OUTPUT] table for each output")
    uncertainty: dict[str, dict[str, Uncertainty]] = Field(default_factory=dict)

    @property
    def unit_seconds(self) -> float:
        """Seconds in the file's time unit."""
        return SECONDS_IN[self.time_unit]

    def transfer(self, output: str, source: str) -> Transfer:
        """From an input or a disturbance to an output, in seconds. Zero where the model has no entry."""
        if output not in self.outputs or not (source in self.inputs or source in self.disturbances):
            raise InputError(f'the plant has no path from "{source}" to "{output}"')
        return self.model.get(output, {}).get(source, Transfer()).rescaled(self.unit_seconds)

    @model_validator(mode="wrap")
    @classmethod
    def _refuse_oversize(cls, raw: Any, handler: Any) -> Any:
        for group in _GROUPS if isinstance(raw, Mapping) else ():
            if isinstance(raw.get(group), Mapping) and len(raw[group]) > MAX_SIGNALS:
                raise InputError(f"has {len(raw[group])} {group}; the limit is {MAX_SIGNALS}")
        return handler(raw)

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        groups = {group: dict(subtables(raw, group)) for group in _GROUPS}
        seen: dict[str, str] = {}
        for group, signals in groups.items():
            if group != "disturbances" and raw.get(group) == {}:
                yield Problem((group,), "must name at least one signal")
            for name in signals:
                if seen.setdefault(name, group) != group:
                    yield Problem((group, name), f"is also one of the {seen[name]}; give each its own name")
        for name, signal in groups["inputs"].items():
            if "nominal" not in signal and any(outside({**signal, "nominal": 0}, "nominal", "range")):
                yield Problem(("inputs", name, "nominal"), "is missing, and its default, 0, is out of range")
        sources = [str(name) for name in (*groups["inputs"], *groups["disturbances"])]
        for table in ("model", "uncertainty"):
            for output, row in subtables(raw, table):
                if output not in groups["outputs"]:
                    advice = suggest(str(output), map(str, groups["outputs"]))
                    yield Problem((table, output), f"is not an output; {advice}")
                for source in row:
                    if seen.get(source, "outputs") == "outputs":
                        advice = f"is not an input or a disturbance; {suggest(source, sources)}"
                        yield Problem((table, output, source), advice, row[source])


def bundled_plants() -> dict[str, str]:
    """The names of the published plants that come with Loopwright, each with its description."""
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(_BUNDLED.glob("*.toml"))
    }


def plant_path(source: PathLike) -> Path:
    """The file behind a path or a bundled plant's name. A file of that name comes first."""
    path, name = Path(source), str(source).casefold()
    if path.suffix or len(path.parts) != 1 or len(name) > 100 or path.is_file():
        return path
    if name not in bundled_plants():
        raise InputError(
            f"{source}: is neither a file nor a bundled plant; {suggest(name, bundled_plants())}"
        )
    return _BUNDLED / f"{name}.toml"


def load_plant(source: PathLike) -> Plant:
    """Read a plant file, or a bundled plant by its name.

    >>> load_plant("wood-berry").transfer("y1", "u1")
    Transfer(num=(12.8,), den=(1002.0, 1.0), delay=60.0)
    """
    path = plant_path(source)
    return Plant.parse({"name": path.stem, **load_document(path)}, str(source))


def save_plant(plant: Plant, path: PathLike, comment: str = "") -> None:
    """Write a plant file, whole or not at all, with `comment` at its head. Elements keep six figures."""
    document: dict[str, Any] = {"format": plant.format, "name": plant.name, "time_unit": plant.time_unit}
    for group in ("inputs", "outputs", "disturbances"):
        if signals := getattr(plant, group):
            document[group] = {
                name: {**signal.model_dump(exclude_defaults=True), "nominal": signal.nominal}
                for name, signal in signals.items()
            }
    document["model"] = {
        output: {source: _inline(_element_text(each)) for source, each in row.items()}
        for output, row in plant.model.items()
    }
    if plant.uncertainty:
        document["uncertainty"] = {
            output: {source: _inline(each.model_dump()) for source, each in row.items()}
            for output, row in plant.uncertainty.items()
        }
    lines = ("".join(filter(str.isprintable, line)) for line in comment.splitlines())
    write_whole(path, "".join(f"# {line}".rstrip() + "\n" for line in lines) + tomlkit.dumps(document))


def _element_text(element: Transfer) -> dict[str, Any]:
    lags, leads = _time_constants(element.den), _time_constants(element.num)
    if lags is None or leads is None or min(lags, default=1.0) < 0:
        keys: dict[str, Any] = {"num": list(map(_short, element.num)), "den": list(map(_short, element.den))}
    else:
        times = {name: list(map(_short, each)) for name, each in (("lags", lags), ("leads", leads)) if each}
        keys = {"gain": _short(element.num[-1]), **times}
    return {**keys, "delay": _short(element.delay)}


def _time_constants(polynomial: Polynomial) -> list[float] | None:
    """The T of each factor (Ts + 1), if there are at most two and they are real."""
    if not polynomial[-1] or len(polynomial) > 3:
        return None
    scaled = [coefficient / polynomial[-1] for coefficient in polynomial[:-1]]
    if len(scaled) < 2:
        return scaled
    product, total = scaled
    if total**2 < 4 * product:
        return None
    larger = (total + math.copysign(math.sqrt(total**2 - 4 * product), total)) / 2
    return [larger, product / larger]


def _inline(keys: dict[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(keys)
    return table


def _short(value: float) -> float:
    return float(f"{value:.6g}")
