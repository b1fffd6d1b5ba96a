"""What a settings sheet holds."""

from dataclasses import dataclass
from typing import Literal

from loopwright.config.durations import TimeUnit
from loopwright.design.export.forms import Form
from loopwright.design.export.spans import Span, Units
from loopwright.design.verification.verdict import Verdict

Action = Literal["direct", "reverse"]


@dataclass(frozen=True)
class BlockSettings:
    """One loop in one form, in the sheet's units. None is a setting that is off, or that the form lacks.

    The loop's action carries the sign. A gain is negative only where it works against that action.
    """

    impossible: str | None = None  # why the form cannot express the loop; there are then no numbers
    gain: float | None = None
    band: float | None = None  # 100/gain, in a sheet in percent
    ki: float | None = None
    kd: float | None = None
    ti: float | None = None
    repeats_per_minute: float | None = None
    td: float | None = None
    tf: float | None = None
    n: float | None = None  # td/tf
    b: float | None = None
    c: float | None = None
    derivative_on: Literal["pv", "error", "weighted error"] | None = None
    mismatch: float = 0.0  # the largest of |block/tuning − 1| over frequency
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class LoopSettings:
    """`action` is for a block that works in the sheet's units; `raw_action` for one on raw counts."""

    mv: str
    cascade: bool
    action: Action | None  # None for a loop with no gains
    action_in_words: str
    raw_action: Action | None  # None without a site
    gain_unit: str
    pv_span: Span
    mv_span: Span
    forms: dict[Form, BlockSettings]
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Lost:
    """A part of the tuning that no single-loop block holds. `settings` are as in the tuning's file."""

    kind: Literal["cross term", "feed-forward"]
    source: str
    mv: str
    settings: dict[str, float]


@dataclass(frozen=True)
class Sheet:
    """`verdict` is on the loops alone, without what is `lost`. It is None where no model can judge them."""

    units: Units
    time_unit: TimeUnit
    band: bool  # tables show the band in place of the gain
    repeats: bool  # and repeats a minute in place of ti
    equations: dict[Form, str]
    loops: dict[str, LoopSettings]
    lost: tuple[Lost, ...]
    verdict: Verdict | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
