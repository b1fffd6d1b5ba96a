"""Reads all of a Modbus device's tags. Addresses that it refuses are left out, and rechecked in turn."""

import time
from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from loopwright.adapters.device import RECHECK_INTERVAL, Readings
from loopwright.adapters.modbus import pdu
from loopwright.adapters.modbus.blocks import Block, RequestLimits, Spans
from loopwright.adapters.modbus.image import RegisterImage, cell_of, locate
from loopwright.adapters.modbus.pdu import Refused, Request
from loopwright.adapters.value_checks import screen_readings
from loopwright.config import ModbusLocation

Ask = Callable[[Request], Awaitable[bytes]]


class ModbusReader:
    def __init__(self, places: Sequence[ModbusLocation], ask: Ask, limits: RequestLimits) -> None:
        self._ask = ask
        self._image = RegisterImage(places)
        starts: list[int] = []
        ends: list[int] = []
        self._tags_of_span: list[list[int]] = []
        for start, position in sorted((cell_of(place), n) for n, place in enumerate(places)):
            if not ends or start >= ends[-1]:  # the bits of one word share its span
                starts.append(start)
                ends.append(start)
                self._tags_of_span.append([])
            ends[-1] = max(ends[-1], start + places[position].width)
            self._tags_of_span[-1].append(position)
        self._spans = Spans(starts, ends, limits)
        self._missing: dict[int, Refused] = {}
        self._recheck_at = 0.0
        self._plan_blocks()

    @property
    def smallest_request(self) -> Request:
        return self._request([0])[-1] if self._spans else pdu.read("holding", 0, 1)

    @property
    def request_of_tag(self) -> dict[int, int]:
        """The number of the request that reads each tag, by the present plan."""
        blocks = enumerate(step[0] for step in self._plan)
        return {tag: n for n, block in blocks for span in block for tag in self._tags_of_span[span]}

    async def discover(self) -> None:
        """Find out which addresses and block sizes the device refuses, so that scans need not."""
        self._reset()
        plan = None
        while plan is None or [step[0] for step in plan] != [step[0] for step in self._plan]:
            plan = self._plan
            await self._read_plan()
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL

    async def read(self) -> Readings:
        started = time.monotonic()
        if self._missing and started >= self._recheck_at:
            await self._recheck()
        refused = await self._read_plan()
        values = self._image.decode()
        faults = {tag: str(why) for span, why in refused.items() for tag in self._tags_of_span[span]}
        values[list(faults)] = np.nan
        return screen_readings(values, started, faults)

    async def _read_plan(self) -> dict[int, Refused]:
        refused: dict[int, Refused] = {}
        replan = False
        for block, cell, count, request in self._plan:
            try:
                self._image.store(cell, count, await self._ask(request))
            except Refused as refusal:
                refused |= await self._spans.find_refused(block, refusal, self._fetch)
                replan |= refusal.persistent
        if replan:
            # Newly refused spans are rechecked first, in the next scan, so a transient fault costs one scan.
            self._missing = {span: why for span, why in refused.items() if why.persistent} | self._missing
            self._recheck_at = 0.0
            self._plan_blocks()
        return refused | self._missing

    async def _recheck(self) -> None:
        """Ask for one missing span, each in its turn. If it is back, the others may be too."""
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL
        span = next(iter(self._missing))
        refusal = await self._fetch([span])
        if refusal is None:
            self._reset()
        elif refusal.persistent:
            self._missing[span] = self._missing.pop(span)
        else:
            self._recheck_at = 0.0  # "busy" says nothing about the address

    async def _fetch(self, block: Block) -> Refused | None:
        cell, count, request = self._request(block)
        try:
            self._image.store(cell, count, await self._ask(request))
        except Refused as refusal:
            return refusal
        return None

    def _reset(self) -> None:
        self._missing.clear()
        self._spans.clear_cuts()
        self._plan_blocks()

    def _plan_blocks(self) -> None:
        wanted = np.ones(len(self._spans), dtype=bool)
        wanted[list(self._missing)] = False
        self._plan = [(block, *self._request(block)) for block in self._spans.blocks(wanted)]

    def _request(self, block: Block) -> tuple[int, int, Request]:
        cell, count = self._spans.extent(block)
        return cell, count, pdu.read(*locate(cell), count)
