"""Flags for reading a data file. Most fill one field of ReadOptions."""

import csv
from typing import Annotated, Any

import typer

from loopwright.cli.options.common import duration
from loopwright.config import InputError


def _flag(name: str, metavar: str, help: str, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel="Reading the file", **more)


def column_names(text: str | None) -> tuple[str, ...] | None:
    """The value of --columns as ReadOptions takes it."""
    return tuple(name.strip() for name in text.split(",")) if text else None


TimeColumnOption = Annotated[
    str | None, _flag("--time-column", "NAME", "The column with the times, or two: Date,Time.")
]
TimeUnitOption = Annotated[
    str | None,
    _flag("--time-unit", "UNIT", "The unit of numeric times: ms, s, min, h, 100ms, unix, excel..."),
]
DateOrderOption = Annotated[
    str | None, _flag("--date-order", "ORDER", "The order in dates: dmy (day first), mdy or ymd.")
]
TimeZoneOption = Annotated[
    str | None,
    _flag("--time-zone", "ZONE", "The time zone, if the record omits it: Europe/Berlin, UTC..."),
]
SamplePeriodOption = Annotated[
    float | None,
    _flag("--sample-period", "D", "The time between rows, if no column has it.", parser=duration),
]
DecimalOption = Annotated[str | None, _flag("--decimal", "MARK", "The decimal mark: point or comma.")]
EncodingOption = Annotated[
    str | None, _flag("--encoding", "NAME", "The text encoding, such as cp1251 or shift-jis.")
]
SeparatorOption = Annotated[
    str | None, _flag("--separator", "MARK", 'The column separator: one character, "tab" or "space".')
]
SheetOption = Annotated[str | None, _flag("--sheet", "NAME", "The workbook's sheet.")]
ColumnsOption = Annotated[
    str | None, _flag("--columns", "A,B,...", "Names for the columns in order, for a file with no header.")
]
WhereOption = Annotated[
    list[str] | None, _flag("--where", "COLUMN=VALUE", "Read only these rows, such as Line=L1. Repeatable.")
]
GoodQualityOption = Annotated[
    str | None, _flag("--good-quality", "CODE", "What a quality column holds for a good sample.")
]


def signal_names(text: str | None, flag: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), []) if text else []
    names = [cell.strip() for cell in cells]
    if not all(names):
        raise InputError(f'{flag} has an empty name in "{text}"')
    return names
