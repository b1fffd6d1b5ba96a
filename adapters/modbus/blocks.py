"""Groups addresses into as few requests as a device allows, and finds the addresses that it refuses."""

from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from loopwright.adapters.modbus.image import is_bit
from loopwright.adapters.modbus.pdu import DEVICE_FAILURE, Refused

Block = list[int]  # the numbers of the spans that share a request


@dataclass(frozen=True)
class RequestLimits:
    """The most that one request may carry, and the most unused registers that it may bridge."""

    registers: int
    bits: int
    gap: int = 0


class Spans:
    """Address ranges that must not be split between requests, such as a float's two registers, in order."""

    def __init__(self, starts: ArrayLike, ends: ArrayLike, limits: RequestLimits) -> None:
        self._starts, self._ends = np.array(starts, np.intp), np.array(ends, np.intp)
        self._limits = limits
        bits = np.array([is_bit(cell) for cell in self._starts.tolist()], dtype=bool)
        self._widest_gap = np.where(bits, 16 * limits.gap, limits.gap)
        self._cut_before = np.zeros(len(self._starts) + 1, dtype=bool)

    def __len__(self) -> int:
        return len(self._starts)

    def extent(self, block: Block) -> tuple[int, int]:
        """Return a block's first cell, and its length."""
        start = self._starts.item(block[0])
        return start, self._ends.item(block[-1]) - start

    def clear_cuts(self) -> None:
        self._cut_before[:] = False

    def isolate(self, span: int) -> None:
        self._cut_before[span : span + 2] = True

    def blocks(self, wanted: NDArray[np.bool_]) -> Iterator[Block]:
        """Yield the fewest blocks that hold the wanted spans and no others."""
        chosen = np.flatnonzero(wanted)
        before, after = chosen[:-1], chosen[1:]
        gaps = self._starts[after] - self._ends[before]
        apart = (after - before > 1) | (gaps < 0) | (gaps > self._widest_gap[after]) | self._cut_before[after]
        numbers, ends = chosen.tolist(), self._ends[chosen].tolist()
        for first, beyond in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(numbers)]):
            while first < beyond:
                start = self._starts.item(numbers[first])
                most = self._limits.bits if is_bit(start) else self._limits.registers
                stop = bisect_right(ends, start + most, first + 1, beyond)
                yield numbers[first:stop]
                first = stop

    async def find_refused(
        self, block: Block, refusal: Refused, send: Callable[[Block], Awaitable[Refused | None]]
    ) -> dict[int, Refused]:
        """Send a refused block again by halves, to find the spans at fault.

        Where both halves pass, the fault lies between them (a hole in the map, or a limit on the size of a
        request), and later blocks are cut there.
        """
        if len(block) == 1 or not refusal.persistent:
            return dict.fromkeys(block, refusal)
        middle = len(block) // 2
        culprits: dict[int, Refused] = {}
        both_pass = True
        for half in (block[:middle], block[middle:]):
            if again := await send(half):
                both_pass = False
                culprits |= await self.find_refused(half, again, send)
        # Server device failure may be transient. Cutting at each one would fragment the blocks over months.
        must_recur = refusal.code == DEVICE_FAILURE
        if both_pass and (not must_recur or ((again := await send(block)) and again.persistent)):
            self._cut_before[block[middle]] = True
        return culprits
