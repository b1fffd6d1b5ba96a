"""Rate limits. HTTP requests share the event loop with the scans, so their share of its time is limited."""

import asyncio
import types
from collections.abc import Awaitable, Generator
from typing import Any

_BURST = 4.0  # seconds of its share that an idle queue may spend at once
_MAX_CHARGE = 0.25  # seconds; any longer means that the machine froze, which must not lock the caller out
_MAX_PAUSE = 0.02  # seconds
_OVERHEAD = 5e-4  # seconds that a request costs outside its route: accepting, parsing and closing


class TokenBucket:
    """A token bucket, which fills by `rate` per second up to `depth`."""

    def __init__(self, rate: float, depth: float) -> None:
        self._rate, self._depth = rate, depth
        self._level, self._filled_at = depth, now()

    def take(self, amount: float) -> bool:
        """Take `amount` if there is that much, and return whether there was."""
        self._fill()
        if enough := self._level >= amount:
            self._level -= amount
        return enough

    def borrow(self, amount: float) -> float:
        """Take `amount` in any case, and return the seconds until any debt is repaid."""
        self._fill()
        self._level -= amount
        return max(-self._level, 0.0) / self._rate

    def _fill(self) -> None:
        before, self._filled_at = self._filled_at, now()
        self._level = min(self._level + (self._filled_at - before) * self._rate, self._depth)


class RequestQueue:
    """Admits one request for each pass of the event loop, and pauses once it has used its share of time.

    A client that floods the service therefore waits in its own queue, and delays a scan by only one request
    at a time.
    """

    def __init__(self, share: float) -> None:
        self._gate = asyncio.Lock()
        self._time = TokenBucket(share, share * _BURST)
        self._free_at = 0.0

    async def turn(self) -> None:
        """Wait until the next request may run."""
        await self._gate.acquire()
        try:
            if (rest := max(self._time.borrow(0.0), self._free_at - now())) > 0:
                await asyncio.sleep(rest)
            self._time.borrow(_OVERHEAD)
        finally:
            asyncio.get_running_loop().call_soon(self._gate.release)

    @types.coroutine
    def charged(self, work: Awaitable[None]) -> Generator[Any, None, None]:
        """Await `work`, and charge the queue for the time that it holds the event loop. Waiting is free."""
        steps, interruption = work.__await__(), None
        while True:
            started = now()
            try:
                awaited = steps.throw(interruption) if interruption else next(steps)
            except StopIteration:
                return
            finally:
                self._pay(now() - started)
            try:
                interruption = None
                yield awaited
            except BaseException as error:  # a cancellation, which is for `work` to handle
                interruption = error

    def _pay(self, seconds: float) -> None:
        """Charge the time, and pause for as long even when in credit: a scan needs many loop passes."""
        self._time.borrow(min(seconds, _MAX_CHARGE))
        self._free_at = min(max(self._free_at, now()) + seconds, now() + _MAX_PAUSE)


def now() -> float:
    return asyncio.get_running_loop().time()
