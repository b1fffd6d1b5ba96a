"""Writes tags in blocks that hold nothing else: registers by rising address, then coils."""

from collections.abc import Sequence

import numpy as np

from loopwright.adapters.device import Values
from loopwright.adapters.modbus import messages
from loopwright.adapters.modbus.blocks import Block, Limits, Spans
from loopwright.adapters.modbus.image import Image, cell_of, locate
from loopwright.adapters.modbus.messages import ILLEGAL_FUNCTION, Refused
from loopwright.adapters.modbus.reader import Ask
from loopwright.adapters.screening import WriteScreen
from loopwright.config import ModbusLocation


class Writer:
    def __init__(self, places: Sequence[ModbusLocation], ask: Ask, limits: Limits) -> None:
        self._ask = ask
        self._screen = WriteScreen([place.type for place in places])
        self._read_only = np.array([not place.writable for place in places], dtype=bool)
        positions = sorted(np.flatnonzero(~self._read_only).tolist(), key=lambda n: cell_of(places[n]))
        self._positions = np.array(positions, np.intp)
        writable = [places[n] for n in positions]
        self._image = Image(writable)
        starts = [cell_of(place) for place in writable]
        self._spans = Spans(starts, [cell_of(place) + place.width for place in writable], limits)
        self._singly: set[str] = set()  # tables for which the device has only function 5 or 6
        self._isolated: set[int] = set()  # refused spans, which go alone until they are accepted

    def forget(self) -> None:
        self._spans.forget_cuts()
        self._isolated.clear()
        self._singly.clear()

    async def write(self, values: Values) -> dict[int, str]:
        rounded, fits, refused = self._screen(values)
        refused |= dict.fromkeys(np.flatnonzero(fits & self._read_only).tolist(), "is read-only")
        wanted = fits[self._positions]
        self._image.encode(np.where(wanted, rounded[self._positions], 0.0))
        for block in self._spans.blocks(wanted):
            if refusal := await self._send(block):
                for span, why in (await self._spans.sift(block, refusal, self._send)).items():
                    refused[self._positions.item(span)] = str(why)
                    if why.lasting:
                        self._spans.isolate(span)
                        self._isolated.add(span)
        if any(wanted[span] and self._positions.item(span) not in refused for span in self._isolated):
            self.forget()
        return refused

    async def _send(self, block: Block) -> Refused | None:
        cell, count = self._spans.extent(block)
        table, address = locate(cell)
        data = self._image.payload(cell, count)
        try:
            if count > 1 or table not in self._singly:
                try:
                    await self._ask(messages.write(table, address, count, data))
                    return None
                except Refused as refusal:
                    if count > 1 or refusal.code != ILLEGAL_FUNCTION:
                        raise
            await self._ask(messages.write_single(table, address, data))
            self._singly.add(table)
        except Refused as refusal:
            return refusal
        return None
