"""History exports and loop health."""

import re
import sys
import time
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from loopwright.cli.display.output import console, print_json, print_warning
from loopwright.cli.display.status import moment
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag, SiteArgument, duration
from loopwright.config import InputError, format_duration
from loopwright.config.files import check_output_paths

if TYPE_CHECKING:
    from loopwright.runtime.client.history import HistorySource

app = typer.Typer()


def _unix_time(text: str) -> float:
    try:
        return max(datetime.fromisoformat(text.strip()).timestamp(), 0.0)
    except (ValueError, OverflowError, OSError):
        raise typer.BadParameter(f'"{text}" must be a date and time, such as "2026-03-12 14:30"') from None


LastOption = Annotated[
    float | None, typer.Option(parser=duration, metavar="D", help="The length of the span, such as 8h.")
]
FromOption = Annotated[
    float | None,
    typer.Option(
        "--from", parser=_unix_time, metavar="TIME", help="The start: local time, or with an offset or Z."
    ),
]
UntilOption = Annotated[
    float | None, typer.Option("--until", parser=_unix_time, metavar="TIME", help="The end. Default: now.")
]
ShadowFlag = Annotated[bool, typer.Option("--shadow", help="Use the history of shadow runs.")]


@app.command()
def history(
    site: SiteArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="CSV", help="The file to write. Default: standard output."),
    ] = None,
    loops: Annotated[
        list[str] | None, typer.Option("--loop", metavar="LOOP", help="Only this loop. Repeatable.")
    ] = None,
    last: LastOption = None,
    start: FromOption = None,
    end: UntilOption = None,
    every: Annotated[
        float | None,
        typer.Option(parser=duration, metavar="D", help="Export averages, in rows at most this far apart."),
    ] = None,
    shadow: ShadowFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Export the history as a CSV file that `identify` reads. The unit need not be running."""
    from loopwright.runtime.client.history import write_pieces

    if as_json and not output:
        raise InputError("--json needs -o FILE, or the CSV and the JSON would both go to standard output")
    source = _open_history(site, shadow)
    check_output_paths([output], [site, *source.state_files])
    pieces = _with_caution(source.table(_span(last, start, end), loops or [], every))
    if not output:
        _print_pieces(pieces)
        return
    rows = write_pieces(output, pieces)
    if as_json:
        print_json({"path": str(output), "rows": rows, "source": source.source})
    else:
        console.print(f"wrote {rows:,} rows to {output}")


@app.command()
def health(
    site: SiteArgument,
    last: LastOption = None,
    start: FromOption = None,
    end: UntilOption = None,
    shadow: ShadowFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Show each loop's performance, by default in the last 24 hours. The unit need not be running."""
    from loopwright.design.health.assessment import assess_health

    span = _span(86_400.0 if last is None and start is None else last, start, end)
    found = _open_history(site, shadow).health(span, assess_health)
    if as_json:
        print_json(found)
        return
    console.print(f"from {moment(found['start'])} to {moment(found['end'])}", style="bold")
    console.print(_health_table(found["loops"]))
    for name, loop in found["loops"].items():
        for remark in loop["remarks"]:
            console.print(f"{name}: {remark}", style="yellow" if remark in loop["alarms"].values() else None)


def _open_history(site: Path, shadow: bool) -> "HistorySource":
    from loopwright.runtime.client.history import HistorySource

    source = HistorySource(site, shadow=shadow)
    if source.warning:
        print_warning(source.warning)
    return source


def _print_pieces(pieces: Iterator[str]) -> None:
    try:
        sys.stdout.writelines(pieces)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # the reader has had enough, which ends the command quietly
    except OSError as error:
        raise InputError(f"standard output cannot be written: {error.strerror}") from None


def _span(last: float | None, start: float | None, end: float | None) -> dict[str, float]:
    """As the routes take it. What is left out is left to the clock of whoever answers."""
    if last is not None and start is not None:
        raise InputError("give --last or --from, not both")
    if start is not None and start >= (time.time() if end is None else end):
        raise InputError(f"--from must be before {'now' if end is None else '--until'}")
    span = {"last": last and min(last, time.time()), "start": start, "end": end}
    return {key: value for key, value in span.items() if value is not None}


def _with_caution(pieces: Iterator[str]) -> Iterator[str]:
    """Warns of summaries. They are the oldest rows, and the first piece reaches past the header."""
    first = next(pieces)
    if (row := re.search(r"^[\d.]+,[\d.]+,(\d+),", first, re.MULTILINE)) and row[1] != "1":
        print_warning(
            f"the oldest rows are means of {row[1]} scans, so `identify` would underestimate dead times by "
            'up to half a row; for identification, export a span where the "scans" column is 1'
        )
    return chain([first], pieces)


def _health_table(loops: dict[str, Any]) -> Table:
    formats, rows = {"in_auto": ".0%", "saturated": ".0%", "iae": ".4g", "travel": ".4g"}, []
    for name, loop in loops.items():
        cells = ["-" if loop[key] is None else format(loop[key], form) for key, form in formats.items()]
        found = loop["oscillation"]
        oscillation = f"±{found['amplitude']:.2g}, {format_duration(found['period'])}" if found else "-"
        rows.append((name, format_duration(loop["seconds"]), *cells, oscillation, loop["model"]))
    headings = ("loop", "recorded", "in auto", "saturated", "IAE", "travel", "oscillation", "model")
    styles = ("yellow" if loop["alarms"] else None for loop in loops.values())
    return make_table(headings, rows, numbers=range(1, 6), styles=styles)
