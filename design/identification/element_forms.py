"""The model structures that an element may have, and their time responses. Gains and leads enter linearly."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from loopwright.config import Transfer
from loopwright.design.records.record import Floats

Form = Literal["first order", "second order", "lead", "transient", "integrator", "lagged integrator"]

_FREE: dict[Form, tuple[str, ...]] = {
    "first order": ("delay", "lag"),  # K / (Ts + 1)
    "second order": ("delay", "lag", "ratio"),  # K / (qT²s² + Ts + 1)
    "lead": ("delay", "lag", "ratio"),  # (K + bTs) / (qT²s² + Ts + 1)
    "transient": ("delay", "lag", "ratio"),  # bTs / (qT²s² + Ts + 1)
    "integrator": ("delay",),  # K / s
    "lagged integrator": ("delay", "lag"),  # K / (s (Ts + 1))
}


@dataclass(frozen=True)
class ElementForm:
    """An element's shape: all but its numerator. `lag` is T, the sum of its lags, and `ratio` is q.

    It is underdamped if q is above ¼.
    """

    form: Form
    delay: float
    lag: float = 0.0
    ratio: float = 0.0

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that the nonlinear search varies."""
        return _FREE[self.form]

    @property
    def terms(self) -> int:
        """How many coefficients the numerator has."""
        return 2 if self.form == "lead" else 1

    @property
    def integrates(self) -> bool:
        return self.form in ("integrator", "lagged integrator")

    @property
    def settling(self) -> float:
        """The settling time in seconds: the dead time plus four time constants."""
        return self.delay + 4 * self.lag * max(1.0, 2 * self.ratio)

    def transfer(self, coefficients: Sequence[float]) -> Transfer:
        first, last = coefficients[0], coefficients[self.terms - 1]
        if self.integrates:
            return Transfer((first,), (self.lag, 1.0, 0.0), self.delay)
        numerators = {"lead": (last * self.lag, first), "transient": (last * self.lag, 0.0)}
        den = (self.ratio * self.lag**2, self.lag, 1.0)
        return Transfer(numerators.get(self.form, (first,)), den, self.delay)

    def forced(self, moves: Floats, step: float) -> list[Floats]:
        """Each term's undelayed response from rest, at the edges of cells over which `moves` are held."""
        held = np.concatenate([[0.0], moves])

        def lagged(lag: complex) -> NDArray[Any]:
            pole = np.exp(-step / lag)
            return np.asarray(lfilter([1 - pole], [1, -pole], held))

        if self.integrates:
            ramp = step * np.cumsum(held)
            return [ramp - self.lag * lagged(self.lag) if self.lag else ramp]
        states = self._states(lagged)
        return states[1:] if self.form == "transient" else states[: self.terms]

    def unforced(self, time: Floats) -> list[Floats]:
        """Return the free responses to an initial state: earlier moves arrive for a dead time, then decay."""
        since, arriving = np.maximum(time - self.delay, 0.0), np.maximum(self.delay - time, 0.0)
        if not self.lag:
            return [arriving]
        early = np.exp(-time / self.lag) * -np.expm1(-arriving / self.lag)
        return [early, *self._states(lambda lag: np.exp(-since / lag))]

    def _states(self, mode: Callable[[complex], NDArray[Any]]) -> list[Floats]:
        """Return the responses of 1/den and Ts/den, by partial fractions from those of single lags."""
        if not self.ratio:
            return [mode(self.lag)]
        square = 1 - 4 * self.ratio
        root = cmath.sqrt(square) if square < -1e-8 else math.sqrt(max(square, 1e-8))
        slow = mode(self.lag * (1 + root) / 2)
        fast = slow.conj() if root.imag else mode(self.lag * (1 - root) / 2)
        return [(((1 + root) * slow - (1 - root) * fast) / (2 * root)).real, ((fast - slow) / root).real]
