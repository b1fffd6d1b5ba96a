"""Separate a table's data from its titles, header and units row, and store the data by column."""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.design.records.cells import HEAD_ROWS, Row, fold_name, is_timestamp, is_unit, is_value, tidy
from loopwright.design.records.headings import (
    matches,
    names_time,
    only_match,
    split_unit,
    time_unit_in,
    with_subheadings,
)
from loopwright.design.records.options import ReadOptions
from loopwright.design.records.record import count_of, rows_note
from loopwright.design.records.table import TextTable

MAX_CELLS = 50_000_000
_CELLS_AT_ONCE = 50_000
_SAMPLE_ROWS = 60


class ColumnStore:
    """Columns of text, packed into a few long strings: millions of short ones would take gigabytes."""

    def __init__(self, table: TextTable, names: Sequence[str], options: ReadOptions) -> None:
        columns, head = options.columns, list(islice(table.rows, HEAD_ROWS))
        start, key = _first_data_row(head, names)
        above = [[tidy(cell) for cell in cells] for _, cells in head[:start]]
        self.sample = [cells for _, cells in head[start :: max(1, (len(head) - start) // _SAMPLE_ROWS)]]
        width = Counter(_width(cells) for cells in self.sample).most_common(1)[0][0]
        header = _header(above, names, width)
        if columns and len(columns) < width:
            raise InputError(f"has {width} columns, and --columns names {len(columns)}")
        if not columns and header is None:
            raise InputError(f"has no header; name its {width} columns in order with --columns A,B,...")

        self.headings = list(columns or above[header or 0])
        self.headings[0] = self.headings[0].lstrip("#%; ") or self.headings[0]
        self.headings += [""] * (max(map(len, above), default=0) - len(self.headings))
        if not columns and header is not None and header + 1 < len(above):
            self.headings = with_subheadings(self.headings, above[header + 1])
        self.units = _units(self.headings, above[header + 1 :] if header is not None else [])
        self.notes: list[str] = []
        if skipped := len(above) - (header is not None):
            self.notes.append(f"skipped {count_of(skipped, 'row')} of titles or units above the data")
        if table.separator and max(map(len, self.sample)) < _width(self.headings):
            self.notes.append(f"the rows are shorter than the header; used the first {width} headings")
        self.row_numbers = array("i")
        self._packed: list[list[str]] = [[] for _ in self.headings]
        rows = _without_headers(chain(head[start:], table.rows), head[:start], header, key)
        self.selected: dict[int, set[str]] = {}  # by column, the values that --where keeps
        rows = self._aligned(rows, table.separator)
        self._pack(self._select(rows, options.where) if options.where else rows)

    def cells(self, column: int) -> list[str]:
        return "\0".join(self._packed[column]).split("\0")

    def sample_cells(self, column: int) -> list[str]:
        """Return a few non-empty cells from the top of a column, to detect what it contains."""
        cells = filter(str.strip, self._packed[column][0].split("\0"))
        return list(islice(cells, _SAMPLE_ROWS))

    def _aligned(self, rows: Iterable[Row], separator: str | None) -> Iterator[Row]:
        """Drop rows whose cells would fall under the wrong headings: too many, or too few between spaces."""
        width, total = len(self.headings), 0
        misaligned: list[int] = []
        short: Row | None = None
        all_full = separator is not None
        for number, cells in rows:
            total += 1
            if short:
                yield short
                short, all_full = None, False
            if len(cells) == width:
                yield number, cells
            elif _width(cells) > width or (separator in (" ", "  ") and len(cells) < width):
                misaligned.append(number)
            elif len(cells) > width:
                yield number, cells[:width]
            else:
                short = number, cells + [""] * (width - len(cells))
        if short and all_full and total > 1:  # the file was cut off, perhaps in the middle of a number
            misaligned.append(short[0])
        elif short:
            yield short
        if len(misaligned) > max(total / 5, 2) or len(misaligned) == total:
            raise InputError(
                f"row {misaligned[0]} and {len(misaligned) - 1} more do not have the header's {width} cells; "
                "give --separator or --columns, and quote cells that contain the separator"
            )
        if misaligned:
            self.notes.append(rows_note(f"without the header's {width} cells", misaligned))

    def _select(self, rows: Iterable[Row], conditions: Sequence[str]) -> Iterator[Row]:
        for heading, _, value in (each.partition("=") for each in conditions):
            if (column := only_match(heading.strip(), self.headings)) is None:
                raise InputError(f'has no column "{heading}" for --where; {suggest(heading, self.headings)}')
            self.selected.setdefault(column, set()).add(fold_name(value))
        fold, kept = lru_cache(maxsize=4096)(fold_name), 0
        for number, cells in rows:
            if all(fold(cells[column]) in values for column, values in self.selected.items()):
                kept += 1
                yield number, cells
        if not kept:
            raise InputError(f"has no row with {' and '.join(conditions)}; check the values of --where")
        self.notes.append(f"kept only the rows with {', '.join(conditions)}")

    def _pack(self, rows: Iterator[Row]) -> None:
        while batch := list(islice(rows, max(_CELLS_AT_ONCE // len(self.headings), _SAMPLE_ROWS))):
            self.row_numbers.extend(number for number, _ in batch)
            if len(self.row_numbers) * len(self.headings) > MAX_CELLS:
                raise InputError(f"exceeds the limit of {MAX_CELLS:,} cells; export fewer tags or rows")
            columns = zip(*(cells for _, cells in batch), strict=True)
            for packed, column in zip(self._packed, columns, strict=True):
                packed.append("\0".join(column))


def _width(cells: Sequence[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _first_data_row(head: Sequence[Row], names: Sequence[str]) -> tuple[int, int]:
    """Return the row's index, and the key column: the first with timestamps, or else with numbers."""
    sample = [cells for _, cells in head[len(head) // 3 :]]
    sample = sample[:: max(1, len(sample) // _SAMPLE_ROWS)]
    for test in (is_timestamp, is_value):
        counts = Counter(n for cells in sample for n, cell in enumerate(cells[:50]) if test(cell))
        if keys := [n for n, count in counts.items() if count > len(sample) / 3]:
            key = min(keys)
            keyed = [key < len(cells) and test(cells[key]) for _, cells in head]
            for start, (_, cells) in enumerate(head):
                if keyed[start] and sum(map(is_value, cells)) > 1 and sum(keyed[start : start + 4]) > 1:
                    if any(map(is_value, names)) and all(name in cells for name in names):
                        continue  # names that are numbers
                    while start > 1 and keyed[start - 1] and len(head[start - 1][1]) == len(cells):
                        start -= 1  # the first samples may all be bad
                    return start, key
    raise InputError("has no rows of numbers in two columns or more" if head else "is empty")


def _header(above: list[list[str]], names: Sequence[str], width: int) -> int | None:
    def score(n: int) -> tuple[int, bool, bool, int]:
        cells = above[n]
        found = sum(bool(matches(name, cells)) for name in names)
        full = sum(map(bool, cells)) >= max(width - 1, 2)
        return found if full or found > 1 else 0, full, any(map(names_time, cells)), n if found else -n

    best = max(range(len(above)), key=score, default=None)
    return best if best is not None and any(score(best)[:2]) else None


def _units(headings: list[str], below: list[list[str]]) -> list[str]:
    """Return each column's unit, from its heading or from the row below that looks most like units."""

    def score(cells: list[str]) -> int:
        return sum(bool(is_unit(cell) or (len(cell) < 8 and time_unit_in(cell))) for cell in cells)

    rows = [[cell.strip("()[]") for cell in cells] for cells in below]
    row = max(filter(score, rows), key=score, default=[]) + [""] * len(headings)
    return [split_unit(heading)[1] or unit for heading, unit in zip(headings, row, strict=False)]


def _without_headers(
    rows: Iterable[Row], above: Sequence[Row], header: int | None, key: int
) -> Iterator[Row]:
    """Drop repeats of the title and header rows, as found in paged reports and pasted exports."""
    known = {tuple(cells) for _, cells in above}
    firsts = {cells[0] for cells in known}
    headings = above[header][1] if header is not None else []
    label = headings[key] if key < len(headings) and headings[key].strip() else None
    for number, cells in rows:
        if cells[0] in firsts and tuple(cells) in known:
            continue
        if label in cells and _width(cells) > 1 and not any(map(is_value, cells)):
            if list(filter(None, map(tidy, cells))) == list(filter(None, map(tidy, headings))):
                continue
            raise InputError(f"row {number} starts a table with other columns; save it as a separate file")
        yield number, cells
