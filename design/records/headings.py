"""Interpret column headings: signal names, engineering units, and time, quality or value columns."""

import re
from collections.abc import Sequence
from itertools import accumulate, groupby

from loopwright.config import InputError
from loopwright.design.records.cells import UNIT, fold_name, is_unit

_TIME_UNITS = {
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "us": "us|μs|usecs?|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden|segundos|secondes",
    "min": "mins?|minutes?|minuten|minutos",
    "h": "h|hrs?|hours?|std|stunden|horas|heures",
    "d": "d|days?|tage",
}
_TIME_WORD = (
    "t|ts|time|times|date|datetime|timestamp|timestring|stamp|elapsed|epoch|unix|unixtime|zeit|uhrzeit|datum"
    "|zeitstempel|temps|heure|horodatage|tiempo|fecha|hora|tempo|tijd|tid|czas|время|дата|时间|時間|時刻|日時"
)
_ANY_TIME_UNIT = "|".join(_TIME_UNITS.values())
_QUALIFIER = (
    r"in|of|day|utc|local|sample|sim|simulation|run|test|relative|rel|source|log|excel|serial|since|start|\d+"
)
_MULTIPLE = re.compile(rf"(?<![a-z\d])(?:\d+ ?(?:{_ANY_TIME_UNIT})|(?:{_ANY_TIME_UNIT})(?: x)? ?\d\d+)\b")
_LONG_TIME_UNIT = "secs?|seconds|mins?|minutes|hours|days|ms|millis|milliseconds"

QUALITY = re.compile(
    "q|qual|quality|quality ?code|qualität|qualité|status|status ?code|valid|validity|is ?good"
)
VALUE = re.compile("(var|tag|real|numeric)? ?(value|val|value ?y)|v|pv|wert|messwert|valeur|valor|reading")
TAG = re.compile("(var|tag|point|item|signal|variable|sensor|channel|node|pen)? ?(name|id)?|field|messstelle")
UNITS = re.compile("(eng|engineering)? ?units?|eu|uom|einheit")

_WITH_UNIT = re.compile(rf"(.*?\S)(?:\s*[(\[]([^()\[\]\"]*)[)\]]|(?:\s*,\s*|\s+/\s+|\s+in\s+|[\s_])({UNIT}))")


def words(heading: str) -> str:
    """The heading in lower case, with single spaces for its punctuation."""
    return " ".join(re.findall(r"[^\W_]+", fold_name(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading))))


def split_unit(heading: str) -> tuple[str, str]:
    """
    >>> split_unit("TT101 [°C]"), split_unit("FC03.SP kg/hr"), split_unit("Heater 1")
    (('TT101', '°C'), ('FC03.SP', 'kg/hr'), ('Heater 1', ''))
    """
    parts = _WITH_UNIT.fullmatch(heading) if len(heading) < 300 else None
    return (parts[1], (parts[2] or parts[3] or "").strip()) if parts else (heading, "")


def names_time(heading: str) -> bool:
    """True of "Time (s)" and "elapsed_min", but not of "Residence time" or "T1"."""
    if re.fullmatch(r"(?i)(time|zeit)\s*[(\[].*[)\]]", heading):
        return True
    parts = re.sub(r"(?<=time)(?=\d)", " ", words(heading)).split()
    if parts[:1] == ["t"] and any(part.isdigit() for part in parts):
        return False
    return any(re.fullmatch(f"{_TIME_WORD}|{_LONG_TIME_UNIT}", part) for part in parts) and all(
        re.fullmatch(f"{_TIME_WORD}|{_ANY_TIME_UNIT}|{_QUALIFIER}|string", part) for part in parts
    )


def time_unit_in(heading: str) -> str | None:
    """Return the one plain time unit named, or None: "Time (0.1 s)" is not seconds, nor "h:mm" hours."""
    spelled = words(heading)
    if _MULTIPLE.search(spelled) or re.search(r"\b(mm|ss|hh)\b", spelled):
        return None
    found = [unit for unit, forms in _TIME_UNITS.items() if re.search(rf"(?<!of )\b({forms})\b", spelled)]
    return found[0] if len(found) == 1 else None


def heading_suffix(heading: str, name: str) -> str | None:
    """Return what a heading adds to a name ("quality" for "TT101.Quality"), or None without the name."""
    escaped = re.escape(words(name))
    rest, count = re.subn(rf"^{escaped} | {escaped}$", "", words(heading), count=1)
    return rest if count else None


def _is_value_of(heading: str, name: str) -> bool:
    return VALUE.fullmatch(heading_suffix(split_unit(heading)[0], name) or "-") is not None


def matches(name: str, headings: Sequence[str]) -> list[int]:
    """Return the indices of the best matches: exact, in another case, with a unit, or as "NAME Value"."""
    wanted = fold_name(name)
    return (
        [n for n, each in enumerate(headings) if each == name]
        or [n for n, each in enumerate(headings) if fold_name(each) == wanted]
        or [n for n, each in enumerate(headings) if fold_name(split_unit(each)[0]) == wanted]
        or [n for n, each in enumerate(headings) if _is_value_of(each, name)]
    )


def with_subheadings(headings: Sequence[str], below: Sequence[str]) -> list[str]:
    """Join a name that spans several columns, merged or repeated, to the heading of each under it.

    >>> with_subheadings(["", "TT101", ""], ["Time", "SP", "PV"])
    ['Time', 'TT101 SP', 'TT101 PV']
    """
    owners = list(accumulate(headings, lambda owner, each: each or owner, initial=""))[1:]
    parts = ["" if is_unit(each.strip("()[]")) else each for each in below] + [""] * len(owners)
    joined = list(headings)
    for owner, group in groupby(range(len(owners)), owners.__getitem__):
        span = [n for n in group if parts[n]]
        if len({parts[n] for n in span}) > 1 or not owner:
            for n in span:
                joined[n] = f"{owner} {parts[n]}".strip()
    return joined


def only_match(name: str, headings: Sequence[str]) -> int | None:
    found = matches(name, headings)
    if len(found) > 1:
        listed = " or ".join(f'"{headings[n]}"' for n in found[:4])
        raise InputError(f'"{name}" could be {listed}; give the full name, or rename them with --columns')
    return found[0] if found else None
