"""The terminal's side of a step test: its flags, and the plan that it shows."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from loopwright.cli.display.output import console, errors, print_error, print_json
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag, SiteArgument, duration
from loopwright.config import InputError, Refusal, format_duration
from loopwright.config.steptest import StepPlan
from loopwright.runtime.client.steptest import new_record, run_test
from loopwright.runtime.client.unit import RemoteUnit

_WAYS = {"steps": "one at a time, by steps", "binary": "all at once, by uncorrelated binary sequences"}


def parse_moves(flags: Sequence[str]) -> dict[str, tuple[float, float]]:
    """MV=5 moves by 5 either way, MV=+5 only up, and MV=-5 only down."""
    moves = {}
    for name, text in _named(flags, "--move", "reflux=0.1"):
        size = abs(_number(text, "--move"))
        if not size:
            raise InputError(f"--move {name}={text}: the size must not be zero")
        moves[name] = 0.0 if text.startswith("+") else -size, 0.0 if text.startswith("-") else size
    return moves


def parse_bands(flags: Sequence[str]) -> dict[str, tuple[float, float]]:
    bands = {}
    for name, text in _named(flags, "--band", "top=95:97"):
        low, colon, high = text.partition(":")
        if not colon:
            raise InputError(f"--band {name}={text}: give LOW:HIGH, as in top=95:97")
        bands[name] = _number(low, "--band"), _number(high, "--band")
    return bands


def print_plan(plan: StepPlan, preview: Mapping[str, Any]) -> None:
    errors.print(f"For {format_duration(preview['duration'])}, these outputs move {_WAYS[plan.signal]}:")
    moves = [
        (mv, *(f"{origin + offset:.6g}" for offset in (0, *plan.moves[mv])))
        for mv, origin in preview["origins"].items()
    ]
    errors.print(make_table(("mv", "now", "down to", "up to"), moves))
    errors.print("If one of these turns bad or leaves its band, the test aborts and restores the outputs:")
    bands = [
        (name, *("none" if end is None else f"{end:.6g}" for end in band))
        for name, band in preview["bands"].items()
    ]
    errors.print(make_table(("signal", "low", "high"), bands))
    if preview["in_auto"]:
        loops = ", ".join(preview["in_auto"])
        errors.print(
            f"These loops stay in auto, and will be part of what is recorded: {loops}", style="yellow"
        )


def confirm() -> bool:
    errors.print("Start? [y/N] ", end="")
    return sys.stdin.readline().strip().casefold() in ("y", "yes")


def _named(flags: Sequence[str], option: str, example: str) -> Iterator[tuple[str, str]]:
    seen = set()
    for flag in flags:
        name, _, text = flag.rpartition("=")
        if not name or name in seen:
            raise InputError(
                f"{option} {flag}: " + ("is given twice" if name else f"write it like {example}")
            )
        seen.add(name)
        yield name, text.strip()


def _number(text: str, option: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise InputError(f'{option}: "{text}" is not a number')


def command(
    site: SiteArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The CSV file to record.")],
    move: Annotated[
        list[str],
        typer.Option(metavar="MV=SIZE", help="Move by SIZE either way; +SIZE only up, -SIZE only down."),
    ],
    settle: Annotated[
        float,
        typer.Option(parser=duration, metavar="D", help="How long the slowest response takes to settle."),
    ],
    band: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TAG=LOW:HIGH",
            help="Abort if TAG leaves this band. Default: a pv's alarm limits, else its set-point limits.",
        ),
    ] = None,
    signal: Annotated[
        str, typer.Option(metavar="steps|binary", help="steps: one mv at a time. binary: all at once.")
    ] = "steps",
    repeat: Annotated[int, typer.Option(min=1, max=100, help="Run the sequence this many times.")] = 1,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Start without asking.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Have the running service move outputs that are in manual, and record a file for `identify`."""
    keys = {
        "moves": parse_moves(move),
        "bands": parse_bands(band or []),
        "signal": signal,
        "repeat": repeat,
    }
    plan, unit = StepPlan.parse({**keys, "settle": f"{settle!r}s"}, "steptest"), RemoteUnit(site)
    with new_record(output) as file:
        preview = unit.plan_steptest(plan, start=False)
        print_plan(plan, preview)
        if not (yes or confirm()):
            raise Refusal("nothing was moved; answer y, or give --yes")
        columns = "testing", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, console=errors, transient=True) as bar:
            task = bar.add_task("", total=preview["duration"])
            outcome = run_test(
                unit, plan, preview["origins"], file, lambda done: bar.update(task, completed=done)
            )

    if as_json:
        print_json(outcome)
    else:
        console.print(f"Recorded {outcome['rows']} rows in {output}.")
    if outcome["aborted"]:
        print_error(f"The test ended early: {outcome['aborted']}")
    for mv, origin in outcome["unrestored"].items():
        print_error(f'"{mv}" is NOT back at {origin:.6g}: the service lost control of it; check it')
    raise typer.Exit(1 if outcome["aborted"] or outcome["unrestored"] else 0)
