"""System identification: fit a plant model to recorded tests, with confidence intervals and warnings.

``identify`` is the entry point. docs/explanation/identification.md explains the method.
"""

from loopwright.design.identification.identifier import identify
from loopwright.design.identification.results import Element, Estimate, Identification, Replay

__all__ = ["Element", "Estimate", "Identification", "Replay", "identify"]
