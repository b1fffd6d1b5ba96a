"""A local copy of a device's four Modbus tables, to decode or encode all of its tags at once.

The tables lie end to end in one row of cells. A cell is two bytes: a register, or one bit.
"""

from collections.abc import Sequence

import numpy as np

from loopwright.adapters.codecs import byte_places, wire_type
from loopwright.adapters.device import Values
from loopwright.adapters.modbus.pdu import BIT_TABLES
from loopwright.config import ModbusLocation
from loopwright.config.site.tags import ModbusTable

# Registers come before coils, and so are written first: a flag follows the values that it validates.
_TABLES: tuple[ModbusTable, ...] = ("holding", "coil", "input", "discrete")
_TABLE_SIZE = 65536 + 4096  # the spare cells keep any block from reaching into the next table


def cell_of(place: ModbusLocation) -> int:
    return _TABLES.index(place.table) * _TABLE_SIZE + place.address


def locate(cell: int) -> tuple[ModbusTable, int]:
    table, address = divmod(cell, _TABLE_SIZE)
    return _TABLES[table], address


def is_bit(cell: int) -> bool:
    return _TABLES[cell // _TABLE_SIZE] in BIT_TABLES


class RegisterImage:
    def __init__(self, places: Sequence[ModbusLocation]) -> None:
        self._size = len(places)
        self._bytes = np.zeros(2 * len(_TABLES) * _TABLE_SIZE, np.uint8)
        self._cells = self._bytes.view(">u2")
        self._memory = self._bytes.data
        self._groups = []
        for type, order in dict.fromkeys((place.type, place.order) for place in places):
            members = [n for n, place in enumerate(places) if (place.type, place.order) == (type, order)]
            starts = np.array([2 * cell_of(places[n]) for n in members])
            offsets = starts[:, None] + byte_places(type, order)
            masks = np.array([_mask(places[n]) for n in members]) if type == "bool" else None
            self._groups.append((np.array(members), offsets, wire_type(type), masks))

    def store(self, cell: int, count: int, payload: bytes) -> None:
        if is_bit(cell):
            bits = np.unpackbits(np.frombuffer(payload, np.uint8), count=count, bitorder="little")
            self._cells[cell : cell + count] = bits
        else:
            self._memory[2 * cell : 2 * (cell + count)] = payload

    def payload(self, cell: int, count: int) -> bytes:
        if is_bit(cell):
            return np.packbits(self._cells[cell : cell + count] != 0, bitorder="little").tobytes()
        return self._memory[2 * cell : 2 * (cell + count)].tobytes()

    def decode(self) -> Values:
        values = np.empty(self._size)
        with np.errstate(invalid="ignore"):  # a signalling NaN is a bad reading like any other
            for members, offsets, dtype, masks in self._groups:
                numbers = self._bytes.take(offsets).view(dtype)[:, 0]
                values[members] = numbers if masks is None else (numbers & masks) != 0
        return values

    def encode(self, values: Values) -> None:
        """Every value must fit its type."""
        for members, offsets, dtype, _ in self._groups:
            self._bytes[offsets] = values[members].astype(dtype).view(np.uint8).reshape(offsets.shape)


def _mask(place: ModbusLocation) -> int:
    return 0xFFFF if place.bit is None else 1 << place.bit
