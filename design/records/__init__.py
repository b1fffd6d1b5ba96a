"""One reader for tables as people save them. docs/records.md describes it."""

from loopwright.design.records.options import ReadOptions
from loopwright.design.records.reader import read_record
from loopwright.design.records.record import Record, Series

__all__ = ["ReadOptions", "Record", "Series", "read_record"]
