"""Parsing and formatting durations. Files and screens show them with a unit; the code uses seconds."""

import math
import re
from typing import Literal

from loopwright.config.errors import InputError

TimeUnit = Literal["s", "min", "h"]

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

_DURATION = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(ms|s|min|h)\s*", re.IGNORECASE)


def parse_duration(text: object) -> float:
    """Convert a duration such as ``"50ms"`` or ``"1.5min"`` to seconds.

    Parameters
    ----------
    text
        A number that is not negative, followed by ``ms``, ``s``, ``min`` or ``h``.

    Returns
    -------
    float
        The duration in seconds.

    Raises
    ------
    InputError
        For anything else. A bare number is refused, because its unit would be a guess.

    Examples
    --------
    >>> parse_duration("1.5min")
    90.0
    """
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    seconds = float(match[1]) * SECONDS_IN[match[2].lower()] if match else math.nan
    if not math.isfinite(seconds):
        raise InputError('must be a duration with its unit (ms, s, min or h), such as "50ms" or "2s"')
    return seconds


def format_duration(seconds: float) -> str:
    """Format a duration for display, in the unit that reads best.

    Parameters
    ----------
    seconds
        The duration in seconds.

    Returns
    -------
    str
        The duration to four significant figures, with its unit.

    Examples
    --------
    >>> format_duration(0.05), format_duration(300)
    ('50ms', '5min')
    """
    unit = "h" if seconds >= 7200 else "min" if seconds >= 120 else "ms" if 0 < seconds < 1 else "s"
    return f"{seconds / SECONDS_IN[unit]:.4g}{unit}"
