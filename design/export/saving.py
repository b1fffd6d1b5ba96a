"""`save_sheet`: writes a settings sheet as CSV or Excel. Names are stored as text, never as formulas."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

from loopwright.config import InputError
from loopwright.config.files import PathLike, escape_csv_cell, printable, write_atomically
from loopwright.design.export.sheet import Sheet
from loopwright.design.export.table import Cell, remark_rows, setting_rows

_FIGURES = 7  # what a PLC's REAL holds
_MAX_COLUMN_WIDTH = 60


def save_sheet(sheet: Sheet, path: PathLike) -> None:
    """Write a settings sheet to a file, completely or not at all.

    Parameters
    ----------
    sheet
        A result of ``settings_sheet``.
    path
        The file to write. Its ending, .csv or .xlsx, chooses the format.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.
    """
    write_atomically(path, writer_for(path)(sheet))


def writer_for(path: PathLike) -> Callable[[Sheet], bytes]:
    writers = {".csv": _csv, ".xlsx": _workbook}
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise InputError(f"{path}: the name of a settings sheet must end in .csv or .xlsx")
    return writers[suffix]


def _csv(sheet: Sheet) -> bytes:
    rows, text = list(setting_rows(sheet)), io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    for row in [*rows, *remark_rows(sheet)]:
        cells = {heading: _tidy(cell) for heading, cell in row.items()}
        writer.writerow({key: escape_csv_cell(x) if isinstance(x, str) else x for key, x in cells.items()})
    return text.getvalue().encode("utf-8-sig")  # Excel needs the byte order mark to read non-ASCII


def _workbook(sheet: Sheet) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    rows, book = list(setting_rows(sheet)), Workbook()
    page = book.worksheets[0]
    page.title, page.freeze_panes = "Settings", "D2"
    # Warnings and notes go on the same worksheet, so that they cannot be missed or left off a printout.
    remarks: list[list[Cell]] = [[f"{row['form']}: {row['remarks']}"] for row in remark_rows(sheet)]
    table: list[list[Cell]] = [list(rows[0]), *(list(row.values()) for row in rows)]
    for row, values in enumerate([*table, [], *remarks], 1):
        for column, value in enumerate(values, 1):
            cell = page.cell(row, column, _tidy(value))
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", escape_csv_cell(value) != value
            if row == 1:
                cell.font = Font(bold=True)
    for column, cells in enumerate(zip(*table, strict=True), 1):
        width = max(len(str(_tidy(cell))) for cell in cells) + 2
        page.column_dimensions[get_column_letter(column)].width = min(width, _MAX_COLUMN_WIDTH)
    book.save(file := io.BytesIO())
    return file.getvalue()


def _tidy(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return printable(cell)
    return None if cell is None else float(f"{cell:.{_FIGURES}g}")
