"""What an operator can ask of a loop, and what of that is kept."""

from dataclasses import dataclass
from typing import Literal, NamedTuple


@dataclass(frozen=True)
class Command:
    """Changes to one loop, applied together or not at all."""

    setpoint: float | None = None
    mode: Literal["auto", "manual"] | None = None
    output: float | None = None


class Intent(NamedTuple):
    """What outlives a restart. The output does not: it is read back from the field."""

    setpoint: float | None
    auto: bool
    tripped: bool = False
