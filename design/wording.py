"""Pieces of text that the design messages, the report and the settings sheet share."""

from loopwright.config import format_duration


def scan_text(period: float | None) -> str:
    return f"at a period of {format_duration(period)}" if period else "in continuous time"
