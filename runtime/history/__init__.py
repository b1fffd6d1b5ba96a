"""The historian: every scan of a unit while there is room on the disk, and summaries for longer."""

from loopwright.runtime.history.file import HistoryError, history_path
from loopwright.runtime.history.historian import Historian

__all__ = ["Historian", "HistoryError", "history_path"]
