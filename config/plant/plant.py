"""The plant file: its keys, loading and saving it, and the bundled plants."""

import math
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, ClassVar

import tomlkit
from pydantic import Field, PlainSerializer, PlainValidator

from loopwright.config.durations import SECONDS_IN
from loopwright.config.errors import InputError, Problem, suggest
from loopwright.config.files import PathLike, toml_comment, write_atomically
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
    out_of_range,
    subtables,
)

_BUNDLED = Path(str(files("loopwright.config.plant"))) / "bundled"
_GROUPS = ("inputs", "outputs", "disturbances")


class Signal(Table):
    """One signal of the process: an input (mv), an output (pv) or a disturbance.

    Every key is optional. Values are in the signal's engineering unit.
    """

    unit: str = ""
    """The engineering unit, such as ``"kg/h"``. It is only displayed."""
    nominal: Number = 0.0
    """The value at the operating point. The model describes deviations from it. It must lie within
    ``range``, so an input whose range excludes 0 must state it.
    """
    range: Range | None = None
    """The lowest and highest value, as ``[low, high]``. In a simulation, an input saturates at these ends."""
    scale: Positive | None = None
    """The size of a change that matters. Signals are divided by their scales before they are compared or
    added, as for Ms, Mt and sums of IAE. The default is the width of ``range``, or 1 if there is no range.
    """
    noise: NotNegative = 0.0
    """The standard deviation of the noise that simulations and the soft plant add to the measurement of an
    output or a disturbance.
    """

    @property
    def effective_scale(self) -> float:
        """The scale in use, which is ``scale``, or else the width of ``range``, or else 1."""
        return self.scale or (self.range[1] - self.range[0] if self.range else 1.0)

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        return out_of_range(raw, "nominal", "range")


class Uncertainty(Table):
    """How far one element of the model may differ from the real process, in either direction."""

    gain: NotNegative = 0.0
    """The possible error in the gain, as a fraction. 0.1 means ±10 %."""
    lag: NotNegative = 0.0
    """The possible error in the time constants, as a fraction. They all change together."""
    delay: NotNegative = 0.0
    """The possible error in the dead time, in the file's ``time_unit``. It is a time and not a fraction,
    because the model's dead time may be zero.
    """


class _Lags(Table):
    """The transfer function ``gain ∏(lead s + 1) / ∏(lag s + 1) exp(-delay s)``."""

    gain: Number = Field(description="gain with lags and leads, or num with den")
    """The steady-state gain, in units of the output per unit of the input."""
    lags: tuple[NotNegative, ...] = ()
    """The time constants of the poles, in the file's ``time_unit``."""
    leads: tuple[Number, ...] = ()
    """The time constants of the zeros, in the file's ``time_unit``. A negative lead gives an inverse
    response. There may be no more leads than lags.
    """
    delay: NotNegative = 0.0
    """The dead time, in the file's ``time_unit``."""


class _Polynomials(Table):
    """The transfer function ``num(s) / den(s) exp(-delay s)``, with time in the file's ``time_unit``."""

    num: tuple[Number, ...] = Field(min_length=1, description="the numerator, highest power of s first")
    """The numerator's coefficients, highest power of s first. Its order may not exceed the denominator's."""
    den: tuple[Number, ...] = Field(min_length=1, description="the denominator, highest power of s first")
    """The denominator's coefficients, highest power of s first, so ``[14.9, 1.0]`` is 14.9 s + 1. The order
    is at most 30.
    """
    delay: NotNegative = 0.0
    """The dead time, in the file's ``time_unit``."""


def _element(entry: object) -> Transfer:
    """Convert one entry of [model], in any of its forms, to a transfer function."""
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
        raise InputError('must be a finite gain, an expression like "2 exp(-3s) / (10s + 1)", or a table')
    if element.delay < 0:
        raise InputError("has a negative dead time; write a delay as exp(-3s)")
    if len(element.num) > len(element.den):
        raise InputError("has more zeros than poles, so it is improper; add the missing lag")
    return element


Element = Annotated[Transfer, PlainValidator(_element), PlainSerializer(vars)]


class Plant(Table):
    """A linear model of the process: named signals, and the transfer functions between them.

    Notes
    -----
    ``model`` and ``uncertainty`` keep the file's time unit. ``transfer`` returns an element in seconds.
    """

    format: Format
    """The version of the file format. A file in a newer format is refused, with the advice to upgrade."""
    name: str = ""
    """The plant's name, as shown in results and reports."""
    time_unit: FileTimeUnit
    """The unit of every time constant and dead time in this file."""
    inputs: dict[Name, Signal] = Field(description="an [inputs.NAME] table for each input")
    """The manipulated variables (mvs), from 1 to 500 of them. A name may be any text, but no two signals of
    the plant may share one.
    """
    outputs: dict[Name, Signal] = Field(description="an [outputs.NAME] table for each output")
    """The process variables (pvs), from 1 to 500 of them."""
    disturbances: dict[Name, Signal] = Field(default_factory=dict)
    """Signals that move the outputs, but that no loop moves. There may be up to 500."""
    model: dict[str, dict[str, Element]] = Field(description="a [model.OUTPUT] table for each output")
    """One table for each output, which holds the transfer function (element) from each input or disturbance
    to that output. A missing element is zero. An element has one dead time, and no more zeros than poles.
    """
    uncertainty: dict[str, dict[str, Uncertainty]] = Field(default_factory=dict)
    """How far each element may differ from the model, as in
    ``top.reflux = { gain = 0.1, lag = 0.2, delay = 0.5 }``. The ``optimal`` design method allows for these
    errors.
    """

    _max_lengths: ClassVar[Mapping[str, int]] = dict.fromkeys(_GROUPS, MAX_SIGNALS)

    @property
    def unit_seconds(self) -> float:
        """The number of seconds in ``time_unit``."""
        return SECONDS_IN[self.time_unit]

    def transfer(self, output: str, source: str) -> Transfer:
        """Return one element of the model, with time in seconds.

        Parameters
        ----------
        output
            The name of an output.
        source
            The name of an input or a disturbance.

        Returns
        -------
        Transfer
            The transfer function from ``source`` to ``output``. It is zero if the model has no such entry.

        Raises
        ------
        InputError
            If the plant has no such signals.
        """
        if output not in self.outputs or not (source in self.inputs or source in self.disturbances):
            raise InputError(f'the plant has no transfer function from "{source}" to "{output}"')
        return self.model.get(output, {}).get(source, Transfer()).rescaled(self.unit_seconds)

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
            if "nominal" not in signal and any(out_of_range({**signal, "nominal": 0}, "nominal", "range")):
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
    """List the published plant models that come with Loopwright.

    Returns
    -------
    dict
        A one-line description of each, by the name that ``load_plant`` accepts.
    """
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(_BUNDLED.glob("*.toml"))
    }


def plant_path(source: PathLike) -> Path:
    """Return the file for a path or a bundled plant's name. An existing file of that name comes first."""
    path, name = Path(source), str(source).casefold()
    if path.suffix or len(path.parts) != 1 or len(name) > 100 or path.is_file():
        return path
    if name not in (bundled := bundled_plants()):
        raise InputError(f"{source}: is neither a file nor a bundled plant; {suggest(name, bundled)}")
    return _BUNDLED / f"{name}.toml"


def load_plant(source: PathLike) -> Plant:
    """Read a plant file, or a bundled plant.

    Parameters
    ----------
    source
        The path of a plant file, or a name from ``bundled_plants``. A file of that name comes first.

    Returns
    -------
    Plant
        The plant. Unless the file gives a ``name``, it is named after the file.

    Raises
    ------
    InputError
        If the file cannot be read or has errors. All of its errors are reported together.

    Examples
    --------
    >>> load_plant("wood-berry").transfer("y1", "u1")
    Transfer(num=(12.8,), den=(1002.0, 1.0), delay=60.0)
    """
    path = plant_path(source)
    return Plant.parse({"name": path.stem, **load_document(path)}, str(source))


def save_plant(plant: Plant, path: PathLike, comment: str = "") -> None:
    """Write a plant file. A failed write leaves the old file unchanged.

    Parameters
    ----------
    plant
        The plant. The numbers of its elements are rounded to six significant figures.
    path
        The file to write.
    comment
        Text for comment lines at the top of the file.

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    document: dict[str, Any] = {"format": plant.format, "name": plant.name, "time_unit": plant.time_unit}
    for group in _GROUPS:
        if signals := getattr(plant, group):
            document[group] = {
                name: {**signal.model_dump(exclude_defaults=True), "nominal": signal.nominal}
                for name, signal in signals.items()
            }
    document["model"] = {
        output: {source: _inline(_element_keys(each)) for source, each in row.items()}
        for output, row in plant.model.items()
    }
    if plant.uncertainty:
        document["uncertainty"] = {
            output: {source: _inline(each.model_dump()) for source, each in row.items()}
            for output, row in plant.uncertainty.items()
        }
    write_atomically(path, toml_comment(comment) + tomlkit.dumps(document))


def _element_keys(element: Transfer) -> dict[str, Any]:
    """Return an element as a gain with lags and leads where that is possible, and else as polynomials."""
    lags, leads = _time_constants(element.den), _time_constants(element.num)
    if lags is None or leads is None or min(lags, default=1.0) < 0:
        gain, arrays = {}, {"num": list(element.num), "den": list(element.den)}
    else:
        gain, arrays = {"gain": _rounded(element.num[-1])}, {"lags": lags, "leads": leads}
    rounded = {key: list(map(_rounded, values)) for key, values in arrays.items() if values}
    return {**gain, **rounded, "delay": _rounded(element.delay)}


def _time_constants(polynomial: Polynomial) -> list[float] | None:
    """Return the T of each factor (Ts + 1), or None unless there are at most two and they are real."""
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


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")
