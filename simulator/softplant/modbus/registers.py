"""Maps the soft plant's tags to the four tables of one Modbus unit."""

import math
from collections import defaultdict
from collections.abc import Sequence

from pymodbus.constants import ExcCodes

from loopwright.adapters.codecs import FLOAT_TYPES, decode, encode, limits
from loopwright.config import ModbusLocation
from loopwright.simulator.softplant.model import SoftPlant

_TABLE_OF_FUNCTION = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}  # the rest: holding


class Registers:
    """The datastore that pymodbus's requests act on. Addresses are exactly those on the wire.

    An address with no tag is plain memory. A `strict` unit refuses it, as it refuses a write to
    part of a value, or to a value that the PLC's program owns.
    """

    def __init__(self, plant: SoftPlant, devices: Sequence[str], strict: bool) -> None:
        self.devices = devices
        self._plant, self._strict = plant, strict
        self._read_only = plant.roles.read_only
        self._places = {name: tag.modbus for name, tag in plant.site.tags.items() if tag.device in devices}
        self._spare: dict[tuple[str, int], int] = {}
        self._tags_at: dict[tuple[str, int], list[str]] = defaultdict(list)
        for name, place in self._places.items():
            for address in range(place.address, place.address + place.width):
                self._tags_at[place.table, address].append(name)

    async def async_getValues(
        self, _unit: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        table, span = _TABLE_OF_FUNCTION.get(function, "holding"), range(address, address + count)
        if not self._exists(table, span):
            return ExcCodes.ILLEGAL_ADDRESS
        words = self._words(table, span)
        return [words[address] for address in span]

    async def async_setValues(
        self, _unit: int, function: int, address: int, values: Sequence[int], mask: int = 0xFFFF
    ) -> ExcCodes | None:
        """Only the bits of `mask` are written, and only the tags that have one of them."""
        table, span = _TABLE_OF_FUNCTION.get(function, "holding"), range(address, address + len(values))
        tags = [tag for tag in self._tags(table, span) if self._places[tag].mask & mask]
        forbidden = self._strict and not all(self._may_write(tag, span) for tag in tags)
        if forbidden or not self._exists(table, span):
            return ExcCodes.ILLEGAL_ADDRESS
        words = self._words(table, span)
        for address, value in zip(span, values, strict=True):
            words[address] = self._spare[table, address] = words[address] & ~mask | value & mask
        self._plant.write({tag: _value(self._places[tag], words) for tag in tags})
        return None

    def _exists(self, table: str, span: range) -> bool:
        mapped = not self._strict or all((table, address) in self._tags_at for address in span)
        return span.stop <= 65536 and mapped

    def _may_write(self, tag: str, span: range) -> bool:
        place = self._places[tag]
        whole = place.address in span and place.address + place.width <= span.stop
        return whole and (tag not in self._read_only or place.bit is not None)

    def _tags(self, table: str, span: range) -> list[str]:
        """Whole words come before the bits that are picked out of them."""
        tags = dict.fromkeys(tag for address in span for tag in self._tags_at.get((table, address), ()))
        return sorted(tags, key=lambda tag: self._places[tag].bit is not None)

    def _words(self, table: str, span: range) -> dict[int, int]:
        words = {address: self._spare.get((table, address), 0) for address in span}
        for tag in self._tags(table, span):
            place, value = self._places[tag], self._plant.read(tag)
            if place.bit is None:
                value = _saturated(math.nan if self._plant.is_bad(tag) else value, place.type)
                words |= enumerate(encode(value, place.type, place.order), place.address)
            else:
                words[place.address] = words[place.address] & ~place.mask | (place.mask if value else 0)
        return words


def _saturated(value: float, type: str) -> float:
    """Limit a value like an input card. An integer has no NaN, so a bad one reads as the top count."""
    low, high = limits(type)
    if math.isnan(value):
        return value if type in FLOAT_TYPES else 0.0 if type == "bool" else high
    return float(value != 0) if type == "bool" else min(max(value, low), high)


def _value(place: ModbusLocation, words: dict[int, int]) -> float:
    if place.bit is not None:
        return float(words[place.address] & place.mask != 0)
    return decode([words[place.address + n] for n in range(place.width)], place.type, place.order)
