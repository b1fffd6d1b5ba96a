"""How many integrators and unstable poles a transfer matrix has.

Elements may share a pole (a level integrates all its flows in one tank), so the count is the McMillan degree:
the rank of the Hankel matrix of the Laurent coefficients at the pole.
"""

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.matrices import rank
from loopwright.design.linear.response import TransferMatrix

_SAME_POLE = 1e-4  # rounding splits a triple root by about 1e-5
_TURNS = np.exp(2j * np.pi * np.arange(32) / 32)


def integrator_count(matrix: TransferMatrix) -> int:
    """The number of poles at the origin."""
    orders = np.maximum(matrix.integrators, 0)
    if orders.max() <= 1:
        return rank(matrix.gain * orders)
    return _degree(matrix, 0j, orders, 0.25 / matrix.time_constants.max(initial=1.0))


def unstable_pole_count(matrix: TransferMatrix) -> int:
    """The number of poles on or right of the imaginary axis, other than the origin."""
    left = -1 / matrix.lags[matrix.unstable_lags]
    count = 0
    while left.size:
        pole = left[0]
        left = left[np.abs(left / pole - 1) > _SAME_POLE]
        orders = (np.abs(matrix.lags * pole + 1) <= _SAME_POLE).sum(axis=0)
        distances = np.abs(matrix.poles - pole)
        room = distances[distances > _SAME_POLE * abs(pole)].min(initial=abs(pole))
        count += _degree(matrix, pole, orders, 0.25 / max(1 / room, matrix.delay.max()))
    return count


def _degree(matrix: TransferMatrix, pole: complex, orders: NDArray[np.int64], radius: float) -> int:
    """The Laurent coefficients come from Cauchy's integral round a circle that holds no other pole."""
    circle = matrix(pole + radius * _TURNS)
    most = int(orders.max())
    laurent = [np.tensordot(_TURNS**k, circle, 1) * (orders >= k) for k in range(1, 2 * most)]
    return rank(np.block([laurent[k : k + most] for k in range(most)]))
