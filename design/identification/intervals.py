"""How far one output's parameters may be from the truth.

The covariance is the sandwich (JᵀWJ)⁻¹ JᵀWΦWJ (JᵀWJ)⁻¹, with Φ the noise's spectrum and W the fit's weights
(Ljung, System Identification, 1999, chapter 9). J also holds what the selection left out: the gains that were
set to zero, and a start away from rest. They were not shown to be absent, so they widen every interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from loopwright.config import Transfer
from loopwright.design.identification.fitting import Fit, beyond, coordinates, limits, orthonormal, placed
from loopwright.design.identification.results import Element, Estimate
from loopwright.design.identification.selection import share, spectrum_of
from loopwright.design.identification.shapes import Shape
from loopwright.design.records.record import Floats

_NUMERICAL = 1e-3  # no gain is claimed closer than this, as the simulation is on a grid


@dataclass(frozen=True, eq=False)
class Spread:
    """An output's parameters: for each source, its numerator's coefficients and then its coordinates."""

    fit: Fit
    shapes: dict[int, Shape]  # with a stand-in for each element that is zero
    places: dict[int, slice]
    centre: Floats
    covariance: Floats  # scaled so that 1.96 deviations hold 95 %

    @cached_property
    def _root(self) -> Floats:
        deviations = np.sqrt(np.diag(self.covariance)) + 1e-150
        powers, directions = np.linalg.eigh(self.covariance / deviations / deviations[:, None])
        return np.asarray(deviations[:, None] * directions * np.sqrt(np.maximum(powers, 0)))

    def draw(self, random: np.random.Generator) -> dict[int, Transfer]:
        """A row of elements that the data allow."""
        point = self.centre + self._root @ random.standard_normal(len(self.centre))
        row = {}
        for source, shape in self.shapes.items():
            numerator, place = np.split(point[self.places[source]], [shape.terms])
            if source in self.fit.model.shapes:
                shape = placed(self.fit.data, shape, np.clip(place, *limits(self.fit.data, shape)))
            row[source] = shape.transfer(numerator.tolist())
        return row

    def element(self, source: int) -> Element:
        shape, place, data = self.shapes[source], self.places[source], self.fit.data
        centre, half = self.centre[place], 1.96 * np.sqrt(np.diag(self.covariance)[place])
        reach = max(half[0], _NUMERICAL * abs(centre[0]))
        gain = _around(centre[0], reach)
        if source not in self.fit.model.shapes:
            return Element("zero", Transfer(), gain)
        low, high = (
            placed(data, shape, np.clip((centre + sign * half)[shape.terms :], limits(data, shape)[0], 50))
            for sign in (-1, 1)
        )
        # A dead time's error is even about it, and what happens between two samples is not seen.
        late = float(np.exp(centre[shape.terms]) * half[shape.terms]) + data.interval / 10
        damping = (0.5 / each.ratio**0.5 for each in (shape, high, low))
        longest = high.lag if high.lag < 1000 * data.duration else np.inf
        form = self.fit.model.shapes[source].form
        return Element(
            form,
            shape.transfer(centre.tolist()),
            gain,
            delay=Estimate(shape.delay, max(shape.delay - late, 0.0), shape.delay + late),
            lag=Estimate(shape.lag, min(low.lag, shape.lag), longest) if shape.lag else None,
            damping=Estimate(*damping) if shape.ratio else None,
            lead=self._lead(source) if form == "lead" else None,
        )

    def _lead(self, source: int) -> Estimate:
        """bT/K, by the delta method."""
        place = self.places[source]
        gain, term = self.centre[place][:2]
        lead = term * self.shapes[source].lag / gain
        slopes = lead * np.array([-1 / gain, 1 / term, 0, 1, 0])
        half = 1.96 * np.sqrt(slopes @ self.covariance[place, place] @ slopes)
        return _around(lead, half)


def spread_of(fit: Fit, sources: list[int]) -> Spread:
    data, model = fit.data, fit.model
    shapes, places, centre, columns = {}, {}, list[float](), []
    for source in sources:
        shape = model.shapes.get(source) or _stand_in(fit)
        shapes[source] = replace(shape, form="lead") if shape.form == "transient" else shape
        columns.append(data.forced(source, shapes[source], model.start))
        values = [0.0]
        if source in model.shapes:
            columns.append(fit.slopes(source))
            numerator = [0.0] * (shape.form == "transient") + [*fit.coefficients[source][: shape.terms]]
            values = [*numerator, *coordinates(data, shape)]
        places[source] = slice(len(centre), len(centre) + len(values))
        centre += values
    nuisance = np.vstack(
        [data.levels(replace(model, start="moving")), *map(data.unforced, model.shapes.values())]
    )
    return Spread(fit, shapes, places, np.array(centre), _covariance(fit, np.vstack(columns), nuisance))


def _around(value: float, half_width: float) -> Estimate:
    return Estimate(float(value), float(value - half_width), float(value + half_width))


def _stand_in(fit: Fit) -> Shape:
    """What an unseen effect is taken to look like: twice as slow as the output's strongest."""
    if not fit.model.shapes:
        return Shape("first order", 0.0, fit.data.duration / 10)
    strongest = fit.model.shapes[max(fit.model.shapes, key=lambda n: share(fit, n))]
    if strongest.integrates:
        return strongest
    return Shape("first order", strongest.delay, 2 * strongest.lag + strongest.delay)


def _covariance(fit: Fit, columns: Floats, nuisance: Floats) -> Floats:
    spectrum = spectrum_of(fit, np.vstack([columns, nuisance]))
    weights = np.ones(len(spectrum)) if fit.data.weights is None else fit.data.weights
    whole, rest, residual = (weights * dct(each, norm="ortho") for each in (columns, nuisance, fit.residual))
    norms = np.linalg.norm(whole, axis=1)[:, None] + 1e-150
    left, sizes, right = np.linalg.svd(beyond(whole, orthonormal(rest)) / norms, full_matrices=False)
    # A direction that the data cannot see gets a vast variance, where a pseudo-inverse would give it none.
    influence = (left / np.maximum(sizes, 1e-9)) @ right / np.maximum(norms, 1e-12 * norms.max())
    noisy = influence * weights * np.sqrt(spectrum)
    shares = (noisy / (np.linalg.norm(noisy, axis=1)[:, None] + 1e-150)) ** 2
    # A variance that rests on a few cosine terms is itself uncertain (Satterthwaite, 1946).
    freedom = np.clip(
        1 / ((shares**2).sum(axis=1) + 1e-12), 4, max(4, len(spectrum) - len(whole) - len(rest))
    )
    noisy *= (stdtrit(freedom, 0.975) / 1.96)[:, None]
    shift = influence @ residual  # where the estimates would go with nothing left out
    return np.asarray(noisy @ noisy.T + np.outer(shift, shift) / 2)
