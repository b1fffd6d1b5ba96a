"""Parse dates and times of day, and correct local times for daylight saving time (DST)."""

import datetime as dt
import math
import re
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from loopwright.config import InputError
from loopwright.design.records.record import Floats

DAY = 86400.0

_TIME = re.compile(
    r"(?<![\d:+])(\d{1,5}):([0-5]\d|\d(?=:))(?::(60|[0-5]?\d))?(?:[.,:](\d+))?(?!\d)\s*(?:([ap])\.?\s?m\b\.?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)")
_DOTTED = re.compile(r"(?<=\d[ T_-])(\d\d?)([.-])(\d\d)\2(\d\d)(?!\d|[.-]\d\d[.-])")
_AM_PM_FIRST = re.compile(r"(?i)(?<!\S)(?:(am|上午|午前|오전)|pm|下午|午後|오후)\s?(\d+:[\d:.]+)")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+])(\d\d?):?(\d\d)?(?:\s?[\[(]?[A-Z].*)?")
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1}
_ZONE_HOURS |= {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_NUMERIC_DATE = re.compile(r"(?:[^\W\d]{2,9}\.?,?\s)?(\d{1,4})[-/.年]\s?(\d\d?)[-/.月]\s?(\d{1,4})[.日]?")
ELAPSED_DAYS = re.compile(r"(\d{1,4})(?:\s?(?:d|days?)|\.)")
_OTHER_MONTHS = (
    "janv ene gen januar",
    "févr fev februar",
    "mär mrz mars märz mrt",
    "avr abr",
    "mai mei mag",
    "juin juni giu",
    "juil juli lug",
    "août ago",
    "set",
    "okt oktober out ott",
    "",
    "dez déc dic dezember",
)


class _Months(parser.parserinfo):
    MONTHS = [  # noqa: RUF012
        (*english, *others.split())  # type: ignore[misc]
        for english, others in zip(parser.parserinfo.MONTHS, _OTHER_MONTHS, strict=True)
    ]


class Timestamp(NamedTuple):
    date: str  # as written, or empty
    seconds: float  # into the day; NaN where the text is no time
    offset: float = math.nan  # seconds ahead of UTC
    form: str = ""  # "12h", "m:s", "?:?" for two fields that could be either, or empty


def split_stamp(cell: str) -> Timestamp:
    """
    >>> split_stamp("03/12/2026 11:10:00 PM -05:00")
    Timestamp(date='03/12/2026', seconds=83400.0, offset=-18000.0, form='12h')
    """
    text = cell.strip().lstrip("'")[:80]
    if "M " in text or not text.isascii():
        text = _AM_PM_FIRST.sub(lambda found: f"{found[2]} {'AM' if found[1] else 'PM'}", text)
    time = _TIME.search(text)
    if time is None:
        text = _DOTTED.sub(r"\1:\3:\4", _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text))
        time = _TIME.search(text)
    if time is None:
        return Timestamp(text, 0.0 if text else math.nan)
    hours, minutes, seconds, fraction, half = time.groups()
    date = text[: time.start()].rstrip(" T,_-\xa0")
    offset, rest = _zone(text[time.end() :])
    part = float("." + fraction) if fraction else 0.0
    if fraction and seconds is None and not date:
        return Timestamp(date, int(hours) * 60 + int(minutes) + part, form="m:s")
    hour = int(hours)
    if half and hour <= 12:
        hour = hour % 12 + (12 if half in "pP" else 0)
    total = hour * 3600 + int(minutes) * 60 + int(seconds or 0) + part
    form = "12h" if half else "?:?" if seconds is None else ""
    return Timestamp(f"{date} {rest}".strip() if rest else date, total, offset, form)


@lru_cache(maxsize=256)
def _zone(tail: str) -> tuple[float, str]:
    """The offset that follows a time, or else the part of the date that does."""
    tail = tail.strip(" ,")
    if found := _OFFSET.fullmatch(tail):
        return float(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60), ""
    return _ZONE_HOURS.get(tail.upper(), math.nan) * 3600, tail if re.search(r"\d", tail) else ""


def midnight(date: str, order: str) -> float:
    """Return seconds from 1970 to the start of a date, or NaN. `order` applies to an ambiguous date."""
    if elapsed := ELAPSED_DAYS.fullmatch(date):
        return int(elapsed[1]) * DAY
    try:
        return (_date(date, order) - dt.date(1970, 1, 1)).days * DAY
    except (ValueError, OverflowError):
        return math.nan


def _date(text: str, order: str) -> dt.date:
    if numeric := _NUMERIC_DATE.fullmatch(text):
        # Not dateutil, which would quietly swap day and month in just those rows where it must.
        fields = dict(zip("ymd" if len(numeric[1]) > 2 else order, map(int, numeric.groups()), strict=True))
        if order == "ymd" and len(numeric[3]) > 2:
            raise ValueError(text)
        return dt.date(fields["y"] + (2000 if fields["y"] < 100 else 0), fields["m"], fields["d"])
    if re.fullmatch(r"\d{8}", text):
        return dt.date.fromisoformat(text)
    if not re.search(r"[^\W\d]{3}", text) or len(re.findall(r"\d+", text)) != 2:
        raise ValueError(text)
    return parser.parse(text, _Months(dayfirst=True), ignoretz=True).date()


# One zone for each widespread rule about the day and hour of the change.
_DST_RULE_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
_QUARTER_HOUR = 900
_EPOCH = dt.datetime(1970, 1, 1)


def offsets_in(zone: ZoneInfo, wall: Floats) -> Floats:
    """Return seconds ahead of UTC for local times, oldest first. Row order resolves the repeated hour."""
    quarters, which = np.unique(wall // _QUARTER_HOUR, return_inverse=True)
    moments = [_EPOCH + dt.timedelta(seconds=each * _QUARTER_HOUR) for each in quarters]

    def offsets(fold: int) -> Floats:
        ahead = (zone.utcoffset(each.replace(fold=fold)) or dt.timedelta() for each in moments)
        return np.array([each.total_seconds() for each in ahead])[which]

    before, after = offsets(0), offsets(1)
    if (skipped := which[before < after]).size:
        raise InputError(f"{moments[skipped[0]]:%Y-%m-%d %H:%M} does not exist in {zone}; check --time-zone")
    twice = np.flatnonzero(before > after)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else ():
        back = np.flatnonzero(np.diff(wall[run]) < -_QUARTER_HOUR)
        second = run[back[0] + 1 :] if back.size else run if run[0] == 0 else run[:0]
        before[second] = after[second]
    return np.asarray(before)


def infer_dst(wall: Floats) -> Floats | None:
    """Return offsets that remove a one-hour jump if it falls exactly on a DST change, otherwise None."""
    steps = np.diff(wall)
    suspects = np.flatnonzero(((steps >= 3600) & (steps < 5400)) | ((steps >= -3600) & (steps < -1800)))
    sundays = (wall[suspects + 1] // 86400 - 3) % 7 == 0
    suspects = suspects[sundays]
    if not suspects.size or np.median(np.abs(steps)) >= 1800:
        return None
    for rule in _DST_RULE_ZONES:
        try:
            offsets = offsets_in(ZoneInfo(rule), wall)
        except InputError:
            continue
        corrected = np.diff(wall - offsets)[suspects]
        if ((corrected >= 0) & (corrected < 1800)).any():
            return np.asarray(offsets - offsets[0])
    return None
