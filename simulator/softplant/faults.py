"""The faults in force, and what each does to a reading, a valve or a reply."""

import random
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from loopwright.config.scenario import Event
from loopwright.simulator.process.state_space import Array


@dataclass(frozen=True, eq=False)
class Fault:
    """A fault in force. `reading` is its tag's raw value when it began."""

    event: Event
    since: float
    reading: float = 0.0


class Faults:
    """The faults in force. A second fault of the same kind, on the same subject, replaces the first."""

    def __init__(self, inputs: list[str], seed: int) -> None:
        self._inputs = {name: n for n, name in enumerate(inputs)}
        self._chance = random.Random(seed)
        self._faults: dict[tuple[str, str], Fault] = {}
        self.disconnects: Counter[str] = Counter()  # by device; a server drops its clients when this rises

    def begin(self, fault: Fault) -> None:
        self._faults[fault.event.do, fault.event.subject] = fault

    def end(self, fault: Fault) -> None:
        self._faults = {key: other for key, other in self._faults.items() if other is not fault}

    def clear(self) -> None:
        self._faults.clear()

    def of(self, *kinds: str) -> Iterator[tuple[str, Fault]]:
        return ((subject, fault) for (kind, subject), fault in self._faults.items() if kind in kinds)

    def get(self, kind: str, subject: str) -> Event | None:
        """The event that began such a fault, if one is in force."""
        fault = self._faults.get((kind, subject))
        return fault.event if fault else None

    def first(self, kind: str, devices: Iterable[str]) -> Event | None:
        """Return the event of such a fault on any of the devices."""
        return next(filter(None, (self.get(kind, device) for device in devices)), None)

    def affects(self, kind: str, device: str) -> bool:
        """Whether a fault that affects a `share` of the requests affects this one."""
        event = self.get(kind, device)
        return event is not None and self._chance.random() < (event.share or 1.0)

    def is_down(self, device: str) -> bool:
        return ("restart", device) in self._faults

    def is_halted(self, device: str) -> bool:
        return ("halt", device) in self._faults or self.is_down(device)

    def reply_delay(self, device: str) -> float | None:
        """Real seconds before the next reply, or None if it is lost."""
        if self.affects("lose", device):
            return None
        slow = self.get("slow", device)
        return (slow.delay or 0.0) if slow else 0.0

    def by_input(self, kind: str, key: str, otherwise: Array) -> Array:
        """Return `otherwise`, with the fault's `key` in place for each input that has such a fault."""
        values = otherwise.copy()
        for name, fault in self.of(kind):
            values[self._inputs[name]] = getattr(fault.event, key)
        return values

    def clamped(self, outputs: Array) -> Array:
        """Apply the PLC's own output limits."""
        outputs = outputs.copy()
        for name, fault in self.of("clamp"):
            low, high = fault.event.limits or (-np.inf, np.inf)
            outputs[self._inputs[name]] = np.clip(outputs[self._inputs[name]], low, high)
        return outputs

    def stems(self, outputs: Array, before: Array) -> Array:
        """Apply stiction: a stem stays put until the output is more than its band away, then jumps to it."""
        stems = outputs.copy()
        for name, fault in self.of("stick"):
            n = self._inputs[name]
            if abs(outputs[n] - before[n]) <= (fault.event.band or np.inf):
                stems[n] = before[n]
        return stems

    def effects(self, stems: Array, nominal: Array) -> Array:
        """A changed gain scales an input's deviation from nominal."""
        effects = stems.copy()
        for name, fault in self.of("gain"):
            n = self._inputs[name]
            effects[n] = nominal[n] + (fault.event.factor or 0.0) * (stems[n] - nominal[n])
        return effects
