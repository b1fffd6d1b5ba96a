"""Clean one signal's samples: interpret quality codes, sort by time, and resolve repeated timestamps."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError
from loopwright.design.records.record import Floats, count_of

_GOOD = re.compile(r"(good|gut|bon).*|ok|valid|normal|g")
_NOT_GOOD = re.compile(r"(bad|uncertain|invalid|questionable|err|fail|fault|stale|schlecht|suspect).*|b|u")
_OPC_DA_GOOD = range(192, 256)
_OPC_UA_NOT_GOOD = 0x4000_0000
_MAJORITY_SHARE = 0.8


def good_quality_mask(
    cells: Sequence[str], heading: str, stated: str | None, notes: list[str]
) -> NDArray[np.bool_]:
    """Return which rows a quality column marks as good. An empty cell counts as good."""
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
    if count < _MAJORITY_SHARE * counts.total():
        codes = ", ".join(sorted(unknown)[:6])
        raise InputError(f'"{heading}" has the quality codes {codes}; name the good one with --good-quality')
    notes.append(f'assumed that {usual}, the commonest code in "{heading}", means good (see --good-quality)')
    return {usual}


def sort_by_time(
    time: Floats, values: Floats, rows: Floats, name: str, notes: list[str]
) -> tuple[Floats, Floats]:
    """Sort samples that are given in logging order. Of several with the same time, keep the last."""
    back = np.diff(time) < 0
    if back.any():
        order = np.argsort(time, kind="stable")
        run_number = np.concatenate(([0], np.cumsum(back)))[order]
        time, values = time[order], values[order]
        # A stray row or a repeated page sorts into place. Two tests would be shuffled together.
        differs = np.concatenate(([True], (np.diff(time) != 0) | (np.diff(values) != 0)))
        if np.count_nonzero(np.diff(run_number[differs])) > 4 * (np.count_nonzero(back) + 1):
            raise InputError(
                f"the time goes backwards at row {rows[1:][back][0]:.0f}, and the values differ; if the "
                "clocks were changed, give --time-zone; if a second test begins, save it as a separate file"
            )
        notes.append("sorted rows that were out of order")
    last = np.append(np.diff(time) > 0, True)
    if last.all():
        return time, values
    if np.count_nonzero((np.diff(time) == 0) & (np.diff(values) != 0)) > max(0.6 * time.size, 20):
        raise InputError(
            f'most samples of "{name}" repeat a timestamp with a different value; export timestamps with '
            "a finer resolution, or give --time-column or --sample-period"
        )
    notes.append(f'"{name}": dropped {count_of(int((~last).sum()), "sample")} with a repeated timestamp')
    return time[last], values[last]


def spread_evenly(time: Floats) -> Floats | None:
    """Return even times for rows logged faster than their timestamps' resolution, or None for other rows."""
    steps = np.diff(time)
    starts = np.flatnonzero(steps) + 1  # of each stamp but the first, whose rows may have begun late
    if starts.size < 3 or starts.size > 0.9 * steps.size or steps.min() < 0:
        return None
    tick, rows = float(np.median(steps[starts - 1])), np.arange(time.size)
    line = np.polyval(np.polyfit(starts, time[starts], 1), rows)
    if np.ptp(line - time) < 1.01 * tick:
        return np.asarray(line - (line - time).min())
    # A logger that drifts or pauses fits no single line, so spread the rows within each timestamp.
    counts = np.diff(starts)
    usual = np.median(counts)
    regular = np.mean(np.abs(counts - usual) <= 1) >= 0.9 and np.mean(steps[starts - 1] < 1.5 * tick) >= 0.9
    if usual < 2 or not regular:
        return None
    counts = np.diff(starts, prepend=0, append=time.size)
    slots, place = counts.copy(), rows - np.repeat(np.append(0, starts), counts)
    slots[0], slots[-1] = max(counts[:2]), max(counts[-2:])
    place[: counts[0]] += slots[0] - counts[0]
    return np.asarray(time + min(tick, steps[starts - 1].min()) * place / np.repeat(slots, counts))
