"""History as a CSV file that spreadsheets and `identify` read."""

import csv
import io
from collections.abc import Container, Iterator, Sequence

import numpy as np

from loopwright.config.files import escape_csv_cell
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.rows import AUTO, OUTPUT, PV, SCANS, SETPOINT, TIME, WALL, Segment
from loopwright.runtime.threads import yield_to_scans

# The wall clock is not a date, or it would be taken for the time axis, and it may jump or run slow.
_LEADING = ("time (s)", "recorded (unix)", "scans")
_AT_ONCE = 300  # cells formatted between two calls of yield_to_scans
_PIECE = 20_000  # cells in a piece of the text

_Columns = dict[str, tuple[str, int]]  # by heading: the channel and the field


def export(reader: HistoryReader, loops: Sequence[str] = ()) -> Iterator[str]:
    """Yield the CSV text in pieces, header first. No `loops` means all; measured tags are always included."""
    tags = {name for segment in reader.segments for name in (*segment.position, *segment.mvs)}
    layouts = {segment.key: _columns(segment, loops, tags) for segment in reader.segments}
    headings = list({heading: None for columns in layouts.values() for heading in columns})
    names = list({name: None for columns in layouts.values() for name, _ in columns.values()})
    position = {name: n for n, name in enumerate(names)}
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow([*_LEADING, *map(escape_csv_cell, headings)])
    yield header.getvalue()

    places = {}
    for key, columns in layouts.items():
        found = [columns.get(heading) for heading in headings]
        cells = [(position[at[0]], at[1]) if at else (-1, PV) for at in found]
        places[key] = np.array(cells).reshape(-1, 2).T
    for segment, rows in reader.read(names) if names else ():
        channels, fields = places[segment.key]
        table = rows.values[channels, fields]
        table[channels < 0] = np.nan
        lines = []
        for clock, row in zip(rows.clock.T, table.T, strict=True):
            line = [f"{clock[TIME]:.4f},{clock[WALL]:.3f},{clock[SCANS]:.0f}"]
            for first in range(0, len(row), _AT_ONCE):
                numbers = row[first : first + _AT_ONCE].tolist()
                line.append((",%.13g" * len(numbers) % tuple(numbers)).replace("nan", ""))
                yield_to_scans()
            lines.append("".join(line) + "\n")
            if len(lines) * len(row) >= _PIECE:
                yield "".join(lines)
                lines = []
        if lines:
            yield "".join(lines)


def _columns(segment: Segment, wanted: Sequence[str], tags: Container[str | None]) -> _Columns:
    columns: _Columns = {}
    for loop, mv in zip(segment.loops, segment.mvs, strict=True):
        if wanted and loop not in wanted:
            continue
        columns[loop] = loop, PV
        for word, field in (("output", OUTPUT), ("setpoint", SETPOINT), ("auto", AUTO)):
            heading = f"{loop}.{word}"
            while heading in tags:  # a tag keeps its own name
                heading += "_"
            columns[mv if mv and field == OUTPUT else heading] = loop, field
    return columns | {tag: (tag, PV) for tag in segment.tags}
