"""The [tags] of a site file: where each signal lives in its device, and how it is scaled."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from loopwright.config.errors import InputError, Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    Number,
    Pair,
    Positive,
    PositiveDuration,
    Range,
    Raw,
    Table,
    Whole,
    either,
    keyword,
    text_at,
)
from loopwright.config.site.opcua import checked_member

ModbusTable = Literal["holding", "input", "coil", "discrete"]
ValueType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
OutputKind = Literal["time-proportioned", "three-step"]

MODBUS_KEYS = ("table", "address", "register", "type", "order", "bit")
OPCUA_KEYS = ("node", "element", "member")

PARTNER_KEYS = ("scale_tag", "lower_tag")  # each names another tag of the same device

_OUTPUT_KEYS = {
    "time-proportioned": {"cycle_time": 'the time from one pulse to the next, such as "20s"'},
    "three-step": {
        "travel_time": 'the time of a full stroke, such as "2min"',
        "lower_tag": "the tag of the contact that lowers; this tag is the one that raises",
    },
}
_WIDTHS = {"int32": 2, "uint32": 2, "float32": 2, "float64": 4}
_COUNTS = {"int16": (-(2**15), 2**15), "uint16": (0, 2**16), "int32": (-(2**31), 2**31), "uint32": (0, 2**32)}
_TABLE_OF_DIGIT: dict[str, ModbusTable] = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_NODE_ID = re.compile(
    r"""(ns=(?P<index>\d{1,5});|nsu=[^;]+;)?
    ( i=(?P<number>\d{1,10})
    | s=.+
    | g=[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}
    | b=(?=.)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?
    )""",
    re.ASCII | re.DOTALL | re.VERBOSE,
)


@dataclass(frozen=True)
class ModbusLocation:
    """A value's place in a Modbus device, with the address as on the wire."""

    table: ModbusTable
    address: int
    type: ValueType
    order: ByteOrder = "ABCD"
    bit: int | None = None

    @property
    def width(self) -> int:
        """Registers or bits that the value takes."""
        return _WIDTHS.get(self.type, 1)

    @property
    def writable(self) -> bool:
        return self.table in ("holding", "coil")

    @property
    def mask(self) -> int:
        """The bits that the value takes in each of its registers, as on the wire."""
        if self.bit is None:
            return 0xFFFF
        return 1 << (self.bit ^ 8 if self.order in ("BADC", "DCBA") else self.bit)


def from_manual(number: int | str) -> tuple[ModbusTable, int]:
    """The table and the wire address of a register as manuals number it: 40001 or 400001 is holding 0."""
    digits = str(number).zfill(5)
    if not re.fullmatch(r"[0134][0-9]{4,5}", digits) or not 1 <= int(digits[1:]) <= 65536:
        raise InputError('must be like 40001 or 400001 (holding), 30001 (input), 10001 (discrete) or "00001"')
    return _TABLE_OF_DIGIT[digits[0]], int(digits[1:]) - 1


def manual_number_hint(address: int) -> str | None:
    """Advice for an `address` that looks like a manual's register number."""
    if not re.fullmatch(r"[134][0-9]{4,5}", str(address)) or not 1 <= int(str(address)[1:]) <= 65536:
        return None
    table, wire = from_manual(address)
    return (
        f"addresses are zero-based, as on the wire; if {address} is a manual's number, "
        f"write register = {address}, which is {table} address {wire}"
    )


def _address(address: int) -> int:
    if not 0 <= address <= 65535:
        raise ValueError(manual_number_hint(address) or "must be from 0 to 65535")
    return address


def _manual_number(number: int | str) -> int | str:
    from_manual(number)
    return number


def checked_node_id(text: str) -> str:
    parts = _NODE_ID.fullmatch(text)
    if not parts or int(parts["index"] or 0) >= 2**16 or int(parts["number"] or 0) >= 2**32:
        raise InputError('must be a node id like "ns=2;s=Level", "ns=3;i=1001" or "nsu=urn:plant;s=Level"')
    return text


class Tag(Table):
    """One value in a device. With `raw`, counts are scaled to `range`. docs/site.md explains each key."""

    device: Name = Field(description="the name of one of the [devices]")

    table: Annotated[ModbusTable, keyword(ModbusTable)] | None = None
    address: Annotated[Whole, AfterValidator(_address)] | None = None
    manual_number: Annotated[int | str, AfterValidator(_manual_number)] | None = Field(None, alias="register")
    type: Annotated[ValueType, keyword(ValueType)] | None = None
    order: Annotated[ByteOrder, keyword(ByteOrder)] | None = None
    bit: Annotated[Whole, Field(ge=0, le=15)] | None = None

    node: Annotated[Name, AfterValidator(checked_node_id)] | None = None
    element: Annotated[Whole, Field(ge=0, lt=2**31)] | None = None  # of an array, from 0
    member: Annotated[Name, AfterValidator(checked_member)] | None = None  # of a structure: "Limits.High"

    unit: str = ""
    range: Range | None = None
    raw: Pair | None = None
    sqrt: Flag = False
    scale_tag: Name | None = None

    valid: Range | None = None
    invalid: Annotated[tuple[Number, ...], Field(max_length=16)] = ()  # raw, as the device holds them
    max_rate: Positive | None = None
    stale_after: PositiveDuration | None = None
    status: Name | None = None
    status_good: Flag = True

    output: Annotated[OutputKind, keyword(OutputKind)] | None = None
    cycle_time: PositiveDuration | None = None
    travel_time: PositiveDuration | None = None
    lower_tag: Name | None = None
    min_on: Duration = 0.0
    min_off: Duration = 0.0

    @property
    def modbus(self) -> ModbusLocation:
        """The tag's place, for a tag of a Modbus device."""
        if self.manual_number is not None:
            table, address = from_manual(self.manual_number)
        elif self.table is not None and self.address is not None:
            table, address = self.table, self.address
        else:
            raise InputError("needs table and address, or register, on a Modbus device")
        return ModbusLocation(table, address, self.type or "bool", self.order or "ABCD", self.bit)

    @property
    def valid_range(self) -> tuple[float, float] | None:
        """Values outside it are bad: `valid`, else the range with a tenth of its width added at each end."""
        if self.valid or not self.range:
            return self.valid
        margin = (self.range[1] - self.range[0]) / 10
        return self.range[0] - margin, self.range[1] + margin

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from either(raw, "address", "register")
        if "raw" in raw and "range" not in raw:
            yield Problem(("range",), "is missing; give the engineering values at the two ends of raw")
        match raw.get("raw"):
            case [first, second] if first == second:
                yield Problem(("raw",), "must be two different counts", raw["raw"])
        yield from either(raw, "raw", "scale_tag")
        if raw.get("sqrt") is True and "raw" not in raw:
            yield Problem(("raw",), "is missing; sqrt needs the signal at the two ends of range")
        yield from _output_conflicts(raw)


def _output_conflicts(raw: Raw) -> Iterable[Problem]:
    kind = (text_at(raw, "output") or "").strip().casefold()
    if "output" in raw and kind not in _OUTPUT_KEYS:
        return  # the key reports this itself
    for owner, keys in _OUTPUT_KEYS.items():
        for key, meaning in keys.items():
            if owner == kind and key not in raw:
                yield Problem((key,), f"is missing; give {meaning}")
            elif owner != kind and key in raw:
                yield Problem((key,), f'needs output = "{owner}"', raw[key])
    if kind and "range" not in raw:
        yield Problem(("range",), "is missing; give the mv at its two ends, such as [0, 100]")
    for key in ("scale_tag", "stale_after") if kind else ("min_on", "min_off"):
        if raw.get(key):
            advice = (
                "cannot be used on a contact"
                if kind
                else 'needs output = "time-proportioned" or "three-step"'
            )
            yield Problem((key,), advice, raw[key])


def modbus_conflicts(tag: Tag) -> Iterable[Problem]:
    """What is wrong with a tag as a place in a Modbus device."""
    for key in OPCUA_KEYS:
        if (value := getattr(tag, key)) is not None:
            yield Problem((key,), "is for OPC UA; a Modbus tag has table and address", value)
    if tag.manual_number is None and tag.address is None:
        yield Problem(("address",), "is missing; give table and a zero-based address, or register = 40001")
        return
    if tag.address is not None and tag.table is None:
        hint = manual_number_hint(tag.address) or 'give "holding", "input", "coil" or "discrete"'
        yield Problem(("table",), f"is missing; {hint}")
        return
    place = tag.modbus
    if tag.table not in (None, place.table):
        yield Problem(("table",), f"contradicts register, which is in the {place.table} table", tag.table)
    if place.table in ("coil", "discrete"):
        if place.type != "bool":
            yield Problem(("type",), f'must be "bool" in the {place.table} table', tag.type)
        if tag.bit is not None:
            yield Problem(("bit",), f"is for registers; a {place.table} is one bit already", tag.bit)
    elif tag.type is None and tag.bit is None:
        yield Problem(("type",), "is missing; give int16, uint16, int32, uint32, float32, float64 or bool")
    elif tag.bit is not None and place.type != "bool":
        yield Problem(("type",), 'must be "bool" beside bit', tag.type)
    if place.address + place.width > 65536:
        yield Problem(("address",), f"leaves no room for a {place.type} below 65536", place.address)
    if place.type in _COUNTS:
        low, beyond = _COUNTS[place.type]
        if tag.raw and not all(low <= count < beyond for count in tag.raw):
            yield Problem(("raw",), f"must fit {place.type}: from {low} to {beyond - 1}", tag.raw)
        for number in tag.invalid:
            if number % 1 or not low <= number < beyond:
                advice = f"must be raw counts that {place.type} holds: whole, from {low} to {beyond - 1}"
                if not number % 1 and -(beyond - low) / 2 <= number < beyond - low:
                    advice += (
                        f"; the bits of {number:.0f} read as {(number - low) % (beyond - low) + low:.0f}"
                    )
                yield Problem(("invalid",), advice, number)
