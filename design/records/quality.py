"""Which samples a quality column vouches for."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError

_GOOD = re.compile(r"(good|gut|bon).*|ok|valid|normal|g")
_NOT_GOOD = re.compile(r"(bad|uncertain|invalid|questionable|err|fail|fault|stale|schlecht|suspect).*|b|u")
_OPC_DA_GOOD = range(192, 256)
_OPC_UA_NOT_GOOD = 0x4000_0000
_EVIDENT_SHARE = 0.8


def vouched(cells: Sequence[str], heading: str, stated: str | None, notes: list[str]) -> NDArray[np.bool_]:
    """An empty cell is no objection."""
    spelled = {cell: cell.strip().casefold() for cell in set(cells)}
    counts = Counter(filter(None, map(spelled.__getitem__, cells)))
    if stated is None:
        good = _good_codes(counts, heading, notes)
    else:
        good = {code for code in counts if _number(code) == _number(stated.casefold())}
    return np.fromiter((not spelled[cell] or spelled[cell] in good for cell in cells), bool, len(cells))


def _number(code: str) -> int | str:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", code):
        return int(code, 16)
    whole = re.fullmatch(r"(-?\d{1,10})([.,]0*)?", code)
    return int(whole[1]) % 2**32 if whole else {"true": 1, "false": 0}.get(code, code)


def _good_codes(counts: Counter[str], heading: str, notes: list[str]) -> set[str]:
    named_good = set(filter(_GOOD.fullmatch, counts))
    numbers = {code: number for code in counts if isinstance(number := _number(code), int)}
    if re.search("valid|good", heading, re.IGNORECASE) and numbers:
        return named_good | {code for code in numbers if numbers[code]}
    if any(number in _OPC_DA_GOOD for number in numbers.values()):
        return named_good | {code for code in numbers if numbers[code] in _OPC_DA_GOOD}
    if any(number >= _OPC_UA_NOT_GOOD for number in numbers.values()):
        return named_good | {code for code in numbers if numbers[code] < _OPC_UA_NOT_GOOD}
    if named_good:
        return named_good
    unknown = {code for code in counts if not _NOT_GOOD.fullmatch(code)}
    if len(unknown) < 2 or not numbers:  # words like "auto" and "manual" say nothing of quality
        return unknown
    usual, count = counts.most_common(1)[0]
    if count < _EVIDENT_SHARE * counts.total():
        codes = ", ".join(sorted(unknown)[:6])
        raise InputError(f'"{heading}" holds the codes {codes}; say which means good with --good-quality')
    notes.append(f'took {usual}, the usual code in "{heading}", to mean good (--good-quality)')
    return {usual}
