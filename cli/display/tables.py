"""Tables on a terminal."""

from collections.abc import Container, Iterable, Sequence
from itertools import zip_longest

from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from loopwright.cli.display.output import console
from loopwright.config.files import printable


def make_table(
    headings: Iterable[str],
    rows: Iterable[Iterable[str | Text]],
    *,
    numbers: Container[int] = (),
    styles: Iterable[str | None] = (),
    most: int | None = None,
) -> Table:
    """Text is folded to fit, and the columns in `numbers` are right-aligned. Rows past `most` are counted."""
    headings, rows = list(headings), list(rows)
    table = Table(box=None, pad_edge=False, show_header=any(headings))
    for n, heading in enumerate(headings):
        number = n in numbers
        table.add_column(heading, justify="right" if number else "left", no_wrap=number, overflow="fold")
    for row, style in list(zip_longest(rows, styles))[:most]:
        table.add_row(*row, style=style)
    if most and len(rows) > most:
        table.caption = f"and {len(rows) - most} more"
    return table


def print_rows(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    console.print(make_table(headings, rows), "", sep="\n")


def print_columns(rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns that are never folded or cut, so that a node id can be copied whole."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(padded).rstrip())
