"""From the clock on the wall to time that runs evenly, across a daylight-saving change."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np

from loopwright.config import InputError
from loopwright.design.records.record import Floats

# One zone for each widespread rule about the day and hour of the change.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
_QUARTER_HOUR = 900
_EPOCH = dt.datetime(1970, 1, 1)


def offsets_in(zone: ZoneInfo, wall: Floats) -> Floats:
    """Seconds ahead of UTC for wall times, oldest first. The hour that comes twice is told by row order."""
    quarters, which = np.unique(wall // _QUARTER_HOUR, return_inverse=True)
    moments = [_EPOCH + dt.timedelta(seconds=each * _QUARTER_HOUR) for each in quarters]
    before, after = (
        np.array(
            [(zone.utcoffset(each.replace(fold=fold)) or dt.timedelta()).total_seconds() for each in moments]
        )[which]
        for fold in (0, 1)
    )
    if (skipped := which[before < after]).size:
        raise InputError(f"has {moments[skipped[0]]:%Y-%m-%d %H:%M}, which {zone} skips; check --time-zone")
    twice = np.flatnonzero(before > after)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else ():
        back = np.flatnonzero(np.diff(wall[run]) < -_QUARTER_HOUR)
        second = run[back[0] + 1 :] if back.size else run if run[0] == 0 else run[:0]
        before[second] = after[second]
    return np.asarray(before)


def evident_offsets(wall: Floats) -> Floats | None:
    """Offsets that mend a jump of one hour, if it falls just where clocks are changed."""
    steps = np.diff(wall)
    suspects = np.flatnonzero(((steps >= 3600) & (steps < 5400)) | ((steps >= -3600) & (steps < -1800)))
    sundays = (wall[suspects + 1] // 86400 - 3) % 7 == 0
    suspects = suspects[sundays]
    if not suspects.size or np.median(np.abs(steps)) >= 1800:
        return None
    for rule in _RULES:
        try:
            offsets = offsets_in(ZoneInfo(rule), wall)
        except InputError:
            continue
        mended = np.diff(wall - offsets)[suspects]
        if ((mended >= 0) & (mended < 1800)).any():
            return np.asarray(offsets - offsets[0])
    return None
