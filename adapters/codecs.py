"""Conversions between numbers and Modbus registers, the limits of each type, and scaling. No I/O."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from loopwright.config.site.tags import ByteOrder, Tag, ValueType

# How the soft plant identifies itself. On Modbus, Read Device Identification (function 43/14, basic)
# gives this vendor and product, with repr(speed) as the revision. On OPC UA, a Double holds the speed.
SOFTPLANT_VENDOR = "Loopwright"
SOFTPLANT_PRODUCT = "softplant"
SOFTPLANT_NAMESPACE = "urn:loopwright:softplant"
SOFTPLANT_SPEED_NODE = "loopwright.speed"

MAX_EXPONENT = 10  # of a scale tag, to either side of zero

FLOAT_TYPES = ("float32", "float64")
INTEGER_TYPES = ("bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")


def limits(type: str) -> tuple[float, float]:
    """The least and the greatest float that a type holds. An unknown type holds nothing.

    >>> limits("int16")
    (-32768.0, 32767.0)
    """
    if type == "bool":
        return 0.0, 1.0
    if type in FLOAT_TYPES:
        greatest = float(np.finfo(type).max)
        return -greatest, greatest
    if type in INTEGER_TYPES:
        counts = np.iinfo(type)
        # 2**63 - 1 rounds up as a float, to a number that no longer fits.
        return float(counts.min), float(math.floor(math.nextafter(counts.max + 1, 0)))
    return math.inf, -math.inf


def wire_type(type: ValueType) -> np.dtype[np.generic]:
    """The big-endian numpy type of a value in registers. A bool takes a whole register."""
    return np.dtype("uint16" if type == "bool" else type).newbyteorder(">")


def byte_places(type: ValueType, order: ByteOrder) -> NDArray[np.intp]:
    """Where each byte of a value, the most significant first, lies in its registers.

    CDAB reverses the registers, BADC swaps the bytes within each, and DCBA does both, at any width.

    >>> byte_places("float32", "CDAB").tolist()
    [2, 3, 0, 1]
    """
    places = np.arange(wire_type(type).itemsize).reshape(-1, 2)
    if order in ("CDAB", "DCBA"):
        places = places[::-1]
    if order in ("BADC", "DCBA"):
        places = places[:, ::-1]
    return places.ravel()


def encode(value: float, type: ValueType, order: ByteOrder = "ABCD") -> tuple[int, ...]:
    """A value's registers. Integers are rounded to nearest. Raises ValueError if it does not fit.

    NaN and infinity fit the float types, so that a server can show a failed sensor. No Device writes them.

    >>> [hex(register) for register in encode(8800.75, "float32", "CDAB")]
    ['0x8300', '0x4609']
    """
    number = float(value if type in FLOAT_TYPES else np.rint(value))
    low, high = limits(type)
    if not low <= number <= high and (math.isfinite(number) or type not in FLOAT_TYPES):
        raise ValueError(does_not_fit(value, type))
    octets = np.array([number]).astype(wire_type(type)).view(np.uint8)
    return tuple(octets[byte_places(type, order)].view(">u2").tolist())


def decode(registers: Sequence[int], type: ValueType, order: ByteOrder = "ABCD") -> float:
    """The value in a type's registers. A bool is 1.0 unless its register is zero.

    >>> round(decode([0xDA77, 0xFB41], "float32", "DCBA"), 2)
    31.43
    """
    places = byte_places(type, order)
    if 2 * len(registers) != len(places):
        raise ValueError(f"{type} takes {len(places) // 2} registers, not {len(registers)}")
    value = np.array(registers, ">u2").view(np.uint8)[places].view(wire_type(type)).item()
    return float(value != 0 if type == "bool" else value)


def does_not_fit(value: float, type: str) -> str:
    return f"{value:.10g} does not fit {type}"


def is_exponent(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each is a power of ten that a scale tag may hold."""
    usable: NDArray[np.bool_] = (np.abs(values) <= MAX_EXPONENT) & (values == np.rint(values))
    return usable


class Scaling:
    """Counts to engineering units and back, for many tags at once. Nothing is clamped, and NaN passes.

    With x = (count - raw[0]) / (raw[1] - raw[0]), value = range[0] + (range[1] - range[0]) * x. `sqrt` takes
    the root of a positive x; a negative x stays linear, so that a broken wire still reads out of range.
    A contact's counts are 0 and 1 unless `raw` gives others. With a scale tag, value = count * 10**exponent,
    and is NaN until `set_exponents`.

    >>> valve = Tag(device="plc", raw=(27648, 0), range=(0, 100))
    >>> Scaling([valve]).to_raw([25.0]).tolist()
    [20736.0]
    """

    def __init__(self, tags: Sequence[Tag]) -> None:
        first_count, last_count, low, high = np.array([*map(_ends, tags)], float).reshape(-1, 4).T.copy()
        self._first_count: NDArray[np.float64] = first_count
        self._counts: NDArray[np.float64] = last_count - first_count
        self._low: NDArray[np.float64] = low
        self._span: NDArray[np.float64] = high - low
        self._rooted = np.flatnonzero([tag.sqrt for tag in tags])
        self._scaled = np.flatnonzero([bool(tag.scale_tag) for tag in tags])
        self._span[self._scaled] = np.nan

    def set_exponents(self, exponents: NDArray[np.float64]) -> None:
        """One for each tag that has a scale tag, in their order. NaN where it is not known."""
        # Dividing by 100 is exact where multiplying by 0.01 is not.
        self._span[self._scaled] = 10.0 ** np.maximum(exponents, 0)
        self._counts[self._scaled] = 10.0 ** np.maximum(-exponents, 0)

    def to_engineering(self, raw: ArrayLike) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            share = (np.asarray(raw, np.float64) - self._first_count) / self._counts
            if self._rooted.size:
                signal = share[self._rooted]
                share[self._rooted] = np.sqrt(signal, out=signal, where=signal > 0)
            return self._low + share * self._span

    def to_raw(self, values: ArrayLike) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            share = (np.asarray(values, np.float64) - self._low) / self._span
            if self._rooted.size:
                root = share[self._rooted]
                share[self._rooted] = np.square(root, out=root, where=root > 0)
            return self._first_count + share * self._counts

    def resolution(self, types: Sequence[str]) -> NDArray[np.float64]:
        """The widest count of each tag in engineering units, given its `TagInfo.type`. Zero for a float."""
        whole = np.array([type in INTEGER_TYPES for type in types], dtype=bool)
        counts = np.abs(self._counts)
        counts[self._rooted] **= 0.5
        return np.where(whole, np.abs(self._span / counts), 0.0)


def _ends(tag: Tag) -> tuple[float, ...]:
    raw = tag.raw or ((0.0, 1.0) if tag.output else None)
    return (*raw, *tag.range) if raw and tag.range else (0, 1, 0, 1)
