"""Reading text and TOML files in any common encoding, and writing files atomically."""

import codecs
import os
import re
import secrets
import stat
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from loopwright.config.errors import ConfigError, InputError, Problem, read_error, write_error
from loopwright.config.limits import MAX_FILE_BYTES, MAX_ITEMS, MAX_KEYS, MAX_NESTING

PathLike = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_TOO_DEEP = f"tables and arrays nest more than {MAX_NESTING} deep"
# The TOML parser's cost grows with the square of a dotted key's depth, so check that before parsing.
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}", re.MULTILINE)
# The closing quotes are optional, so that an unclosed string is not searched again from each later quote.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_HEADER = re.compile(r"^[ \t]*+\[\[?+([\w .\t-]++)\]", re.MULTILINE)
_DOTTED_KEY = re.compile(r"(?:^|[{,])[\w \t-]*+(\.[\w .\t-]*+)=", re.MULTILINE)
# The keys of a model's elements do not count: a full matrix has a million, and MAX_SIGNALS bounds them.
_ELEMENT_KEY = re.compile(r"[{,] ?(?:gain|lags?|leads|delay|num|den) ?=")


def read_text(path: PathLike) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or Windows-1252, and normalise its line endings."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise read_error(path, error) from None
    if len(data) > MAX_FILE_BYTES:
        raise _file_error(path, f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        raise _file_error(path, "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: PathLike) -> dict[str, Any]:
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: PathLike) -> dict[str, Any]:
    """Parse TOML within the size and nesting limits. ``path`` names the source in an error."""
    if excess := _too_large(text):
        raise _file_error(path, excess)
    if _DEEP_KEY.search(text):
        raise _file_error(path, _TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise _file_error(path, _TOO_DEEP) from None
    except ValueError as error:
        raise _file_error(path, f"is not valid TOML: {error}{_faulty_line(text, str(error))}") from None
    if _nests_deeper(document, MAX_NESTING):
        raise _file_error(path, _TOO_DEEP)
    return document


def write_atomically(path: PathLike, content: str | bytes, *, private: bool = False) -> None:
    """Write a file atomically, so that a failure leaves the old one. ``private`` gives it mode 0600."""
    with open_atomically(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def open_atomically(path: PathLike, *, private: bool = False) -> Iterator[BinaryIO]:
    """Open a temporary file that atomically replaces ``path`` when the block ends without an error."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            with Path(path).open("wb") as file:  # a pipe or a device is written to, never replaced
                yield file
            return
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
            if target.exists() and not private:
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


def check_output_paths(written: Iterable[PathLike | None], read: Iterable[PathLike | None]) -> None:
    """Raise an InputError if an output's folder is missing, or it would overwrite an input or an output."""
    taken = [Path(each) for each in read if each]
    for path in map(Path, filter(None, written)):
        if not _is_file_path(path):
            raise InputError(f"{path}: cannot be written: give a file in a folder that exists")
        if any(same_file(path, other) for other in taken):
            raise InputError(f"{path}: this command already reads or writes that file; choose another name")
        taken.append(path)


def escape_csv_cell(text: str) -> str:
    """Escape text for a CSV file, because a spreadsheet would run a cell that begins like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def printable(text: str) -> str:
    """Escape control characters, which a terminal would obey and a workbook cannot hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def toml_comment(text: str) -> str:
    """Return the text as TOML comment lines, without the control characters that TOML forbids."""
    lines = ("".join(filter(str.isprintable, line)) for line in text.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one regular file. A device, such as /dev/null, may be used twice."""
    try:
        return first.samefile(second) and first.is_file()
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _is_file_path(path: Path) -> bool:
    try:
        return not path.is_dir() and path.parent.is_dir()
    except OSError:  # a name that is too long, or a folder with no permission to enter
        return False


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 with no mark: TOML begins with an ASCII character
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252")


def _too_large(text: str) -> str | None:
    """Return which size limit the text exceeds, if any.

    Keys and items are counted without parsing, which takes seconds for each million. Each part of a dotted
    key counts as a key.
    """
    if sum(map(text.count, "=.,[{")) <= MAX_KEYS:
        return None
    bare = _TEXT_OR_COMMENT.sub("_", text)
    keys = bare.count("=") - len(_ELEMENT_KEY.findall(bare))
    headers = _HEADER.findall(bare) if keys <= MAX_KEYS else []
    keys += len(headers) + "".join(headers).count(".")
    if keys > MAX_KEYS or keys + "".join(_DOTTED_KEY.findall(bare)).count(".") > MAX_KEYS:
        return f"has more than the limit of {MAX_KEYS:,} keys"
    if sum(map(bare.count, ",[{")) - len(headers) > MAX_ITEMS:
        return f"has more than the limit of {MAX_ITEMS:,} items in arrays and inline tables"
    return None


def _faulty_line(text: str, message: str) -> str:
    """Return the line that a TOML error points at, with a hint. A line with a password is never shown."""
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if not line or "password" in line.casefold():
        return ""
    hint = ""
    if re.search(r"[“”‘’„]", line):
        hint = "  (use straight quotes)"
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = "  (use a decimal point)"
    elif "\xa0" in line:
        hint = "  (replace the non-breaking space with an ordinary one)"
    return f": {line[:100]}{hint}"


def _nests_deeper(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_nests_deeper(child, depth - 1) for child in children)


def _file_error(path: PathLike, reason: str) -> ConfigError:
    return ConfigError(str(path), [Problem((), reason)])
