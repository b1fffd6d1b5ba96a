"""The PLC's relays, and the raise and lower contacts of its motor valves."""

from collections import deque
from math import inf, nan

from loopwright.config import Tag


class Contacts:
    """The contacts of one input: `asked` as the client wrote them, and `closed` as they really are."""

    def __init__(self, name: str, tag: Tag, nominal: float) -> None:
        assert tag.range
        self.tags = [each for each in (name, tag.lower_tag) if each]
        self.asked = dict.fromkeys(self.tags, False)
        self.closed = dict(self.asked)
        self.is_motor = tag.lower_tag is not None
        self._low, self._high = tag.range
        self._cycle = tag.cycle_time or inf
        self._local: float | None = nominal  # a relay's mean under the PLC's own control
        self._written = False
        self._changes = deque([(-inf, nominal)])  # of a relay's output, within its last cycle

    def shown(self) -> dict[str, float]:
        """What the tags hold, in engineering units."""
        first, *others = self.asked.values()
        return dict(zip(self.tags, [self._high if first else self._low, *map(float, others)], strict=True))

    def ask(self, tag: str, value: float) -> None:
        self.asked[tag] = value > ((self._low + self._high) / 2 if tag == self.tags[0] else 0.5)
        self._written = True

    def apply_request(self) -> None:
        self.closed = dict(self.asked)
        if self._written:
            self._local = None

    def drop(self, *, asked_too: bool) -> None:
        self.closed = dict.fromkeys(self.tags, False)
        self._written = False
        if asked_too:
            self.asked = dict(self.closed)

    def move(self, value: float) -> None:
        """Give a relay to the PLC's local control, which holds this mean output."""
        self.drop(asked_too=True)
        self._local = value

    def output(self, now: float) -> float:
        """Where the input is being driven. NaN for a motor that stands, or stalls between both contacts."""
        first, *others = self.closed.values()
        if self.is_motor:
            return nan if first == others[0] else self._high if first else self._low
        output = self._local if self._local is not None else self._high if first else self._low
        if output != self._changes[-1][1]:
            self._changes.append((now, output))
        while len(self._changes) > 1 and self._changes[1][0] <= now - self._cycle:
            self._changes.popleft()
        return output

    def mean(self, now: float) -> float:
        """A relay's output over its last cycle, which is what its readback shows."""
        starts = [max(time, now - self._cycle) for time, _ in self._changes]
        spans = zip(self._changes, starts, [*starts[1:], now], strict=True)
        return sum(output * (end - start) for (_, output), start, end in spans) / self._cycle
