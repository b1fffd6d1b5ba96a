"""A tuning as settings for a PLC's own PID blocks: see docs/reference/settings-sheet.md."""

from loopwright.design.export.build_sheet import settings_sheet
from loopwright.design.export.saving import save_sheet
from loopwright.design.export.sheet import BlockSettings, LoopSettings, Lost, Sheet
from loopwright.design.export.spans import Span

__all__ = ["BlockSettings", "LoopSettings", "Lost", "Sheet", "Span", "save_sheet", "settings_sheet"]
