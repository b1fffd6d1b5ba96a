"""The words that I/O lists use for roles, data types, byte orders and tables."""

import re
from collections.abc import Mapping

from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.design.records.cells import fold_name


def _spellings(**meanings: str) -> dict[str, str]:
    return {word: term for term, others in meanings.items() for word in (term.lower(), *others.split())}


ROLES = _spellings(
    pv="processvariable processvalue measurement measured controlled controlledvariable",
    mv="op co out output manipulated manipulatedvariable actuator",
    cv="",  # controlled variable to some, and control variable to others
    dv="ff disturbance feedforward",
    tag="monitor indication info none other aux sp setpoint status alarm feedback readback",
    heartbeat="watchdog",
    ready="",
    permit="",
    active="",
    echo="heartbeatecho",
)
IO_TYPES = _spellings(
    ai="analoginput analogueinput analogin ain input in rtd tc",
    ao="analogoutput analogueoutput analogout aout aq output out",
    di="digitalinput discreteinput digitalin bi",
    do="digitaloutput discreteoutput digitalout dq bo",
)
TYPES = _spellings(
    int16="int short s16 i16 signed16 sint16 16bitsigned signed16bit",
    uint16="uint word ushort u16 unsigned16 16bitunsigned unsigned16bit",
    int32="dint long s32 i32 signed32 sint32 32bitsigned signed32bit",
    uint32="udint dword ulong u32 unsigned32 32bitunsigned unsigned32bit",
    float32="real float single f32 real32 fp32 32bitfloat float32bit ieee754",
    float64="lreal double f64 real64 64bitfloat",
    bool="boolean bit",
)
ORDERS = _spellings(
    ABCD="big bigendian be msw mswfirst highwordfirst noswap",
    CDAB="wordswap wordswapped swapwords lsw lswfirst lowwordfirst",
    BADC="byteswap byteswapped swapbytes",
    DCBA="",  # "little-endian" is said of CDAB as often as of this
)
TABLES = _spellings(
    holding="hr holdingregister holdingregisters 4x",
    input="ir inputregister inputregisters 3x",
    coil="coils 0x",
    discrete="di discreteinput discreteinputs inputstatus 1x",
)
_FUNCTION_CODES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil"}
_FUNCTION_CODES |= {16: "holding", 23: "holding"}
SWAPS = _spellings(CDAB="yes y true 1 x", ABCD="no n false 0")


def normalize(text: str) -> str:
    return re.sub(r"[\W_]", "", fold_name(text))


def table_of_function(text: str) -> str | None:
    """The table that Modbus function codes like "FC04" or "3/16" address. None for an empty cell."""
    codes = re.findall(r"0x[0-9a-f]{1,2}|\d{1,3}", text.casefold())
    tables = {_FUNCTION_CODES.get(int(code, 16 if "x" in code else 10)) for code in codes}
    if text and (len(tables) != 1 or None in tables):
        raise InputError(f'the function code "{text}" must name one table, like 3, 4 or 3/16')
    return tables.pop() if tables else None


def look_up(text: str, known: Mapping[str, str], what: str) -> str | None:
    """None for an empty cell."""
    if text and normalize(text) not in known:
        raise InputError(f'the {what} "{text}" is not known; {suggest("", dict.fromkeys(known.values()))}')
    return known.get(normalize(text))
