"""The plan of a step test: which outputs move, how far, and when."""

from collections.abc import Iterable
from itertools import count
from math import isqrt
from typing import Annotated, Literal

from pydantic import Field

from loopwright.config.errors import Problem
from loopwright.config.schema import Name, PositiveDuration, Range, Raw, Table, Whole, keyword, range_at

Excitation = Literal["steps", "binary"]

_TICKS = 5  # ticks in one settling time
_MAX_INPUTS = 50


class StepPlan(Table):
    """The plan of a step test, as ``loopwright steptest`` sends it to the service."""

    moves: dict[Name, Range] = Field(min_length=1, max_length=_MAX_INPUTS, description="the mvs to move")
    """For each mv to move, the offsets ``[down, up]`` from its present value, in engineering units."""
    settle: PositiveDuration = Field(description="the time that the slowest response takes to settle")
    """The time that the slowest response takes to settle."""
    signal: Annotated[Excitation, keyword(Excitation)] = "steps"
    """With ``"steps"`` one mv moves at a time. With ``"binary"`` all move at once, on uncorrelated
    sequences.
    """
    repeat: Annotated[Whole, Field(ge=1, le=100)] = 1
    """How many times the sequence runs."""
    bands: dict[Name, Range] = Field(default_factory=dict)
    """For each tag named, the range in which it must stay. The test is aborted if the tag leaves it."""

    @property
    def tick(self) -> float:
        """The time for which each row of ``offsets`` is held, in seconds."""
        return self.settle / _TICKS

    def offsets(self) -> list[list[float]]:
        """Return the offsets, with a row for each tick and a column for each mv. They begin and end at
        zero.
        """
        rest = [0.0] * len(self.moves)
        if self.signal == "steps":
            return [rest] * 2 + self._steps() * self.repeat
        return [rest] * 2 + self._binary() * self.repeat + [rest] * _TICKS

    def _steps(self) -> list[list[float]]:
        """Move one mv at a time up, down and back, each for one settling time."""
        return [
            [offset if other == mv else 0.0 for other in self.moves]
            for mv, (down, up) in self.moves.items()
            for offset in (*filter(None, (up, down)), 0.0)
            for _ in range(_TICKS)
        ]

    def _binary(self) -> list[list[float]]:
        """Move all mvs at once, on copies of one Legendre sequence shifted by at least two settling times.

        Like a maximum-length sequence, it correlates with any shift of itself by only -1/length. It comes
        in more lengths, namely any prime of the form 4k + 3.
        """
        shortest = max(31, 2 * _TICKS * len(self.moves))
        length = next(n for n in count(shortest) if n % 4 == 3 and all(n % d for d in range(2, isqrt(n) + 1)))
        squares, shift = {n * n % length for n in range(1, length)}, length // len(self.moves)
        return [
            [levels[(tick + n * shift) % length in squares] for n, levels in enumerate(self.moves.values())]
            for tick in range(length)
        ]

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        moves = raw.get("moves")
        for mv in moves if isinstance(moves, dict) else ():
            if (move := range_at(raw["moves"], mv)) and not move[0] <= 0 <= move[1]:
                yield Problem(("moves", mv), "must be [down, up], with down <= 0 and up >= 0", move)
