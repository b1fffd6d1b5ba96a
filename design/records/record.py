"""A recorded test: each signal with its own times.

Phrases for saying what was read and dropped.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopwright.config import parse_duration

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Series:
    """One signal's good samples. Times rise strictly, in seconds from the record's first instant.

    `lost` has the times of those that were logged but bad, when its value is not known to have held.
    """

    time: Floats
    values: Floats
    unit: str = ""
    lost: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Record:
    """The signals asked for, by name. `notes` says what was read and what was dropped."""

    source: str
    series: dict[str, Series]
    notes: tuple[str, ...] = ()
    _locate: Callable[[str], float] = field(default=parse_duration, repr=False)

    def seconds_at(self, text: str) -> float:
        """Seconds from the first instant to "90min", or to a date and time as the file or ISO spells it."""
        return self._locate(text)


def count_of(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def rows_note(why: str, row_numbers: Sequence[int]) -> str:
    return f"dropped {count_of(len(row_numbers), 'row')} {why}, first at row {row_numbers[0]}"
