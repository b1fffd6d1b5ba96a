"""Writes Modbus tags, and no other address: registers by rising address, then register bits, then coils."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopwright.adapters.device import Values
from loopwright.adapters.modbus import pdu
from loopwright.adapters.modbus.blocks import Block, RequestLimits, Spans
from loopwright.adapters.modbus.image import RegisterImage, cell_of, locate
from loopwright.adapters.modbus.pdu import ILLEGAL_FUNCTION, Refused, Request
from loopwright.adapters.modbus.reader import Ask
from loopwright.adapters.modbus.shared_connection import read_modify_write_lock
from loopwright.adapters.modbus.transport import Settings
from loopwright.adapters.value_checks import WriteScreen
from loopwright.config import ModbusLocation
from loopwright.config.site.tags import ModbusTable

_MAX_REGISTERS = 123


class ModbusWriter:
    def __init__(self, places: Sequence[ModbusLocation], ask: Ask, settings: Settings) -> None:
        self._ask, self._settings = ask, settings
        self._screen = WriteScreen([place.type for place in places])
        reasons = [settings.why_unwritable(place) for place in places]
        self._unwritable = {n: why for n, why in enumerate(reasons) if why}
        self._writable = np.array([not why for why in reasons], dtype=bool)
        by_address = sorted(np.flatnonzero(self._writable).tolist(), key=lambda n: cell_of(places[n]))

        self._bits: dict[int, dict[int, int]] = defaultdict(dict)  # by register: each tag's mask
        for n in by_address:
            if places[n].bit is not None:
                self._bits[places[n].address][n] = places[n].mask

        self._positions = np.array([n for n in by_address if places[n].bit is None], np.intp)
        whole = [places[n] for n in self._positions]
        self._image = RegisterImage(whole)
        self._in_coils = np.array([place.table == "coil" for place in whole], dtype=bool)
        most, functions = min(settings.max_registers, _MAX_REGISTERS), settings.write_functions
        limits = RequestLimits(most if 16 in functions else 1, 16 * most if 15 in functions else 1)
        starts = [cell_of(place) for place in whole]
        self._spans = Spans(starts, [cell_of(place) + place.width for place in whole], limits)
        self._functions = set(functions)  # less those that the device refused, if another will do
        self._isolated: set[int] = set()  # refused spans, which go alone until they are accepted

    def reset(self) -> None:
        self._spans.clear_cuts()
        self._isolated.clear()
        self._functions = set(self._settings.write_functions)

    async def write(self, values: Values) -> dict[int, str]:
        rounded, fits, refused = self._screen(values)
        refused |= {n: self._unwritable[n] for n in np.flatnonzero(fits & ~self._writable).tolist()}
        wanted = fits[self._positions]
        self._image.encode(np.where(wanted, rounded[self._positions], 0.0))
        if self._bits:
            refused |= await self._write_blocks(wanted & ~self._in_coils)
            refused |= await self._write_bits(rounded, fits)
            refused |= await self._write_blocks(wanted & self._in_coils)
        else:
            refused |= await self._write_blocks(wanted)
        if any(wanted[span] and self._positions.item(span) not in refused for span in self._isolated):
            self.reset()
        return refused

    async def _write_blocks(self, wanted: NDArray[np.bool_]) -> dict[int, str]:
        refused = {}
        for block in self._spans.blocks(wanted):
            if refusal := await self._send_block(block):
                for span, why in (await self._spans.find_refused(block, refusal, self._send_block)).items():
                    refused[self._positions.item(span)] = str(why)
                    if why.persistent:
                        self._spans.isolate(span)
                        self._isolated.add(span)
        return refused

    async def _write_bits(self, values: Values, wanted: NDArray[np.bool_]) -> dict[int, str]:
        refused: dict[int, str] = {}
        for address, masks in self._bits.items():
            if tags := [n for n in masks if wanted[n]]:
                mask, bits = sum({masks[n] for n in tags}), sum({masks[n] for n in tags if values[n]})
                try:
                    await self._send_bits(address, mask, bits)
                except Refused as refusal:
                    refused |= dict.fromkeys(tags, str(refusal))
        return refused

    async def _send_block(self, block: Block) -> Refused | None:
        cell, count = self._spans.extent(block)
        try:
            await self._send(*locate(cell), count, self._image.payload(cell, count))
        except Refused as refusal:
            return refusal
        return None

    async def _send(self, table: ModbusTable, address: int, count: int, data: bytes) -> None:
        multiple = pdu.write(table, address, count, data)
        if count > 1 or (5 if table == "coil" else 6) not in self._functions:
            await self._ask(multiple)
        elif not await self._try(multiple):
            await self._ask(pdu.write_single(table, address, data))
            self._functions.discard(multiple.pdu[0])

    async def _send_bits(self, address: int, mask: int, bits: int) -> None:
        masked = pdu.mask_write(address, mask, bits)
        if self._functions.isdisjoint((6, 16)):
            await self._ask(masked)
        elif not await self._try(masked):
            self._functions.discard(masked.pdu[0])
            async with read_modify_write_lock(self._settings):
                word = int.from_bytes(await self._ask(pdu.read("holding", address, 1)))
                # Writing back can undo the PLC's changes to the other bits, so write only if a bit differs.
                if word & mask != bits:
                    await self._send("holding", address, 1, (word & ~mask | bits).to_bytes(2))

    async def _try(self, request: Request) -> bool:
        """Send a request. Return False if the device does not support its function code."""
        if request.pdu[0] not in self._functions:
            return False
        try:
            await self._ask(request)
        except Refused as refusal:
            if refusal.code != ILLEGAL_FUNCTION:
                raise
            return False
        return True
