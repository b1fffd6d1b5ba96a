"""Records the soft plant's true values and its clients' writes, for a test to check."""

from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from loopwright.config import Plant, Refusal
from loopwright.simulator.process.state_space import Array
from loopwright.simulator.trace import Trace

MAX_NUMBERS = 10_000_000


class Write(NamedTuple):
    """A value that a client wrote to the soft plant."""

    time: float
    """When it arrived, in simulated seconds."""
    tag: str
    """The tag's name."""
    value: float
    """The value, in engineering units."""


class TruthRecorder:
    """A row is the time, the outputs, the inputs, the disturbances, and each watchdog's `active`."""

    def __init__(self, interval: float) -> None:
        self.interval = interval
        self._numbers = array("d")
        self._writes: list[Write] = []
        self._full = False

    def add_row(self, row: Array) -> None:
        if self._has_room():
            self._numbers.frombytes(row.tobytes())

    def add_writes(self, writes: Iterable[Write]) -> None:
        if self._has_room():
            self._writes += writes

    def numbers(self) -> bytes:
        self._require_whole()
        return self._numbers.tobytes()

    def writes(self) -> list[Write]:
        self._require_whole()
        return self._writes

    def _has_room(self) -> bool:
        self._full = len(self._numbers) + 10 * len(self._writes) > MAX_NUMBERS
        return not self._full

    def _require_whole(self) -> None:
        if self._full:
            raise Refusal(
                f"the recording is over its limit of {MAX_NUMBERS:,} numbers; make the test shorter"
            )


def trace_from(numbers: bytes, plant: Plant, watchdogs: Sequence[str]) -> Trace:
    groups = (plant.outputs, plant.inputs, plant.disturbances, watchdogs)
    rows = np.frombuffer(numbers).reshape(-1, 1 + sum(map(len, groups)))
    rows = rows[np.diff(rows[:, 0], append=np.inf) > 0]  # of several rows at one instant, the last holds
    columns = iter(rows.T)
    time = next(columns)
    outputs, inputs, disturbances, active = ({name: next(columns) for name in group} for group in groups)
    return Trace(plant, time, outputs, inputs, disturbances, active=active)
