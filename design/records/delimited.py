"""Rows from text: CSV with any common separator, or columns set apart by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from loopwright.config import InputError
from loopwright.design.records.cells import Row, is_value
from loopwright.design.records.encoding import detect_encoding
from loopwright.design.records.limits import HEAD_ROWS
from loopwright.design.records.options import ReadOptions

_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "  ": "runs of spaces", " ": "spaces"}
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's own first line
_LONGEST_LINE = 2**20
# Between spaces, a date stays with its time, and a name with its unit.
_WORD = re.compile(
    r""" "([^"]*)" | ( date\s+time\b
    | (?:\d+[-/.]\w+[-/.]\d+\s+)? \d+:\d\d\S* (?:\s[AP]M\b)?
    | \S+ (?:\s[(\[][^\d)\]][^)\]]*[)\]])? )""",
    re.IGNORECASE | re.VERBOSE,
)
_NUMBERS_ONLY = re.compile(r"[-+\d.,eE\s]*")


def text_rows(data: bytes, options: ReadOptions, expected: Sequence[str]) -> tuple[Iterator[Row], str, str]:
    """The rows, the separator, and the form of the file in words."""
    encoding, guessed = (options.encoding, False) if options.encoding else detect_encoding(data, expected)
    lines = _lines(data, encoding, "strict" if options.encoding else "replace")
    head = list(islice(lines, HEAD_ROWS))
    declared = _DECLARED.fullmatch(head[0]) if head else None
    if declared:
        head[0] = "\n"
    separator = options.delimiter or (declared[1] if declared else max(_NAMES, key=lambda s: _fit(head, s)))
    doubt = " (a guess; if letters look wrong, give --encoding)" if guessed else ""
    form = f"{encoding} text{doubt}, separated by {_NAMES.get(separator, separator)}"
    return _checked(_split(chain(head, lines), separator), separator), separator, form


def _lines(data: bytes, encoding: str, errors: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
    try:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"has a line beyond the limit of {_LONGEST_LINE:,} characters")
            if "\0" in line.strip("\0\n"):
                raise InputError("is not a table in text or xlsx")
            yield line.lstrip("\ufeff").replace("\0", "").replace("\x1a", "")
    except UnicodeError:
        raise InputError(f"is not text in {encoding}; give the right --encoding") from None


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == "  ":
        for number, line in enumerate(lines, 1):
            yield number, [cell.strip('"') for cell in re.split(r"\s{2,}", line.lstrip("#").strip())]
    elif separator == " ":
        for number, line in enumerate(lines, 1):
            if _NUMBERS_ONLY.fullmatch(line):
                yield number, line.split()
            else:
                yield number, [quoted or bare for quoted, bare in _WORD.findall(line.lstrip("#"))]
    else:
        reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        try:
            for cells in reader:
                yield number, cells
                number = reader.line_num + 1
        except csv.Error:
            raise _open_quote(number) from None


def _checked(rows: Iterator[Row], separator: str) -> Iterator[Row]:
    """A quote left open would swallow the rows after it, unseen."""
    for number, cells in rows:
        text = "".join(cells)
        if "\n" in text:
            lines = [line for cell in cells for line in cell.split("\n")[1:]]
            if any(sum(map(is_value, line.split(separator))) > 1 for line in lines):
                raise _open_quote(number)
        yield number, cells


def _open_quote(number: int) -> InputError:
    return InputError(f"row {number} opens a quote that is not closed, or has a huge cell")


def _fit(lines: list[str], separator: str) -> float:
    """The share of rows that agree on a width, plus the share of their cells that are numbers or times."""
    try:
        rows = [cells for _, cells in _split(lines, separator) if any(cells)]
    except InputError:
        rows = [line.split(separator) for line in lines]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    width = max(widths, key=lambda each: (widths[each], each))
    regular = [cells for cells in rows if len(cells) == width]
    filled = [cell for cells in regular[-40:] for cell in cells[:50] if cell.strip()]
    agreement = len(regular) / len(rows)
    return agreement * (1 + sum(map(is_value, filled)) / max(len(filled), 1))
