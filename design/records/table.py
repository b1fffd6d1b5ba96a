"""Open a CSV, text or xlsx file as rows of text, within the size limits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from loopwright.config import InputError
from loopwright.config.files import PathLike
from loopwright.design.records.cells import Row
from loopwright.design.records.delimited import text_rows
from loopwright.design.records.options import ReadOptions
from loopwright.design.records.workbook import workbook_rows

MAX_FILE_BYTES = 256 * 2**20
MAX_ROWS = 3_000_000
MAX_COLUMNS = 16_384
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class TextTable:
    rows: Iterator[Row]  # without the empty ones
    form: str  # the file's format, as text for the user
    separator: str | None = None  # None for a workbook


@contextmanager
def open_table(path: PathLike, options: ReadOptions, expected: Sequence[str] = ()) -> Iterator[TextTable]:
    """Open a file. Any InputError raised in the `with` block is prefixed with the file's name.

    The words `expected` in the file help to choose the sheet and the code page.
    """
    try:
        yield _table(_content(Path(path)), options, expected)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)  # a pipe states no size
            if len(data) <= MAX_FILE_BYTES:
                return data
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    raise InputError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB; export fewer tags or rows")


def _table(data: bytes, options: ReadOptions, expected: Sequence[str]) -> TextTable:
    if data.startswith(_OLD_OFFICE):
        raise InputError("is an xls or a password-protected workbook; save it as plain xlsx or CSV")
    if data.startswith(_ZIP):
        rows, sheet = workbook_rows(data, options.sheet, expected)
        return TextTable(_non_empty(rows), f'the sheet "{sheet}"')
    rows, separator, form = text_rows(data, options, expected)
    return TextTable(_non_empty(rows), form, separator)


def _non_empty(rows: Iterator[Row]) -> Iterator[Row]:
    for number, cells in rows:
        if number > MAX_ROWS or len(cells) > MAX_COLUMNS:
            raise InputError(f"exceeds the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns")
        if any(map(str.strip, cells)):
            yield number, cells
