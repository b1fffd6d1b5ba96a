"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from loopwright.config import InputError, parse_duration


def duration(text: str) -> float:
    """The `parser` of a flag that takes a duration above zero. Returns seconds."""
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise typer.BadParameter(f'"{text}" {error}') from None
    if seconds <= 0:
        raise typer.BadParameter("must be above zero")
    return seconds


def _speed(speed: float) -> float:
    if not 0.01 <= speed <= 10_000:
        raise typer.BadParameter("must be from 0.01 to 10000")
    return speed


PlantArgument = Annotated[
    str, typer.Argument(metavar="PLANT", help="A plant file, or a name from `loopwright plants`.")
]
TuningArgument = Annotated[Path, typer.Argument(metavar="TUNING", help="A tuning file.")]
SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="A site file.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
PeriodOption = Annotated[
    float | None, typer.Option(parser=duration, metavar="D", help="The scan period, such as 500ms or 2s.")
]
SpeedOption = Annotated[
    float,
    typer.Option(callback=_speed, metavar="N", help="Run N times faster than real time. Soft plant only."),
]
