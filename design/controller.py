"""The frequency response of the control law, continuous or as the runtime computes it at a period."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from loopwright.config import Term
from loopwright.design.matrices import Complex, Indices, Real
from loopwright.design.sampling import whole_and_fraction

_SETTINGS = ("kp", "ki", "kd", "tf", "b", "c", "lead", "lag", "delay")


@dataclass(frozen=True, eq=False)
class Controller:
    """A matrix of PID terms, [the mv's loop][the pv's loop], in seconds.

    At a period T, s becomes (1 − 1/z)/T (backward Euler), a delay interpolates between scans,
    and a pv filter is y += (1 − exp(−T/τ)) (x − y).
    """

    settings: Mapping[str, Real]  # a matrix for each field of `Term`
    filters: Real
    period: float | None

    @classmethod
    def of(
        cls, terms: Iterable[Term], pairing: Mapping[str, str], filters: Sequence[float], period: float | None
    ) -> Self:
        column = {pv: n for n, pv in enumerate(pairing)}
        row = {mv: n for n, mv in enumerate(pairing.values())}
        settings = {name: np.zeros((len(row), len(column))) for name in _SETTINGS}
        for term in terms:
            for name, matrix in settings.items():
                matrix[row[term.mv], column[term.pv]] = getattr(term, name)
        return cls(settings, np.array(filters, float), period)

    def part(self, loops: Indices) -> Self:
        at = np.ix_(loops, loops)
        settings = {name: matrix[at] for name, matrix in self.settings.items()}
        return type(self)(settings, self.filters[list(loops)], self.period)

    @property
    def delay(self) -> Real:
        """The dead time that `undelayed` leaves out: at a period, its whole scans."""
        if self.period is None:
            return self.settings["delay"]
        return whole_and_fraction(self.settings["delay"], self.period)[0] * self.period

    @property
    def time_constants(self) -> Real:
        kp, ki, kd = (self.settings[name] for name in ("kp", "ki", "kd"))
        with np.errstate(all="ignore"):
            ratios = [kp / ki, kd / kp, np.sqrt(np.abs(kd / ki))]
        stated = [self.settings[name] for name in ("tf", "lead", "lag", "delay")]
        times = np.abs(np.append([*ratios, *stated], self.filters))
        return np.asarray(times[np.isfinite(times) & (times > 0)])

    @property
    def is_improper(self) -> bool:
        """Whether a derivative has nothing to filter it, so that the gain rises without end."""
        bare = (self.settings["kd"] != 0) & (self.settings["tf"] == 0) & (self.filters == 0)
        bare &= (self.settings["lag"] == 0) | (self.settings["lead"] != 0)
        return self.period is None and bool(bare.any())

    def undelayed(self, s: Complex, *, from_setpoint: bool = False) -> Complex:
        """The response to minus the pvs, or else to the set points."""
        at = np.nonzero(
            self.settings["kp"].astype(bool) | (self.settings["ki"] != 0) | (self.settings["kd"] != 0)
        )
        kp, ki, kd, tf, b, c, lead, lag, delay = (self.settings[name][at] for name in _SETTINGS)
        rate: Complex = s[..., None]
        filter_lag = self.filters[at[1]]
        between: Complex | float = 1.0
        if self.period is not None:
            rate = -np.expm1(-rate * self.period) / self.period
            between = 1 - whole_and_fraction(delay, self.period)[1] * self.period * rate
            with np.errstate(divide="ignore", over="ignore"):
                filter_lag = self.period / np.expm1(self.period / filter_lag)
        derivative = kd * rate / (tf * rate + 1)
        if from_setpoint:
            action = kp * b + ki / rate + derivative * c
        else:
            action = (kp + ki / rate + derivative) / (filter_lag * rate + 1)
        response = np.zeros((*s.shape, *self.settings["kp"].shape), complex)
        response[..., at[0], at[1]] = action * between * (lead * rate + 1) / (lag * rate + 1)
        return response
