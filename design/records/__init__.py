"""Read recorded data from CSV, text and xlsx files, as historians, loggers and spreadsheets save them.

``read_record`` is the entry point. docs/reference/records.md lists the accepted formats and the limits.
"""

from loopwright.design.records.options import ReadOptions
from loopwright.design.records.reader import read_record
from loopwright.design.records.record import Record, Series

__all__ = ["ReadOptions", "Record", "Series", "read_record"]
