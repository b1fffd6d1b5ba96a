"""``ReadOptions``: settings for whatever the reader cannot detect from the file itself."""

import codecs
import math
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from loopwright.config import InputError, parse_duration

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("dmy", "mdy", "ymd")
_TIME_UNITS = (*SECONDS_IN, "unix", "unix-ms", "excel")

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file that is ambiguous.

    Each field matches the command-line flag of the same name: ``time_unit`` is ``--time-unit``. A field left
    at None is detected from the file. An invalid value raises ``InputError``.
    """

    time_column: str | None = None
    """The time column's heading, or ``"Date,Time"`` for two columns."""
    time_unit: str | None = None
    """The unit of numeric times: ns, us, ms, s, min, h, d, a duration like 100ms, unix, unix-ms or excel."""
    date_order: str | None = None
    """The order of day, month and year in dates: ``"dmy"``, ``"mdy"`` or ``"ymd"``."""
    time_zone: str | None = None
    """The zone of timestamps that name none, such as ``"Europe/Berlin"``."""
    sample_period: float | None = None
    """Seconds between rows. If it is given, any time column is ignored."""
    decimal: str | None = None
    """The decimal mark: ``"point"`` or ``"comma"``."""
    encoding: str | None = None
    """The text encoding, such as ``"cp1252"``."""
    separator: str | None = None
    """The column separator: one character, ``"tab"`` or ``"space"``."""
    sheet: str | None = None
    """The name of the worksheet to read from an xlsx file."""
    columns: tuple[str, ...] | None = None
    """Names for the columns, in order. They replace the file's header, if it has one."""
    good_quality: str | None = None
    """The value that marks a good sample in a quality column."""
    where: tuple[str, ...] = ()
    """Conditions like ``"Line=L1"``, which select the rows to read. A row needs one of the values that are
    given for each column.
    """

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--date-order", self.date_order, DATE_ORDERS),
            ("--decimal", self.decimal, tuple(_MARKS)),
        ):
            if value is not None and value not in choices:
                raise InputError(f'{flag} "{value}" must be one of {", ".join(filter(str.islower, choices))}')
        if self.time_unit not in (None, *_TIME_UNITS) and not self.tick:
            units = ", ".join(_TIME_UNITS)
            raise InputError(f'--time-unit "{self.time_unit}" must be one of {units}, or a step like 100ms')
        if wrong := [each for each in self.where if not all(map(str.strip, each.partition("=")))]:
            raise InputError(f'--where "{wrong[0]}" must be COLUMN=VALUE, like Line=L1')
        if self.sample_period is not None and not 0 < self.sample_period < math.inf:
            raise InputError("--sample-period must be above zero")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f'--separator "{self.separator}" must be one character, "tab" or "space"')
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise InputError(f'--encoding "{self.encoding}" is not known; give one like cp1252') from None
        try:
            _ = self.zone
        except (KeyError, ValueError, OSError):
            raise InputError(f'--time-zone "{self.time_zone}" must be like Europe/Berlin or UTC') from None

    @property
    def tick(self) -> float | None:
        """Seconds per count of a numeric time column if ``time_unit`` is a duration, otherwise None."""
        try:
            return parse_duration(self.time_unit or "")
        except InputError:
            return None

    @property
    def mark(self) -> str | None:
        """``decimal`` as a character, ``"."`` or ``","``, or None if it is not given."""
        return _MARKS.get(self.decimal or "")

    @property
    def delimiter(self) -> str | None:
        """``separator`` as a character, or None if it is not given."""
        return _SEPARATORS.get(self.separator or "", self.separator)

    @property
    def zone(self) -> ZoneInfo | None:
        """``time_zone`` as a ``ZoneInfo``, or None if it is not given."""
        return ZoneInfo(self.time_zone) if self.time_zone else None
