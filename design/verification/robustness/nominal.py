"""The loops that every measure of robustness starts from.

A limit to three figures, rounded so that it never promises too much.
"""

import math


def rounded_down(limit: float) -> float:
    """For an upper limit. Zero and infinity stay.

    >>> f"{rounded_down(4.299):g}", f"{rounded_up(0.04881):g}"
    ('4.29', '0.0489')
    """
    return math.floor(limit / _step(limit) + 1e-9) * _step(limit) if 0 < limit < math.inf else limit


def rounded_up(limit: float) -> float:
    return math.ceil(limit / _step(limit) - 1e-9) * _step(limit) if 0 < limit < math.inf else limit


def _step(limit: float) -> float:
    return 10.0 ** (math.floor(math.log10(limit)) - 2)
