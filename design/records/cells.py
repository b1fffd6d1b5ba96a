"""Classify and parse the text of single cells: names, timestamps, and numbers with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from loopwright.config import InputError
from loopwright.design.records.record import Floats

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells

HEAD_ROWS = 1_000  # how many rows are searched to find the separator and the header
UNIT = (
    r"(?:[%‰]|[°º] ?[CFK]?|deg ?[CF]?|[CFK]|[mk]?[AVW]|MW|m?bar[ag]?|[hkM]?Pa|psi[ag]?|rpm|pp[mb]|pH|Hz"
    r"|[cm]?m|kg|gpm|pct|percent|(?:wt|mol|vol) ?%|[A-Za-zµ]+[23²³]?/[A-Za-z]+[23²³]?)"
)

_NUMBER = re.compile(
    rf"'?[-+−–(]?(?:\d|[.,]\d)(?:[.,'’]?\d|\s\d{{3}}(?!\d))*[.]?(?:[eE][-+−]?\d+)?[-)]?\s?{UNIT}?"
)
_TIMESTAMP = re.compile(
    r"""'?(?:[^\W\d]{2,9}\.?,?\s){0,2}
    (?: \d{1,4}([-/.])\s?\w{1,9}\1\s?\d{1,4}(?![\d.]\d) | \d+:\d[\d:] | \d{8}[T\s_]\d{6} | \d{4}年
      | \d{1,2}\.?[\s-]?[^\W\deE][^\W\d]{2,8}\.?,?[\s-]?\d{2,4} | (?<=\s)\d{1,2},?\s\d | \d+\sdays?,?\s )
    (?:[^;\t|,]|,\s|,\d+(?:Z|[-+][\d:]+)?$)*""",
    re.VERBOSE,
)


def is_timestamp(cell: str) -> bool:
    """Whether the cell looks like a date or a time of day."""
    return len(cell) < 80 and _TIMESTAMP.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a timestamp."""
    return len(cell) < 80 and (_NUMBER.fullmatch(cell.strip()) is not None or is_timestamp(cell))


def is_unit(text: str) -> bool:
    return re.fullmatch(UNIT, text) is not None


def tidy(cell: str) -> str:
    """Strip stray spaces, invisible characters, and the apostrophe that escapes a spreadsheet formula."""
    text = "".join(filter(str.isprintable, " ".join(cell.split())))
    return unicodedata.normalize("NFC", re.sub(r"^'(?=\s*[=+@-])", "", text).strip())


def fold_name(text: str) -> str:
    """Return a name without case or quotes, for matching when its exact spelling is not found."""
    return re.sub(r"[\"'“”„‘’]", "", unicodedata.normalize("NFKC", tidy(text))).casefold()


_STATES = {
    **dict.fromkeys(("true", "on", "yes", "open", "running", "wahr", "ein"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "stopped", "falsch", "aus"), 0.0),
}
SUMMARY = re.compile(
    r"(?i)\W*(grand |sub)?(totals?|sum|count|average|avg|mean|min(imum)?|max(imum)?|summe|gesamt)\W*"
)
_DECORATED_NUMBER = re.compile(
    rf"'?(?P<before>[-+(]?)\s?(?P<digits>[\d.,'’\s]+?(?:[eE][-+]?\d+)?)(?P<after>[-)]?)\s?{UNIT}?"
)
_DIGIT_GROUPING = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_HUNDREDS = re.compile(r"\s*-?[5-9]\d\d\s*")
_MINUSES = str.maketrans("−–", "--")
_MARK_NAMES = {".": "point", ",": "comma"}


def is_state(cell: str) -> bool:
    """Whether the cell is a word for 1 or 0, such as "on"."""
    return cell.strip().casefold() in _STATES


@lru_cache(maxsize=4096)
def _parse_number(cell: str, mark: str) -> float:
    """The cell's number if `mark` is the decimal mark, else NaN."""
    text = unicodedata.normalize("NFKC", cell).strip().translate(_MINUSES)
    parts = _DECORATED_NUMBER.fullmatch(text) if len(text) < 80 else None
    if not parts or not _DIGIT_GROUPING[mark].fullmatch(parts["digits"]):
        return _STATES.get(text.casefold(), math.nan)
    sign = {"": 1, "+": 1, "-": -1, "()": -1}.get(parts["before"] + parts["after"], math.nan)
    try:
        return sign * float(re.sub(rf"[^\d{mark}eE+-]", "", parts["digits"]).replace(",", "."))
    except ValueError:
        return math.nan


def _certain_mark(cell: str) -> str | None:
    """Return the decimal mark if the cell is a valid number with only one of the two, otherwise None."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in ".," if not math.isnan(_parse_number(cell, mark))]
    return marks[0] if len(marks) == 1 else None


class NumberParser:
    """Parses one file's numbers. An ambiguous 1.234 or 1,234 follows its column, or else the whole file."""

    def __init__(self, sample: Iterable[str], stated: str | None, separator: str | None) -> None:
        self._stated = stated
        self._proven = set(filter(None, map(_certain_mark, sample)))
        self._separator = separator
        self.notes: list[str] = []

    def read(self, cells: Sequence[str], name: str) -> Floats:
        """Return the cells as floats, with NaN for a cell that holds no number."""
        text = "\0".join(cells)
        mark = self._stated or self._mark(cells, text, name)
        other = "," if mark == "." else "."
        if other not in text and "_" not in text:
            with suppress(ValueError):  # most columns are clean, and this is several times quicker
                plain = cells if mark == "." else text.replace(",", ".").split("\0")
                return np.fromiter(map(float, plain), float, len(cells))

        def number(cell: str) -> float:
            if other not in cell and "_" not in cell:
                try:
                    return float(cell.replace(",", "."))
                except ValueError:
                    pass
            if _certain_mark(cell) != other:
                return _parse_number(cell, mark)
            if self._stated:
                raise InputError(f'"{name}" contains {cell.strip()}, but --decimal is {_MARK_NAMES[mark]}')
            return _parse_number(cell, other)

        return np.fromiter(map(number, cells), float, len(cells))

    def _mark(self, cells: Sequence[str], text: str, name: str) -> str:
        written = {mark for mark in ".," if mark in text}
        if not written:
            return "."
        marks = filter(None, map(_certain_mark, cells))
        proven = {next(marks, "")} - {""}
        if len(written) > 1 and proven:  # rare, so the whole column can be looked at
            proven |= set(marks)
        proven = proven or self._proven
        if len(proven) == 1:
            return min(proven)
        readings = ((cell, _parse_number(cell, "."), _parse_number(cell, ",")) for cell in cells)
        ambiguous = next((cell for cell, point, comma in readings if abs(point - comma) > 0), None)
        if ambiguous is None:
            return "."
        # 987 beside 1.012 suggests thousands, and so do semicolons, which go with decimal commas.
        if "," not in ambiguous and self._separator != ";" and not any(map(_HUNDREDS.fullmatch, cells)):
            if self._separator != ",":
                self.notes.append(f'"{name}": assumed a decimal point in {ambiguous.strip()} (see --decimal)')
            return "."
        raise InputError(
            f'"{name}" contains {ambiguous.strip()}, where the mark could be decimal or thousands; '
            "give --decimal point or --decimal comma"
        )
