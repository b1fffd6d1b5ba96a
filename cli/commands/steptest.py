"""The terminal's side of a step test: its flags, its plan, and the file that it records."""

import csv
import math
import signal
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Table

from loopwright.cli.display.output import console, errors, print_error, print_json
from loopwright.cli.options.common import JsonFlag, SiteArgument, duration
from loopwright.config import InputError, Refusal, format_duration
from loopwright.config.files import as_cell
from loopwright.config.steptest import StepPlan
from loopwright.runtime.client.unit import RemoteUnit

_POLL = 0.25  # seconds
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
    moves = Table("mv", "now", "down to", "up to", box=None)
    for mv, origin in preview["origins"].items():
        moves.add_row(mv, *(f"{origin + offset:.6g}" for offset in (0, *plan.moves[mv])))
    errors.print(moves)
    errors.print("The test ends early, and puts them back, if one of these turns bad or leaves its band:")
    bands = Table("signal", "low", "high", box=None)
    for name, band in preview["bands"].items():
        bands.add_row(name, *("none" if end is None else f"{end:.6g}" for end in band))
    errors.print(bands)
    if preview["in_auto"]:
        loops = ", ".join(preview["in_auto"])
        errors.print(
            f"These loops stay in auto, and will be part of what is recorded: {loops}", style="yellow"
        )


def confirm() -> bool:
    errors.print("Start? [y/N] ", end="")
    return sys.stdin.readline().strip().casefold() in ("y", "yes")


@contextmanager
def new_record(path: Path) -> Iterator[TextIO]:
    """Rows go to the disk as they come, since a test cannot be had again. An empty file is removed."""
    try:
        file = path.open("x", encoding="utf-8", newline="")
    except FileExistsError:
        raise InputError(f"{path}: exists already, and a record is never overwritten") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
    except OSError as error:
        raise Refusal(f"{path}: cannot be written, so the test ends: {error.strerror}") from None
    finally:
        if path.exists() and not path.stat().st_size:
            path.unlink()


def run_test(unit: RemoteUnit, plan: StepPlan, shown: Mapping[str, float], file: TextIO) -> dict[str, Any]:
    """Start the test and record it to its end. Ctrl-C ends it early, and waits for the outputs' return.

    `shown` is where the mvs stood in the plan that was agreed to.
    """
    writer, count = csv.writer(file, lineterminator="\n"), 0
    bar = Progress(
        "testing", BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), console=errors, transient=True
    )
    with _interruptions() as interrupted, bar:
        started = unit.plan_steptest(plan, start=True)
        for mv, (down, up) in plan.moves.items():
            if abs(started["origins"][mv] - shown[mv]) > (up - down) / 10:
                unit.abort_steptest()  # in time, since a test begins at rest
                raise Refusal(f'"{mv}" has moved since the plan was shown, so the test was called off')
        task = bar.add_task("", total=started["duration"])
        writer.writerow(["time (s)", *map(as_cell, started["columns"])])
        while True:
            with _outputs_in_doubt(started["origins"]):
                if interrupted:
                    unit.abort_steptest()
                progress = unit.steptest_progress(after=count)
            rows = progress.pop("rows")
            writer.writerows(["" if value is None else f"{value:.10g}" for value in row] for row in rows)
            file.flush()
            count += len(rows)
            bar.update(task, completed=progress["elapsed"])
            if progress.pop("stage") == "over":
                return {**progress, "rows": count}
            time.sleep(_POLL)


@contextmanager
def _outputs_in_doubt(origins: Mapping[str, float]) -> Iterator[None]:
    try:
        yield
    except (Refusal, InputError) as error:
        places = ", ".join(f"{mv} = {origin:.6g}" for mv, origin in origins.items())
        raise Refusal(
            f"{error}\nA service that still runs puts the outputs back. One that has died does not: "
            f"check them. They stood at {places}"
        ) from None


@contextmanager
def _interruptions() -> Iterator[list[int]]:
    """Notes the first Ctrl-C or SIGTERM. A second acts as usual, and the service then ends the test."""
    received: list[int] = []
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def act_as_usual() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _frame: object) -> None:
        received.append(number)
        act_as_usual()

    for number in usual:
        signal.signal(number, note)
    try:
        yield received
    finally:
        act_as_usual()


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
            help="Abort outside this. Default: a pv's alarm limits, else its set-point limits.",
        ),
    ] = None,
    signal: Annotated[
        str, typer.Option(metavar="steps|binary", help="One mv at a time, or all at once.")
    ] = "steps",
    repeat: Annotated[int, typer.Option(min=1, max=100, help="Run the sequence this many times.")] = 1,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Start without asking.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Have the running service move outputs that are in manual, and record a file for `identify`."""
    from loopwright.config.steptest import StepPlan
    from loopwright.runtime.client.unit import RemoteUnit

    wishes = {
        "moves": parse_moves(move),
        "bands": parse_bands(band or []),
        "signal": signal,
        "repeat": repeat,
    }
    plan, unit = StepPlan.parse({**wishes, "settle": f"{settle!r}s"}, "steptest"), RemoteUnit(site)
    with new_record(output) as file:
        preview = unit.plan_steptest(plan, start=False)
        print_plan(plan, preview)
        if not (yes or confirm()):
            raise Refusal("nothing was moved; answer y, or give --yes")
        outcome = run_test(unit, plan, preview["origins"], file)

    if as_json:
        print_json(outcome)
    else:
        console.print(f"Recorded {outcome['rows']} rows in {output}.")
    if outcome["aborted"]:
        print_error(f"The test ended early: {outcome['aborted']}")
    for mv, origin in outcome["unrestored"].items():
        print_error(f'"{mv}" was no longer ours to move, and is NOT back at {origin:.6g}')
    raise typer.Exit(1 if outcome["aborted"] or outcome["unrestored"] else 0)
