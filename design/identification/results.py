"""What `identify` finds. Times are in seconds, and intervals hold 95 %."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from loopwright.config import Plant, Transfer
from loopwright.design.identification.element_forms import Form
from loopwright.design.records.record import Floats


class Estimate(NamedTuple):
    """A value, and the ends of its 95 % interval."""

    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Element:
    """One path from an input or a disturbance to an output. An integrator's gain is a slope, per second.

    A "zero" element showed no effect; its gain's interval says how large a one may have been missed.
    An "unknown" one has a source that never moved.
    """

    form: Form | Literal["zero", "unknown"]
    transfer: Transfer
    gain: Estimate
    delay: Estimate | None = None
    lag: Estimate | None = None  # the sum of the lags
    damping: Estimate | None = None
    lead: Estimate | None = None


@dataclass(frozen=True, eq=False)
class Replay:
    """One stretch of a record beside the model's free-running simulation of it."""

    source: str
    validation: bool  # true if the fit never saw it
    sources: dict[str, tuple[Floats, Floats]]  # times and held values
    outputs: dict[str, tuple[Floats, Floats, Floats]]  # times, measured values and simulated ones


@dataclass(frozen=True, eq=False)
class Identification:
    """A plant, and how far to trust it. Tables are [output][source]."""

    plant: Plant = field(repr=False)
    elements: dict[str, dict[str, Element]] = field(repr=False)
    fit: dict[str, float]  # per cent, on the records that were fitted
    fit_from_rest: dict[str, float]  # the same, were the first row a steady state
    validation_fit: dict[str, float]  # per cent, on data that were not
    validated_on: str
    rga: dict[str, dict[str, Estimate]] = field(repr=False)  # empty where there is none
    pairing: dict[str, str] | None  # as `analyze` gives it for the plant
    pairing_support: float  # the share of the plants within the uncertainty that get the same pairing
    pairing_certain: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # what was read, dropped and assumed
    replays: tuple[Replay, ...] = field(repr=False)
