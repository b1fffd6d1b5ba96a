"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import charset_normalizer

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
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
    """The encoding, and whether it is a guess. Words `expected` in the text tell code pages apart."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, False
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if _is_utf8(data):
        return "utf-8", False

    # A table is nearly all digits, which would drown the few letters that tell.
    blocks = (block for block in _blocks(data) if not block.isascii())
    phrases = (found[0] for block in blocks for found in _PHRASE.finditer(block))
    sample = b"\n".join(dict.fromkeys(islice(phrases, 2000)))
    if telling := [word for word in expected if not word.isascii()]:
        for encoding in ("utf-8", *_CODE_PAGES):
            text = (data[:_BLOCK] + sample).decode(encoding, "replace")
            if all(word in text for word in telling):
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
