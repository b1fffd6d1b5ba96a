"""What a file cannot say for itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the flag of the same name. Left at None, it is worked out from the file."""

    time_column: str | None = None  # a name, or "Date,Time" for two columns
    time_unit: str | None = None  # of numeric times: us, ms, s, min, h, d, unix, unix-ms or excel
    date_order: str | None = None  # dmy, mdy or ymd
    time_zone: str | None = None  # of times that name none, such as "Europe/Berlin"
    sample_period: float | None = None  # seconds between rows; any time column is then ignored
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    separator: str | None = None  # one character, "tab" or "space"
    sheet: str | None = None
    columns: tuple[str, ...] | None = None  # names for the columns, in order
