"""How an analysis is shown. Times, frequencies and the slopes of integrators are in the plant's unit."""

from loopwright.cli.analyses.fields import analysis_fields
from loopwright.cli.analyses.summary import print_analysis

__all__ = ["analysis_fields", "print_analysis"]
