"""The result classes of ``identify``. Times are in seconds, and confidence intervals are 95 %."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from loopwright.config import Plant, Transfer
from loopwright.design.identification.element_forms import Form
from loopwright.design.records.record import Floats


class Estimate(NamedTuple):
    """An estimated value with its 95 % confidence interval, all in the same unit."""

    value: float
    """The best estimate."""
    low: float
    """The lower end of the interval."""
    high: float
    """The upper end of the interval. It is infinite if the data give no bound."""

    @property
    def half_width(self) -> float:
        """Half the width of the confidence interval."""
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Element:
    """One fitted transfer function, from an input or a disturbance to an output."""

    form: Form | Literal["zero", "unknown"]
    """The model structure: ``"first order"``, ``"second order"``, ``"lead"``, ``"transient"`` (no
    steady-state gain), ``"integrator"`` or ``"lagged integrator"``. It is ``"zero"`` if no effect was
    found, and ``"unknown"`` if the input or disturbance never moved."""
    transfer: Transfer
    """The transfer function, with time in seconds."""
    gain: Estimate
    """The steady-state gain, in output units per input unit. For an integrator it is the slope, per second.
    For a ``"zero"`` element, the interval shows how large an effect could have been missed."""
    delay: Estimate | None = None
    """The dead time in seconds, or None for a ``"zero"`` or ``"unknown"`` element."""
    lag: Estimate | None = None
    """The sum of the time constants in seconds, or None if the form has none."""
    damping: Estimate | None = None
    """The damping ratio of a second-order denominator, otherwise None."""
    lead: Estimate | None = None
    """The lead time constant of a ``"lead"`` element in seconds, negative for an inverse response."""


@dataclass(frozen=True, eq=False)
class Replay:
    """One continuous segment of a record, with the model's simulated response to its inputs."""

    source: str
    """The ``source`` of the record that the segment is from."""
    validation: bool
    """Whether the segment was used only for validation, and not for fitting."""
    sources: dict[str, tuple[Floats, Floats]]
    """For each input and disturbance: times in seconds, and the value held from each time to the next."""
    outputs: dict[str, tuple[Floats, Floats, Floats]]
    """For each output: times in seconds, measured values and simulated values."""


@dataclass(frozen=True, eq=False)
class Identification:
    """A fitted plant model, with measures of how far it can be trusted.

    A fit is ``100 (1 - norm(y - model) / norm(y - mean(y)))`` per cent, so 100 is perfect.
    """

    plant: Plant = field(repr=False)
    """The model, with its operating point, scales and uncertainties, ready for ``design``."""
    elements: dict[str, dict[str, Element]] = field(repr=False)
    """The fitted elements, by output and then by input or disturbance."""
    fit: dict[str, float]
    """Each output's fit to the data that the model was fitted to, in per cent."""
    fit_from_rest: dict[str, float]
    """The same fit, in per cent, if the process is assumed to be at steady state in the first row."""
    validation_fit: dict[str, float]
    """Each output's fit to data that were not used for fitting, in per cent."""
    validated_on: str
    """A description of the validation data."""
    rga: dict[str, dict[str, Estimate]] = field(repr=False)
    """The relative gain array, by output and then by input. It is empty if the plant has none."""
    pairing: dict[str, str] | None
    """The input for each output, as ``analyze`` recommends for ``plant``, or None if there is no pairing."""
    pairing_support: float
    """The share, from 0 to 1, of the models within the uncertainty that give the same pairing."""
    pairing_certain: bool
    """Whether nearly all those models give the same pairing, and the test had no serious flaw."""
    warnings: tuple[str, ...]
    """Problems with the test or the fit, and what to do about them. The serious ones come first."""
    notes: tuple[str, ...]
    """What was read, dropped and assumed."""
    replays: tuple[Replay, ...] = field(repr=False)
    """Measured and simulated responses for each segment, for plotting."""
