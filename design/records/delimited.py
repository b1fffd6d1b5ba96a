"""Read rows from a text file, detecting its encoding and its separator (CSV, TSV or spaces)."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import charset_normalizer

from loopwright.config import InputError
from loopwright.design.records.cells import HEAD_ROWS, Row, is_value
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
    """Return the rows, the separator, and a description of the file's format."""
    encoding, guessed = (options.encoding, False) if options.encoding else detect_encoding(data, expected)
    lines = _lines(data, encoding, "strict" if options.encoding else "replace")
    head = list(islice(lines, HEAD_ROWS))
    declared = _DECLARED.fullmatch(head[0]) if head else None
    if declared:
        head[0] = "\n"
    separator = options.delimiter or (declared[1] if declared else _likeliest_separator(head))
    caveat = " (a guess; if letters look wrong, give --encoding)" if guessed else ""
    form = f"{encoding} text{caveat}, separated by {_NAMES.get(separator, separator)}"
    return _reject_open_quotes(_split(chain(head, lines), separator), separator), separator, form


def _lines(data: bytes, encoding: str, errors: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
    try:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"has a line longer than the limit of {_LONGEST_LINE:,} characters")
            if "\0" in line.strip("\0\n"):
                raise InputError("is not a text table or an xlsx workbook; export the data as CSV")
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
            raise _open_quote_error(number) from None


def _reject_open_quotes(rows: Iterator[Row], separator: str) -> Iterator[Row]:
    """Raise on an unclosed quote, which would silently merge the following rows into one cell."""
    for number, cells in rows:
        text = "".join(cells)
        if "\n" in text:
            lines = [line for cell in cells for line in cell.split("\n")[1:]]
            if any(sum(map(is_value, line.split(separator))) > 1 for line in lines):
                raise _open_quote_error(number)
        yield number, cells


def _open_quote_error(number: int) -> InputError:
    return InputError(f"row {number} opens a quote that is not closed, or has a cell that is too long")


def _likeliest_separator(lines: list[str]) -> str:
    return max(_NAMES, key=lambda separator: _separator_score(lines, separator))


def _separator_score(lines: list[str], separator: str) -> float:
    """Score a separator by the share of rows of equal width, and of cells that are numbers or times."""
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


# UTF-32 comes first: its little-endian byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"),
    *("cp932", "gb18030", "cp950", "cp949", "cp850", "cp866", "mac_roman"),
)
_PHRASE = re.compile(rb"[A-Za-z ]{0,30}[\x80-\xff][\x40-\xff ]{0,200}")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_BLOCK = 2**20


def detect_encoding(data: bytes, expected: Sequence[str]) -> tuple[str, bool]:
    """Return the encoding, and whether it is a guess. Words `expected` in the text identify a code page."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding, False
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if _is_utf8(data):
        return "utf-8", False

    # Sample only the non-ASCII phrases: a table is nearly all digits, which say nothing about its encoding.
    blocks = (block for block in _blocks(data) if not block.isascii())
    phrases = (found[0] for block in blocks for found in _PHRASE.finditer(block))
    sample = b"\n".join(dict.fromkeys(islice(phrases, 2000)))
    if non_ascii := [word for word in expected if not word.isascii()]:
        for encoding in ("utf-8", *_CODE_PAGES):
            text = (data[:_BLOCK] + sample).decode(encoding, "replace")
            if all(word in text for word in non_ascii):
                return encoding, False
    as_utf8 = sample.decode("utf-8", "replace")
    if sum(not letter.isascii() for letter in as_utf8) >= 2 * as_utf8.count("\ufffd"):
        return "utf-8", True  # with stray bytes
    if not _NOT_WESTERN.search(sample):
        return "cp1252", True
    likely = [each for each in _CODE_PAGES if "°C" in sample.decode(each, "replace")] or list(_CODE_PAGES)
    best = charset_normalizer.from_bytes(sample, cp_isolation=likely).best()
    return (best.encoding if best else likely[0]), True


def _blocks(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _BLOCK] for start in range(0, len(data), _BLOCK))


def _is_utf8(data: bytes) -> bool:
    try:
        for _ in codecs.iterdecode(_blocks(data), "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True
