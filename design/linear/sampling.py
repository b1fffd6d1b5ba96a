"""Zero-order-hold discretisation: the plant with its inputs held for a scan and its outputs sampled."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from loopwright.config import Refusal
from loopwright.design.linear.matrices import Complex, Indices, Real
from loopwright.design.linear.response import TransferMatrix


def whole_and_fraction(delay: Real, period: float) -> tuple[Real, Real]:
    """A delay as whole periods and a fraction of one."""
    periods = np.round(delay / period, 9)
    return np.floor(periods), periods - np.floor(periods)


@dataclass(frozen=True, eq=False)
class SampledMatrix:
    """The exact zero-order-hold equivalent of each element, with fractional dead time.

        x[k+1] = Φ x[k] + Γ₀ u[k−d] + Γ₁ u[k−d−1],    y[k] = c x[k] + D₀ u[k−d] + D₁ u[k−d−1]

    (Åström and Wittenmark, Computer-Controlled Systems.) Every array begins [output][input].
    """

    period: float
    delay: Real  # d periods, in seconds
    change: Complex  # Φ − I, lower triangular; kept in this form so that a fast scan loses no figures
    drive: Complex  # Γ₀ and Γ₁
    readout: Complex
    direct: Complex  # D₀ and D₁

    @classmethod
    def of(cls, matrix: TransferMatrix, period: float) -> Self:
        from scipy.linalg import expm  # a third of this package's import time

        system, output = _series_state_space(matrix, period)
        order = system.shape[-1] - 1
        whole, fraction = whole_and_fraction(matrix.delay, period)
        late, early = (np.zeros_like(system) for _ in range(2))
        present = matrix.gain != 0
        with np.errstate(over="ignore", invalid="ignore"):
            late[present] = expm((system * (period * (1 - fraction))[..., None, None])[present])
            early[present] = expm((system * (period * fraction)[..., None, None])[present])
            carry = late[..., 1:, 1:]
            change = carry @ early[..., 1:, 1:]
        if not np.isfinite(change).all():
            raise Refusal("the unstable plant runs away within one scan; use a much shorter period")
        states = np.arange(order)
        change[..., states, states] = np.expm1(system[..., states + 1, states + 1] * period)
        drive = np.concatenate([late[..., 1:, :1], carry @ early[..., 1:, :1]], axis=-1)
        direct = output[..., :1] * np.stack([fraction == 0, fraction > 0], axis=-1)
        return cls(period, whole * period, change, drive, output[..., 1:], direct)

    def part(self, rows: Indices, columns: Indices) -> Self:
        at = np.ix_(rows, columns)
        arrays = (self.change[at], self.drive[at], self.readout[at], self.direct[at])
        return type(self)(self.period, self.delay[at], *arrays)

    def undelayed(self, s: Complex) -> Complex:
        """The response at z = exp(s · period), without the whole periods of dead time."""
        z_minus_1 = np.expm1(s * self.period)[..., None, None]
        z_inverse = 1 / (1 + z_minus_1)
        response = self.direct[..., 0] + self.direct[..., 1] * z_inverse
        states: list[Complex] = []
        for k in range(self.readout.shape[-1]):
            forcing = self.drive[..., k, 0] + self.drive[..., k, 1] * z_inverse
            for earlier, state in enumerate(states):
                forcing += self.change[..., k, earlier] * state
            states.append(forcing / (z_minus_1 - self.change[..., k, k]))
            response += self.readout[..., k] * states[-1]
        return np.asarray(response)


def _series_state_space(matrix: TransferMatrix, period: float) -> tuple[Complex, Complex]:
    """Each element as first-order sections in series: d/dt and the output, over the vector (u, x)."""
    lag_count = np.count_nonzero(matrix.lags, axis=0)
    lead_count = np.count_nonzero(matrix.leads, axis=0)
    orders = lag_count + np.maximum(matrix.integrators, 0)
    order = int(orders.max())
    system = np.zeros((*matrix.gain.shape, order + 1, order + 1), complex)
    output = np.zeros((*matrix.gain.shape, order + 1), complex)
    output[..., 0] = 1
    for k in range(order):
        # The section is (a·s + b)/(lag·s + leak). A bare s is written period·s, to keep states of one size.
        lag, lead = (times[k] if k < len(times) else 0 for times in (matrix.lags, matrix.leads))
        differentiates = (k >= lead_count) & (k < lead_count - matrix.integrators)
        integrates = (k >= lag_count) & (k < orders)
        rate = output.copy()
        rate[..., k + 1] = np.where(integrates, 0, -1)
        rate /= np.where(k < lag_count, lag, period)[..., None]
        system[..., k + 1, :] = rate
        after = rate * np.where(differentiates, period, lead)[..., None]
        after[..., k + 1] += ~differentiates
        output = np.where((k < orders)[..., None], after, output)
    return system, output * (matrix.gain * float(period) ** matrix.integrators)[..., None]
