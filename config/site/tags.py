"""The [tags] of a site file: where each value is in its device, how it is scaled, and when it is bad."""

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
    keyword,
    keyword_at,
    not_both,
)
from loopwright.config.site.opcua import checked_member

ModbusTable = Literal["holding", "input", "coil", "discrete"]
ValueType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
OutputKind = Literal["time-proportioned", "three-step"]

MODBUS_KEYS = ("table", "address", "register", "type", "order", "bit")
OPCUA_KEYS = ("node", "element", "member")

SAME_DEVICE_KEYS = ("scale_tag", "lower_tag")  # each names another tag of the same device

_OUTPUT_KEYS = {
    "time-proportioned": {"cycle_time": 'the time from one pulse to the next, such as "20s"'},
    "three-step": {
        "travel_time": 'the time of a full stroke, such as "2min"',
        "lower_tag": "the tag of the lower contact; this tag is the raise contact",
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
    """Where a value is in a Modbus device, and how it is encoded."""

    table: ModbusTable
    """The table, which is ``"holding"``, ``"input"``, ``"coil"`` or ``"discrete"``."""
    address: int
    """The zero-based address of the value's first register or bit, as sent on the wire."""
    type: ValueType
    """The data type."""
    order: ByteOrder = "ABCD"
    """The byte order, as in ``Tag.order``."""
    bit: int | None = None
    """The bit of a register, where 0 is the lowest, or None for a whole value."""

    @property
    def width(self) -> int:
        """The number of addresses that the value occupies."""
        return _WIDTHS.get(self.type, 1)

    @property
    def writable(self) -> bool:
        """Whether Modbus can write to this table."""
        return self.table in ("holding", "coil")

    @property
    def mask(self) -> int:
        """The bits that the value occupies in each of its registers, in the byte order of the wire."""
        if self.bit is None:
            return 0xFFFF
        return 1 << (self.bit ^ 8 if self.order in ("BADC", "DCBA") else self.bit)


def parse_register_number(number: int | str) -> tuple[ModbusTable, int]:
    """Convert a manual's register number to a table and a wire address. 40001 or 400001 is holding 0."""
    digits = str(number).zfill(5)
    if not re.fullmatch(r"[0134][0-9]{4,5}", digits) or not 1 <= int(digits[1:]) <= 65536:
        raise InputError(
            'must be like 40001 or 400001 (holding), 30001 (input), 10001 (discrete) or "00001" (coil)'
        )
    return _TABLE_OF_DIGIT[digits[0]], int(digits[1:]) - 1


def manual_number_hint(address: int) -> str | None:
    """Return advice if an ``address`` looks like a register number from a device's manual."""
    if not re.fullmatch(r"[134][0-9]{4,5}", str(address)) or not 1 <= int(str(address)[1:]) <= 65536:
        return None
    table, wire = parse_register_number(address)
    return (
        f"addresses are zero-based, as on the wire; if {address} comes from the device's manual, "
        f"write register = {address}, which is {table} address {wire}"
    )


def _address(address: int) -> int:
    if not 0 <= address <= 65535:
        raise ValueError(manual_number_hint(address) or "must be from 0 to 65535")
    return address


def _manual_number(number: int | str) -> int | str:
    parse_register_number(number)
    return number


def checked_node_id(text: str) -> str:
    parts = _NODE_ID.fullmatch(text)
    if not parts or int(parts["index"] or 0) >= 2**16 or int(parts["number"] or 0) >= 2**32:
        raise InputError('must be a node id like "ns=2;s=Level", "ns=3;i=1001" or "nsu=urn:plant;s=Level"')
    return text


class Tag(Table):
    """One value in a device: where it is, how it is scaled, and when it counts as bad.

    A tag with the name of a pv, an mv or a feed-forward disturbance is that signal. Every tag is read in
    every scan, and no two tags may overlap. A Modbus tag needs ``table`` and ``address``, or ``register``.
    An OPC UA tag needs ``node``, and takes its data type from the server.
    """

    device: Name = Field(description="the name of one of the [devices]")
    """The device that holds the tag, by its name in ``[devices]``."""

    table: Annotated[ModbusTable, keyword(ModbusTable)] | None = None
    """The Modbus table, which is holding registers, input registers, coils or discrete inputs. Only
    ``"holding"`` and ``"coil"`` can be written.
    """
    address: Annotated[Whole, AfterValidator(_address)] | None = None
    """The Modbus address as it is sent on the wire, from 0 to 65535. For a number such as 40001 from a
    device's manual, use ``register``.
    """
    manual_number: Annotated[int | str, AfterValidator(_manual_number)] | None = Field(None, alias="register")
    """The Modbus register number as device manuals give it, in place of ``table`` and ``address``. 40001 or
    400001 is holding register 0, 30001 is input register 0, 10001 is discrete input 0, and ``"00001"`` is
    coil 0. In Python, the key ``register`` is called ``manual_number``.
    """
    type: Annotated[ValueType, keyword(ValueType)] | None = None
    """The Modbus data type. It is required for a register, but not for a coil, a discrete input or a
    ``bit``.
    """
    order: Annotated[ByteOrder, keyword(ByteOrder)] | None = None
    """The Modbus byte order. The default, ``"ABCD"``, is big-endian; ``"CDAB"`` reverses the registers,
    ``"BADC"`` swaps the bytes in each register, and ``"DCBA"`` does both. The same rules apply to values of
    one, two and four registers.
    """
    bit: Annotated[Whole, Field(ge=0, le=15)] | None = None
    """One bit of a Modbus register, where 0 is the lowest. A bit of a holding register can be written,
    unless the service also writes the whole register.
    """

    node: Annotated[Name, AfterValidator(checked_node_id)] | None = None
    """The OPC UA node id, such as ``"nsu=urn:plant;s=Level"`` or ``"ns=2;s=Level"``. Prefer the ``nsu=``
    form, because a namespace index can change when the server restarts.
    """
    element: Annotated[Whole, Field(ge=0, lt=2**31)] | None = None
    """The index into an OPC UA node that is a one-dimensional array. It counts from 0, whatever the PLC's
    program does.
    """
    member: Annotated[Name, AfterValidator(checked_member)] | None = None
    """The path into an OPC UA node that is a structure, such as ``"Limits.High"`` or
    ``"Valves[1].Command"``. Names are case-sensitive, and indexes count from 0. With ``element``, the path
    starts at that element.
    """

    unit: str = ""
    """The engineering unit, such as ``"kg/h"``. It is only displayed."""
    range: Range | None = None
    """The lowest and highest value, as ``[low, high]`` in engineering units. It bounds a pv's set point and
    an mv's output. An mv needs either this or its loop's ``limits``.
    """
    raw: Pair | None = None
    """The raw counts at the two ends of ``range``, such as ``[0, 27648]``. Falling counts reverse the
    scale, as for a valve that fails open. For a contact (see ``output``), give ``[off, on]`` if those are
    not 0 and 1.
    """
    sqrt: Flag = False
    """Take the square root, as for a flow from a differential-pressure transmitter: 25 % of ``raw`` gives
    50 % of ``range``. Below 0 % no root is taken, so that a broken wire reads out of range. It is
    refused on a tag that the service writes.
    """
    scale_tag: Name | None = None
    """Another tag of the same device that holds a power of ten, as in SunSpec, in place of ``raw``. The
    value is the count times ten to that power. It is bad while the scale tag is not good, or is not a whole
    number from -10 to 10.
    """

    valid: Range | None = None
    """The values that are plausible, as ``[low, high]`` in engineering units. Any other value is bad. The
    default is ``range``, widened by a tenth of its width at each end.
    """
    invalid: Annotated[tuple[Number, ...], Field(max_length=16)] = ()
    """Up to 16 raw values that mean "no reading", such as ``[32767, -32768]``. If a thermometer counts in
    tenths of a degree and shows 85.0 on a fault, give ``[850]``. A real 85.0 is then bad too.
    """
    max_rate: Positive | None = None
    """The fastest plausible change, in engineering units per second. A sample is bad if it differs from
    the last good one by more than this rate allows, plus one raw count. A real step is accepted at its
    third sample. This key is refused on a tag that the service writes.
    """
    stale_after: PositiveDuration | None = None
    """The value is bad once it has not changed at all for this long. Use it only for a signal that always
    has noise. By default a value never goes stale.
    """
    status: Name | None = None
    """Another tag that says whether this tag's value is good. It is often one ``bit`` of a status word."""
    status_good: Flag = True
    """With ``true``, the value is good while the ``status`` tag is set. With ``false``, it is good while
    that tag is clear.
    """

    output: Annotated[OutputKind, keyword(OutputKind)] | None = None
    """Makes an mv's tag a pulsed contact, which may be a coil, a Boolean node, or a register that holds 0
    or 1. Use ``"time-proportioned"`` for a relay, or ``"three-step"`` for a motor valve, where this tag is
    the raise contact. The loop and its operator still see an analog output over ``range``.
    """
    cycle_time: PositiveDuration | None = None
    """The time from the start of one pulse to the next, required for a time-proportioned output. It must be
    at least two scan periods, and should be ten or more. The tuning is verified with half of it as extra
    dead time.
    """
    travel_time: PositiveDuration | None = None
    """The time of the valve's full stroke, required for a three-step output. It must be at least two scan
    periods, and should be ten or more.
    """
    lower_tag: Name | None = None
    """The tag of the lower contact, required for a three-step output. It must be in the same device."""
    min_on: Duration = 0.0
    """The shortest pulse of a contact. Contacts switch only at a scan, so the default amounts to one scan
    period.
    """
    min_off: Duration = 0.0
    """The shortest rest between two pulses of a contact. Contacts switch only at a scan, so the default
    amounts to one scan period.
    """

    @property
    def modbus(self) -> ModbusLocation:
        """The location of a Modbus tag, with its defaults filled in. For other tags it raises
        ``InputError``.
        """
        if self.manual_number is not None:
            table, address = parse_register_number(self.manual_number)
        elif self.table is not None and self.address is not None:
            table, address = self.table, self.address
        else:
            raise InputError("needs table and address, or register, on a Modbus device")
        return ModbusLocation(table, address, self.type or "bool", self.order or "ABCD", self.bit)

    @property
    def valid_range(self) -> tuple[float, float] | None:
        """The plausible values, which are ``valid``, or else ``range`` widened by a tenth at each end."""
        if self.valid or not self.range:
            return self.valid
        margin = (self.range[1] - self.range[0]) / 10
        return self.range[0] - margin, self.range[1] + margin

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from not_both(raw, "address", "register")
        if "raw" in raw and "range" not in raw:
            yield Problem(("range",), "is missing; give the engineering values at the two ends of raw")
        match raw.get("raw"):
            case [first, second] if first == second:
                yield Problem(("raw",), "must be two different counts", raw["raw"])
        yield from not_both(raw, "raw", "scale_tag")
        if raw.get("sqrt") is True and "raw" not in raw:
            yield Problem(("raw",), "is missing; sqrt needs the raw counts at the two ends of range")
        yield from _output_conflicts(raw)


def _output_conflicts(raw: Raw) -> Iterable[Problem]:
    kind = keyword_at(raw, "output")
    if "output" in raw and kind not in _OUTPUT_KEYS:
        return  # the key's own validator reports this
    for owner, keys in _OUTPUT_KEYS.items():
        for key, meaning in keys.items():
            if owner == kind and key not in raw:
                yield Problem((key,), f"is missing; give {meaning}")
            elif owner != kind and key in raw:
                yield Problem((key,), f'needs output = "{owner}"', raw[key])
    if kind and "range" not in raw:
        yield Problem(("range",), "is missing; give the mv's lowest and highest value, such as [0, 100]")
    advice = "cannot be used on a contact" if kind else 'needs output = "time-proportioned" or "three-step"'
    for key in ("scale_tag", "stale_after") if kind else ("min_on", "min_off"):
        if raw.get(key):
            yield Problem((key,), advice, raw[key])


def modbus_conflicts(tag: Tag) -> Iterable[Problem]:
    """Yield the errors in the location and the data type of a Modbus device's tag."""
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
        yield Problem(("type",), 'must be "bool", or left out, when bit is given', tag.type)
    if place.address + place.width > 65536:
        yield Problem(("address",), f"is too high: a {place.type} would run past 65535", place.address)
    if place.type in _COUNTS:
        low, beyond = _COUNTS[place.type]
        span = beyond - low
        if tag.raw and not all(low <= count < beyond for count in tag.raw):
            yield Problem(("raw",), f"must fit {place.type}: from {low} to {beyond - 1}", tag.raw)
        for number in tag.invalid:
            if number % 1 or not low <= number < beyond:
                advice = f"must be raw counts of {place.type}: whole numbers from {low} to {beyond - 1}"
                if not number % 1 and -span / 2 <= number < span:  # it fits with the other signedness
                    advice += f"; for {number:.0f}, write {(number - low) % span + low:.0f}"
                yield Problem(("invalid",), advice, number)
