"""The frequency response of the control law, continuous or as the runtime computes it at a period."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from loopwright.config import Term
from loopwright.design.linear.matrices import Complex, Indices, Real, zeros
from loopwright.design.linear.sampling import whole_and_fraction

_SETTINGS = ("kp", "ki", "kd", "tf", "b", "c", "lead", "lag", "delay")


@dataclass(frozen=True, eq=False)
class ControllerMatrix:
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

    @cached_property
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
        times = np.abs(np.concatenate([*ratios, *stated, self.filters], axis=None))
        return np.asarray(times[np.isfinite(times) & (times > 0)])

    @property
    def is_improper(self) -> bool:
        """Whether a derivative term is unfiltered, so that the gain grows without limit with frequency."""
        unfiltered = (self.settings["kd"] != 0) & (self.settings["tf"] == 0) & (self.filters == 0)
        unfiltered &= (self.settings["lag"] == 0) | (self.settings["lead"] != 0)
        return self.period is None and bool(unfiltered.any())

    def undelayed(self, s: Complex, *, from_setpoint: bool = False) -> Complex:
        """Return the response to minus the pvs, or to the set points, without the dead times."""
        (rows, columns), terms = self._nonzero_entries, self._terms
        rate = (s if self.period is None else -np.expm1(-s * self.period) / self.period).ravel()
        action = terms["ki"] * (1 / rate) + (terms["kp"] * terms["b"] if from_setpoint else terms["kp"])
        if "kd" in self._used:
            kd = terms["kd"] * terms["c"] if from_setpoint else terms["kd"]
            action += kd * rate / (terms["tf"] * rate + 1)
        if "filter" in self._used and not from_setpoint:
            action /= terms["filter"] * rate + 1
        if "fractional_delay" in self._used:
            action *= 1 - terms["fractional_delay"] * rate
        if "lead" in self._used or "lag" in self._used:
            action *= (terms["lead"] * rate + 1) / (terms["lag"] * rate + 1)
        response = zeros(s, self.settings["kp"].shape)
        response[..., rows, columns] = action.T.reshape(*s.shape, len(rows))
        return response

    @cached_property
    def _nonzero_entries(self) -> tuple[NDArray[np.intp], ...]:
        return np.nonzero(np.any([self.settings[name] for name in ("kp", "ki", "kd")], axis=0))

    @cached_property
    def _terms(self) -> dict[str, Real]:
        """Each setting as a column, with a row for each term that acts."""
        terms = {name: matrix[self._nonzero_entries] for name, matrix in self.settings.items()}
        terms["filter"] = self.filters[self._nonzero_entries[1]]
        if self.period is not None:
            terms["fractional_delay"] = whole_and_fraction(terms["delay"], self.period)[1] * self.period
            with np.errstate(divide="ignore", over="ignore"):
                terms["filter"] = self.period / np.expm1(self.period / terms["filter"])
        return {name: values[:, None] for name, values in terms.items()}

    @cached_property
    def _used(self) -> set[str]:
        return {name for name, values in self._terms.items() if np.count_nonzero(values)}
