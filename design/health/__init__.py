"""How well loops have been doing, judged from evenly spaced samples of their past."""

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
