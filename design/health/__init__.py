"""Loop health: detect oscillation and model mismatch in evenly spaced samples of a loop's history.

`assessment.assess_health` applies both to a unit's history file. docs/explanation/history.md has the methods.
"""

from loopwright.design.health.mismatch import (
    LoopSamples,
    ModelCheck,
    check_model,
    residuals,
    response_time,
    steps_in,
)
from loopwright.design.health.oscillation import Oscillation, find_oscillation

__all__ = [
    "LoopSamples",
    "ModelCheck",
    "Oscillation",
    "check_model",
    "find_oscillation",
    "residuals",
    "response_time",
    "steps_in",
]
