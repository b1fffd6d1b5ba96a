from .identification import (
    Element as Element,
    Estimate as Estimate,
    Identification as Identification,
    Replay as Replay,
    identify as identify,
)
from .linear.dominance import gershgorin_radii as gershgorin_radii, mu_upper_bound as mu_upper_bound
from .linear.python_control import from_control as from_control, to_control as to_control
from .linear.response import frequency_response as frequency_response
from .pairing.analysis import Analysis as Analysis, analyze as analyze
from .pairing.coupling import (
    Coupling as Coupling,
    Equivalent as Equivalent,
    analyze_pairing as analyze_pairing,
)
from .pairing.directions import Direction as Direction
from .pairing.explanation import Recommendation as Recommendation
from .pairing.interaction import niederlinski as niederlinski, rga as rga
from .pairing.over_frequency import (
    FrequencyAnalysis as FrequencyAnalysis,
    analyze_frequency as analyze_frequency,
)
from .pairing.ranking import Pairing as Pairing
from .pairing.subset_selection import Selection as Selection, Subset as Subset
from .report.saving import save_report as save_report
from .tuning.comparison import (
    Comparison as Comparison,
    Contender as Contender,
    Scores as Scores,
    compare as compare,
)
from .tuning.design import Design as Design, design as design
from .tuning.method_interface import TradeOff as TradeOff
from .verification.robustness.curves import LoopCurves as LoopCurves, loop_curves as loop_curves
from .verification.robustness.margins import (
    DiskMargin as DiskMargin,
    LoopMargins as LoopMargins,
    Margins as Margins,
    margins as margins,
)
from .verification.robustness.period import PeriodLimits as PeriodLimits, period_limits as period_limits
from .verification.robustness.worst_case import (
    ElementError as ElementError,
    WorstCase as WorstCase,
    worst_case as worst_case,
)
from .verification.signs import wrong_signs as wrong_signs
from .verification.step_responses import StepResponses as StepResponses, step_responses as step_responses
from .verification.verdict import Verdict as Verdict, verify as verify
