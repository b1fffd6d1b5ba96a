"""Process time, and the deadlines of a scan."""

import asyncio
import math
from dataclasses import dataclass

_HICCUP = 0.25  # real seconds


@dataclass(frozen=True)
class Clock:
    """The event loop's monotonic time, `speed` times as fast. The wall clock plays no part."""

    speed: float = 1.0

    def now(self) -> float:
        return asyncio.get_running_loop().time() * self.speed

    @property
    def slack(self) -> float:
        """In compressed time a hiccup of this computer spans many periods, and must not pass for a fault."""
        return _HICCUP * self.speed if self.speed > 1 else 0.0

    def real(self, seconds: float) -> float:
        """How long `seconds` of process time take."""
        return seconds / self.speed

    async def sleep_until(self, deadline: float) -> None:
        await asyncio.sleep(self.real(deadline - self.now()))


def next_deadline(deadline: float, period: float, started: float, finished: float) -> tuple[float, int]:
    """The next deadline on the same grid, and how many were missed. A missed scan is never made up.

    A scan does not follow within half a period of the one before, which would upset the derivative.
    """
    earliest = max(finished, started + period / 2)
    steps = max(math.ceil((earliest - deadline) / period), 1)
    return deadline + steps * period, steps - 1
