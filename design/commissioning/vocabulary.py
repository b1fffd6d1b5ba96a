"""The words that I/O lists use for roles, data types, byte orders and tables."""

import re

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
SWAPS = _spellings(CDAB="yes y true 1 x", ABCD="no n false 0")
CURVES = _spellings(linear="lin", sqrt="squareroot sqroot root")
YES_NO = _spellings(yes="y true 1 x", no="n false 0")
ROLE_OF_IO = {"ai": "pv", "ao": "mv"}
_VOCABULARIES = {"role": ROLES, "I/O type": IO_TYPES, "data type": TYPES, "table": TABLES}
_VOCABULARIES |= {"byte order": ORDERS, "word swap": SWAPS, "scaling": CURVES, "yes/no value": YES_NO}


def normalize(text: str) -> str:
    """Return a word without case, spaces or punctuation, as the tables here spell it."""
    return re.sub(r"[\W_]", "", fold_name(text))


def look_up(text: str, what: str) -> str | None:
    """Return the standard term for a cell's text, or None for an empty cell. `what` names the vocabulary."""
    known = _VOCABULARIES[what]
    if text and normalize(text) not in known:
        raise InputError(f'the {what} "{text}" is not known; {suggest("", dict.fromkeys(known.values()))}')
    return known.get(normalize(text))
