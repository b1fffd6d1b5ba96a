"""Puts one signal's samples in order, with one value for each time."""

import numpy as np

from loopwright.config import InputError
from loopwright.design.records.notes import count_of
from loopwright.design.records.record import Floats

_TICKS = (1.0, 60.0)  # where exports cut their times off


def in_order(
    time: Floats, values: Floats, rows: Floats, name: str, notes: list[str]
) -> tuple[Floats, Floats]:
    """Takes samples in the order they were logged. Of several at one time, the last holds."""
    back = np.diff(time) < 0
    if back.any():
        order = np.argsort(time, kind="stable")
        stretch = np.concatenate(([0], np.cumsum(back)))[order]
        time, values = time[order], values[order]
        # A stray row or a repeated page sorts into place. Two tests would be shuffled together.
        fresh = np.concatenate(([True], (np.diff(time) != 0) | (np.diff(values) != 0)))
        if np.count_nonzero(np.diff(stretch[fresh])) > 4 * (np.count_nonzero(back) + 1):
            raise InputError(
                f"the time runs back at row {rows[1:][back][0]:.0f}, over samples that differ; if clocks "
                "were changed give --time-zone, and if a second test begins give it a file of its own"
            )
        notes.append("sorted rows that were out of order")
    last = np.append(np.diff(time) > 0, True)
    if last.all():
        return time, values
    if (spread := _spread(time, values)) is not None:
        notes.append("spread evenly the rows that share a time, because the times are cut off")
        return spread, values
    notes.append(f'"{name}": dropped {count_of(int((~last).sum()), "sample")} whose time came again')
    return time[last], values[last]


def _spread(time: Floats, values: Floats) -> Floats | None:
    """Even times for rows logged several to the second, or to the minute, with no finer stamp."""
    ticks, starts, counts = np.unique(time, return_index=True, return_counts=True)
    if ticks.size < 4 or counts[1:-1].min() < 2 or np.ptp(counts[1:-1]) > 1:
        return None
    tick = ticks[1] - ticks[0]
    copies = (values == np.repeat(values[starts], counts)).all()
    if copies or tick not in _TICKS or (np.diff(ticks) != tick).any():
        return None
    slots = counts.copy()
    slots[0], slots[-1] = max(counts[:2]), max(counts[-2:])
    place = np.arange(time.size) - np.repeat(starts, counts)
    place[: counts[0]] += slots[0] - counts[0]
    return np.asarray(time + tick * place / np.repeat(slots, counts))
