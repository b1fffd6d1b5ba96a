"""Interaction, pairing, tuning and verification. docs/design.md describes them."""

from loopwright.design.analysis import Analysis, analyze
from loopwright.design.interaction import niederlinski, rga
from loopwright.design.pairing import Pairing
from loopwright.design.response import frequency_response
from loopwright.design.signs import wrong_signs
from loopwright.design.synthesis import Design, design
from loopwright.design.verification import Verdict, verify

__all__ = [
    "Analysis",
    "Design",
    "Pairing",
    "Verdict",
    "analyze",
    "design",
    "frequency_response",
    "niederlinski",
    "rga",
    "verify",
    "wrong_signs",
]
