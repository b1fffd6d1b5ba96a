"""Pieces of text that the design messages, the report and the settings sheet share."""

import math
from collections.abc import Mapping, Sequence

from loopwright.config import format_duration


def scan_text(period: float | None) -> str:
    return f"at a period of {format_duration(period)}" if period else "in continuous time"


def listed(words: Sequence[str], limit: int = 8) -> str:
    """Join words with commas, and only count those beyond `limit`."""
    more = len(words) - limit
    return ", ".join(words[:limit]) + (f" and {more} more" if more > 0 else "")


def pairs_text(pairs: Mapping[str, str], other: Mapping[str, str] | None = None) -> str:
    """The pairs, or those that `other` does not share."""
    return listed([f"{pv}={mv}" for pv, mv in pairs.items() if (other or {}).get(pv) != mv])


def rounded_down(limit: float) -> float:
    """Round an upper limit down to three figures, so that it stays safe. Zero and infinity are unchanged.

    >>> f"{rounded_down(4.299):g}", f"{rounded_up(0.04881):g}"
    ('4.29', '0.0489')
    """
    return math.floor(limit / _quantum(limit) + 1e-9) * _quantum(limit) if 0 < limit < math.inf else limit


def rounded_up(limit: float) -> float:
    """Round a lower limit up to three figures."""
    return math.ceil(limit / _quantum(limit) - 1e-9) * _quantum(limit) if 0 < limit < math.inf else limit


def _quantum(limit: float) -> float:
    """Return one unit in the third significant figure."""
    return 10.0 ** (math.floor(math.log10(limit)) - 2)
