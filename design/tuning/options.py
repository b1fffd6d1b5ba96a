"""The options of `design` and `compare`, as one object. `validation.py` checks them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypedDict

from loopwright.config import Plant

Structure = Literal["decentralized", "sparse", "full"]
Form = Literal["pi", "pid"]
Objective = Literal["balanced", "setpoint", "load", "low-frequency"]
Decoupling = Literal["dynamic", "static"]


class CommonOptions(TypedDict, total=False):
    """The keywords that every method accepts, in `design` and in `compare`. Times are in seconds."""

    form: Form
    pairing: Mapping[str, str] | None
    period: float | None
    derivative_filter: float | None
    max_ms: float | None
    max_mt: float | None
    max_ks: float | None


class PeakLimits(NamedTuple):
    """The user's limits on Ms, Mt and Ks. None where no limit was given."""

    ms: float | None
    mt: float | None
    ks: float | None

    def given(self) -> dict[str, float]:
        return {name: limit for name, limit in self._asdict().items() if limit is not None}

    def worst_ratio(self, peaks: Mapping[str, float]) -> float:
        """Return the largest ratio of a peak to its limit."""
        return max((peaks[name] / limit for name, limit in self.given().items()), default=0.0)

    def violations(self, peaks: Mapping[str, float]) -> list[str]:
        return [
            f"{name.title()} is {peaks[name]:.4g}, above the limit of {limit:g}"
            for name, limit in self.given().items()
            if peaks[name] > limit * (1 + 1e-6)
        ]


@dataclass(frozen=True)
class DesignOptions:
    """Every keyword of `design`, which documents them. None leaves the choice to the method."""

    method: str | None = None
    structure: Structure | None = None
    objective: Objective | None = None
    max_cross: int | None = None
    waive_integrity: bool = False
    also: Sequence[Plant] = ()
    gain_error: float | None = None
    lag_error: float | None = None
    delay_error: float | None = None
    alike: bool = False
    ignore_uncertainty: bool = False
    feedforward: bool = False
    detune: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None
    epsilon: float | None = None
    lag_dominant: bool = False
    weights: Mapping[str, float] | None = None
    decoupling: Decoupling | None = None
    progress: Callable[[str], None] | None = None
    form: Form = "pi"
    pairing: Mapping[str, str] | None = None
    period: float | None = None
    derivative_filter: float | None = None
    max_ms: float | None = None
    max_mt: float | None = None
    max_ks: float | None = None

    @property
    def limits(self) -> PeakLimits:
        return PeakLimits(self.max_ms, self.max_mt, self.max_ks)

    @property
    def errors(self) -> dict[str, float]:
        """The stated model errors, as fractions."""
        return {name: getattr(self, f"{name}_error") or 0.0 for name in ("gain", "lag", "delay")}

    def is_given(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) not in (None, getattr(DesignOptions, name))
