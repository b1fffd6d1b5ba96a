"""Rows from an xlsx workbook, as the text that a CSV file would hold."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.design.records.cells import HEAD_ROWS, Row, fold_name

MAX_UNPACKED_BYTES = 512 * 2**20


def workbook_rows(data: bytes, sheet: str | None, expected: Sequence[str]) -> tuple[Iterator[Row], str]:
    """Return the rows and name of the given sheet, or else of the sheet that has the words `expected`."""
    import openpyxl

    with _as_input_error():
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {each.title: each for each in book.worksheets}
    if sheet is None:
        visible = {name: each for name, each in sheets.items() if each.sheet_state == "visible"}
        sheet = _choose_sheet(visible, expected)
    if sheet not in sheets:
        raise InputError(f'has no sheet "{sheet}"; {suggest(sheet, sheets)}')
    return _rows(sheets[sheet]), sheet


def _choose_sheet(sheets: dict[str, Any], expected: Sequence[str]) -> str:
    scores = {}
    for name, sheet in sheets.items():
        head = [cells for _, cells in islice(_rows(sheet), HEAD_ROWS) if any(cells)]
        text = fold_name(" ".join(cell for cells in head for cell in cells))
        if head:
            scores[name] = sum(fold_name(word) in text for word in expected), len(head) > 20
    if not scores:
        raise InputError("is empty")
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"has several sheets with data; give --sheet, and {suggest('', best)}")
    return best[0]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # many writers state them wrongly
    with _as_input_error():
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, [_text(value) for value in values]


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            text = repr(value).removesuffix(".0")
            return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be thousands
        case dt.timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise InputError(f"is not a readable xlsx workbook ({error}); save it again as xlsx or CSV") from None
