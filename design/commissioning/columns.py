"""Recognise the columns of an I/O list by their headings."""

import re
from collections.abc import Sequence

from loopwright.config import InputError
from loopwright.design.records.cells import Row
from loopwright.design.records.headings import words

_LOW = "(min|minimum|low|lo|lower|zero|from|lrv)"
_HIGH = "(max|maximum|high|hi|upper|full|to|urv)"
_RAW = "(raw|counts?|raw range|raw scale|raw value)"
_SCALED = "(eu|egu|eng|engineering|scaled?|range|(eu|eng|engineering|measuring|calibrated) range|eng units?)"
_BASE = "( ([01]|zero|one) ?based| base [01]| dec| decimal)?"

# Patterns for each kind of column. If several headings match, the earlier pattern wins.
_HEADINGS = {
    "name": (
        "tag ?(name)?",
        "tag (no|number|id)|(instrument|plc) tag|tagname",
        "(signal|point|variable) name|name",
        "signal|point|symbol|variable",
    ),
    "description": (
        "(tag |signal |service )?desc(ription)?|beschreibung",
        "service|comments?|kommentar",
        "remarks?|notes?|name",
    ),
    "role": ("(control |loop )?role|use|usage", "function|kind"),
    "io": ("(i ?o|signal|point) type|i ?o|direction",),
    "device": ("device( name)?|plc( name)?", "controller|server|station|rtu", "ip( address)?|host( name)?"),
    "table": ("(modbus |register |reg )?table|(register|reg|object|modbus) type|(register|memory) area",),
    "address": (
        f"(modbus|mb) (address|addr|register|reg|offset){_BASE}",
        f"(register |reg )?(address|addr|adresse){_BASE}",
        f"(holding |input )?(register|reg)( no| number)?{_BASE}",
        f"(register |reg )?offset{_BASE}",  # last, since beside another it may be a scale's
    ),
    "function_code": ("(modbus )?(function code|func code|fc)",),
    "node": ("(opc ?(ua)? )?node ?(id)?|opc ?(ua)? address|address node( id)?|address or node( id)?",),
    "type": ("data ?type|datentyp|data format", "format"),
    "either_type": ("type|typ",),
    "order": ("(byte |word |byte word )?order|endian(ness)?",),
    "word_swap": ("word swap|swap words",),
    "bit": ("bit( no| number)?",),
    "unit_id": ("(unit|slave|modbus) id|slave( address| addr| no| number)?|station address",),
    "raw": (_RAW,),
    "raw_low": (f"{_RAW} ?{_LOW}|{_LOW} {_RAW}",),
    "raw_high": (f"{_RAW} ?{_HIGH}|{_HIGH} {_RAW}",),
    "range": ("((eu|eng|engineering|measuring|calibrated|scaled) )?range( eu)?",),
    "range_low": (f"{_SCALED} ?{_LOW}|{_LOW} ?{_SCALED}", "min|minimum|lrv", "low|lo"),
    "range_high": (f"{_SCALED} ?{_HIGH}|{_HIGH} ?{_SCALED}", "max|maximum|urv", "high|hi"),
    "unit": ("(eng |engineering )units?|uom|eu|egu|einheit", "units?"),
    "negate": ("negated?( value)?",),
    "sqrt": ("square root|sqrt|sq root|root extraction",),
    "curve": ("(scale|scaling|conversion) (type|mode)|lineari[sz]ation",),
    "factor": ("scale|scaling|(scale |scaling )?factor|multiplier|gain|divisor|resolution",),
}


def recognise(headings: Sequence[str]) -> dict[str, int]:
    """Return the position of each kind of column that is present."""
    spelled = [words(heading) for heading in headings]
    found: dict[str, int] = {}
    for kind, patterns in _HEADINGS.items():
        fits = (n for each in patterns for n, text in enumerate(spelled) if re.fullmatch(each, text))
        if (position := next((n for n in fits if n not in found.values()), None)) is not None:
            found[kind] = position
    if "range" in found:  # beside it, a bare Low and High are alarm limits
        found = {kind: n for kind, n in found.items() if spelled[n] not in ("low", "lo", "high", "hi")}
    return found


def find_header(rows: Sequence[Row]) -> int:
    """Return the index of the header row, below any titles."""
    best = max(range(min(len(rows), 50)), key=lambda n: len(recognise(rows[n][1])), default=None)
    found = recognise(rows[best][1]) if best is not None else {}
    needs = {
        "Tag": {"name"},
        "Role or I/O type": {"role", "io", "either_type"},
        "Address or Node": {"address", "node"},
    }
    missing = [heading for heading, kinds in needs.items() if not kinds & found.keys()]
    if missing or best is None:
        raise InputError("\n".join(f"has no {heading} column; add one" for heading in missing))
    return best
