"""The result of reading a file: ``Record``, its ``Series``, and helpers that word its notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopwright.config import parse_duration

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Series:
    """One signal's good samples, with their own times."""

    time: Floats
    """Sample times in seconds from the record's first sample, strictly increasing."""
    values: Floats
    """The value at each time, in engineering units."""
    unit: str = ""
    """The engineering unit, or empty if the file gives none."""
    lost: Floats = field(default_factory=lambda: np.zeros(0))
    """Times, in seconds, of samples that were logged but bad. The signal may have moved at these times."""


@dataclass(frozen=True, eq=False)
class Record:
    """One recorded test: the signals that were read from one file."""

    source: str
    """The file's path, or any label for the record in messages."""
    series: dict[str, Series]
    """The signals, by the names that were asked for."""
    notes: tuple[str, ...] = ()
    """What was read, assumed and dropped, as text for the user."""
    _locate: Callable[[str], float] = field(default=parse_duration, repr=False)

    def seconds_at(self, text: str) -> float:
        """Convert a time written as text to the record's time axis.

        Parameters
        ----------
        text
            A duration from the first sample, such as ``"90min"``, or a date and time in ISO format or in
            the file's own format.

        Returns
        -------
        float
            Seconds from the record's first sample.

        Raises
        ------
        InputError
            If the text is not a time, or is a date and the record has no dates.
        """
        return self._locate(text)


def count_of(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def rows_note(why: str, row_numbers: Sequence[int]) -> str:
    return f"dropped {count_of(len(row_numbers), 'row')} {why}, first at row {row_numbers[0]}"
