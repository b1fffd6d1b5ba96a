"""The data classes of a settings sheet."""

from dataclasses import dataclass
from typing import Literal

from loopwright.config.durations import TimeUnit
from loopwright.design.export.pid_forms import Form
from loopwright.design.export.spans import Span, Units
from loopwright.design.verification.verdict import Verdict

Action = Literal["direct", "reverse"]


@dataclass(frozen=True)
class BlockSettings:
    """One loop's settings in one PID form, in the sheet's units and time unit.

    None marks a setting that is off, or that the form does not have. The loop's action carries the sign,
    so a gain is negative only where it opposes that action.
    """

    impossible: str | None = None
    """Why the form cannot express the loop, or None if it can. If it cannot, there are no numbers."""
    gain: float | None = None
    """The proportional gain, in the loop's ``gain_unit``."""
    band: float | None = None
    """The proportional band, 100/gain, in percent. Only in a sheet whose units are percent."""
    ki: float | None = None
    """The integral gain of the parallel form: gain per time unit."""
    kd: float | None = None
    """The derivative gain of the parallel form: gain times the time unit."""
    ti: float | None = None
    """The integral time."""
    repeats_per_minute: float | None = None
    """The integral rate, 1/ti, in repeats per minute."""
    td: float | None = None
    """The derivative time."""
    tf: float | None = None
    """The time constant of the derivative filter."""
    n: float | None = None
    """The derivative filter ratio N, td/tf."""
    b: float | None = None
    """The set-point weight in the proportional term."""
    c: float | None = None
    """The set-point weight in the derivative term."""
    derivative_on: Literal["pv", "error", "weighted error"] | None = None
    """The signal that the derivative acts on."""
    mismatch: float = 0.0
    """The largest relative difference between the block's and the tuning's frequency responses."""
    remarks: tuple[str, ...] = ()
    """What to watch for when entering these settings."""


@dataclass(frozen=True)
class LoopSettings:
    """One loop's entry in a settings sheet."""

    mv: str
    """The loop's mv. For the outer loop of a cascade, the inner loop's pv."""
    cascade: bool
    """Whether the loop moves another loop's set point."""
    action: Action | None
    """The action of a block that works in the sheet's units. None if all the gains are 0.

    A direct-acting block raises its output when the pv rises.
    """
    action_in_words: str
    """The action as a sentence, since vendors define direct and reverse differently."""
    raw_action: Action | None
    """The action of a block that works on raw counts. None without a site."""
    gain_unit: str
    """The unit of the gains, such as "% per degC"."""
    pv_span: Span
    """The pv's range."""
    mv_span: Span
    """The mv's range."""
    forms: dict[Form, BlockSettings]
    """The settings in each form that was asked for."""
    remarks: tuple[str, ...] = ()
    """Remarks that apply to every form."""


@dataclass(frozen=True)
class Lost:
    """A part of the tuning that single-loop PID blocks cannot hold."""

    kind: Literal["cross term", "feed-forward"]
    """Which kind of term it is."""
    source: str
    """The pv or disturbance that the term reads."""
    mv: str
    """The mv that it moves."""
    settings: dict[str, float]
    """Its settings as in the tuning file: in engineering units and the tuning's time unit."""


@dataclass(frozen=True)
class Sheet:
    """A tuning as settings for single-loop PID blocks: the result of ``settings_sheet``."""

    units: Units
    """The units of the gains: "engineering", "percent" (of span) or "raw" (counts)."""
    time_unit: TimeUnit
    """The unit of the times in the settings."""
    band: bool
    """Whether tables show the proportional band in place of the gain."""
    repeats: bool
    """Whether tables show repeats per minute in place of the integral time."""
    equations: dict[Form, str]
    """The transfer function of each form, as text."""
    loops: dict[str, LoopSettings]
    """Each loop's settings, by pv."""
    lost: tuple[Lost, ...]
    """The cross terms and feed-forward that the blocks leave out."""
    verdict: Verdict | None
    """The verdict on the loops without what is ``lost``. None if there is no model with dynamics."""
    notes: tuple[str, ...]
    """Further information, such as the Ms that was found."""
    warnings: tuple[str, ...]
    """What to read before entering any number."""
