"""Requests share the event loop with the scans, so they take turns, and pay for the time that they use."""

import asyncio
import types
from collections.abc import Awaitable, Generator
from typing import Any

COMMAND_RATE, COMMAND_BURST = 100.0, 2000.0  # a second, and in a row, for each token
TOKEN_SHARE, PUBLIC_SHARE = 0.25, 0.05  # of the event loop's time, for each lane

_BURST = 4.0  # seconds of its share that an idle lane may spend at once
_MAX_CHARGE = 0.25  # seconds; a longer stretch is a frozen machine, which must not lock the caller out
_MAX_PAUSE = 0.02  # seconds
_OVERHEAD = 5e-4  # seconds that a request costs outside its route: accepting, parsing and closing


class TokenBucket:
    """A token bucket, which fills by `rate` a second up to `depth`."""

    def __init__(self, rate: float, depth: float) -> None:
        self._rate, self._depth = rate, depth
        self._level, self._filled_at = depth, _now()

    def take(self, amount: float) -> bool:
        """Only if there is that much."""
        self._fill()
        if enough := self._level >= amount:
            self._level -= amount
        return enough

    def borrow(self, amount: float) -> float:
        """Returns the seconds until the debt, if any, is repaid."""
        self._fill()
        self._level -= amount
        return max(-self._level, 0.0) / self._rate

    def _fill(self) -> None:
        now = _now()
        self._level = min(self._level + (now - self._filled_at) * self._rate, self._depth)
        self._filled_at = now


class RequestQueue:
    """Lets in one request for each pass of the event loop, and rests once it has used more than its share.

    A caller that floods therefore waits in its own lane, and delays a scan by one request at a time.
    """

    def __init__(self, share: float) -> None:
        self._gate = asyncio.Lock()
        self._time = TokenBucket(share, share * _BURST)
        self._free_at = 0.0

    async def turn(self) -> None:
        await self._gate.acquire()
        try:
            if (rest := max(self._time.borrow(0.0), self._free_at - _now())) > 0:
                await asyncio.sleep(rest)
            self._time.borrow(_OVERHEAD)
        finally:
            asyncio.get_running_loop().call_soon(self._gate.release)

    @types.coroutine
    def charged(self, work: Awaitable[None]) -> Generator[Any, None, None]:
        """Awaits `work`, and pays for each stretch in which it holds the event loop. Waiting is free."""
        steps, interruption = work.__await__(), None
        while True:
            started = _now()
            try:
                awaited = steps.throw(interruption) if interruption else next(steps)
            except StopIteration:
                return
            finally:
                self._pay(_now() - started)
            try:
                interruption = None
                yield awaited
            except BaseException as error:  # a cancellation, which is for `work` to handle
                interruption = error

    def _pay(self, seconds: float) -> None:
        """A scan takes many passes of the loop, so even a lane in credit leaves it as long as it took."""
        self._time.borrow(min(seconds, _MAX_CHARGE))
        self._free_at = min(max(self._free_at, _now()) + seconds, _now() + _MAX_PAUSE)


def _now() -> float:
    return asyncio.get_running_loop().time()
