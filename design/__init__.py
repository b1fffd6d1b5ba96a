"""Interaction, pairing, tuning and verification: see docs/analysis.md, design.md and verification.md."""

from typing import TYPE_CHECKING

from loopwright.design.linear.dominance import gershgorin_radii, mu_upper_bound
from loopwright.design.linear.python_control import from_control, to_control
from loopwright.design.linear.response import frequency_response
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.pairing.coupling import Coupling, Equivalent, analyze_pairing
from loopwright.design.pairing.directions import Direction
from loopwright.design.pairing.interaction import niederlinski, rga
from loopwright.design.pairing.over_frequency import FrequencyAnalysis, analyze_frequency
from loopwright.design.pairing.ranking import Pairing
from loopwright.design.pairing.recommendation import Recommendation
from loopwright.design.pairing.subset_selection import Selection, Subset
from loopwright.design.report.saving import save_report
from loopwright.design.tuning.comparison import Comparison, Contender, Scores, compare
from loopwright.design.tuning.design import Design, design
from loopwright.design.tuning.task import TradeOff
from loopwright.design.verification.robustness.curves import LoopCurves, loop_curves
from loopwright.design.verification.robustness.margins import DiskMargin, LoopMargins, Margins, margins
from loopwright.design.verification.robustness.period import PeriodLimits, period_limits
from loopwright.design.verification.robustness.worst_case import ElementError, WorstCase, worst_case
from loopwright.design.verification.signs import wrong_signs
from loopwright.design.verification.step_responses import StepResponses, step_responses
from loopwright.design.verification.verdict import Verdict, verify

if TYPE_CHECKING:
    from loopwright.design.identification import Element, Estimate, Identification, Replay, identify

__all__ = [
    "Analysis",
    "Comparison",
    "Contender",
    "Coupling",
    "Design",
    "Direction",
    "DiskMargin",
    "Element",
    "ElementError",
    "Equivalent",
    "Estimate",
    "FrequencyAnalysis",
    "Identification",
    "LoopCurves",
    "LoopMargins",
    "Margins",
    "Pairing",
    "PeriodLimits",
    "Recommendation",
    "Replay",
    "Scores",
    "Selection",
    "StepResponses",
    "Subset",
    "TradeOff",
    "Verdict",
    "WorstCase",
    "analyze",
    "analyze_frequency",
    "analyze_pairing",
    "compare",
    "design",
    "frequency_response",
    "from_control",
    "gershgorin_radii",
    "identify",
    "loop_curves",
    "margins",
    "mu_upper_bound",
    "niederlinski",
    "period_limits",
    "rga",
    "save_report",
    "step_responses",
    "to_control",
    "verify",
    "worst_case",
    "wrong_signs",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Identification loads on first use, since scipy.signal would double every command's start-up."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from loopwright.design import identification

        return getattr(identification, name)
