"""A plant fitted to recorded tests, with a verdict on it. docs/identify.md describes it."""

from loopwright.design.identification.identifier import identify
from loopwright.design.identification.results import Element, Estimate, Identification, Replay

__all__ = ["Element", "Estimate", "Identification", "Replay", "identify"]
