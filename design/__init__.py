"""Interaction, pairing, tuning and verification. docs/design.md describes them."""

from loopwright.design.response import frequency_response
from loopwright.design.signs import wrong_signs
from loopwright.design.verification import Verdict, verify

__all__ = ["Verdict", "frequency_response", "verify", "wrong_signs"]
