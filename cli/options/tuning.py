"""Flags that the tuning commands share."""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from loopwright.cli.options.common import PeriodOption
from loopwright.config import InputError, Plant

if TYPE_CHECKING:
    from loopwright.design.tuning.options import CommonOptions

FormOption = Annotated[Literal["pi", "pid"], typer.Option(case_sensitive=False, help="PI or PID terms.")]
PairingOption = Annotated[
    str | None,
    typer.Option(
        metavar="y1=u2,y2=u1", help="Which input controls each output. Default: as `analyze` ranks."
    ),
]
FilterOption = Annotated[
    float | None, typer.Option("--filter", metavar="T", help="Derivative filter, in the plant's time unit.")
]
MaxMsOption = Annotated[
    float | None,
    typer.Option(metavar="X", help="Limit on Ms, the peak sensitivity. Default for optimal: 1.7."),
]
MaxMtOption = Annotated[
    float | None,
    typer.Option(metavar="X", help="Limit on Mt, the peak closed-loop gain. Default for optimal: 1.3."),
]
MaxKsOption = Annotated[
    float | None, typer.Option(metavar="X", help="Limit on Ks, the noise gain; inf for none.")
]


@dataclass(frozen=True)
class TuningFlags:
    """The flags that every method accepts."""

    form: FormOption = "pi"
    pairing: PairingOption = None
    period: PeriodOption = None
    derivative_filter: FilterOption = None
    max_ms: MaxMsOption = None
    max_mt: MaxMtOption = None
    max_ks: MaxKsOption = None

    def keywords(self, plant: Plant) -> "CommonOptions":
        return {
            "form": self.form,
            "pairing": parse_pairing(self.pairing, plant.outputs),
            "period": self.period,
            "derivative_filter": self.derivative_filter and self.derivative_filter * plant.unit_seconds,
            "max_ms": self.max_ms,
            "max_mt": self.max_mt,
            "max_ks": self.max_ks,
        }


def with_tuning_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Spread the parameter `flags: TuningFlags` into its options, as typer has no groups of them."""
    shared = inspect.signature(TuningFlags).parameters

    def spread(**arguments: Any) -> None:
        flags = TuningFlags(**{name: arguments.pop(name) for name in shared})
        command(**arguments, flags=flags)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for each in (shared.values() if own.name == "flags" else [own])
    ]
    functools.update_wrapper(spread, command)
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    vars(spread)["__signature__"] = inspect.Signature(parameters)
    return spread


def parse_fraction(text: str) -> float:
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = -1
    if not 0 <= value < 1:
        raise typer.BadParameter(f'"{text}" must be from 0 to below 100%, such as 20% or 0.2')
    return value


ErrorOption = Annotated[
    float | None,
    typer.Option(
        parser=parse_fraction,
        metavar="P%",
        help="Meet the limits even if the model is wrong by this much, such as 20%.",
    ),
]


def parse_pairing(text: str | None, outputs: Collection[str]) -> dict[str, str] | None:
    if text is None:
        return None
    return _by_output("--pairing", text, outputs, "OUTPUT=INPUT; write it as y1=u2,y2=u1")


def parse_weights(text: str | None, outputs: Collection[str]) -> dict[str, float] | None:
    if text is None:
        return None
    pattern = "OUTPUT=NUMBER; write it as y1=1,y2=2"
    words = _by_output("--weights", text, outputs, pattern)
    try:
        return {name: float(word) for name, word in words.items()}
    except ValueError:
        raise InputError(f'--weights: "{text}" is not {pattern}') from None


def _by_output(flag: str, text: str, outputs: Collection[str], pattern: str) -> dict[str, str]:
    """Names may hold commas and equals signs, so known outputs mark where each pair begins."""
    known = "|".join(map(re.escape, sorted(outputs, key=len, reverse=True)))
    pairs: dict[str, str] = {}
    pieces = re.split(rf",(?=\s*(?:{known})\s*=|[^,=]*=[^,=]*(?:,|$))", text)
    for piece in pieces:
        match = re.fullmatch(rf"\s*({known}|[^=]+?)\s*=\s*(.+?)\s*", piece)
        if not match:
            raise InputError(f'{flag}: "{piece}" is not {pattern}')
        if match[1] in pairs:
            raise InputError(f'{flag}: "{match[1]}" is named twice')
        pairs[match[1]] = match[2]
    return pairs
