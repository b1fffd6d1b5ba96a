"""Rounding of a limit to three figures, always to the safe side."""

import math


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
