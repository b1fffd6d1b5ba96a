"""Confidence intervals for one output's parameters.

The covariance is the sandwich (JᵀWJ)⁻¹ JᵀWΦWJ (JᵀWJ)⁻¹, with Φ the noise's spectrum and W the fit's weights
(Ljung, System Identification, 1999, chapter 9). J also holds what the selection left out: the gains that were
set to zero, and the initial state. They were not shown to be absent, so they widen every interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from loopwright.config import Transfer
from loopwright.design.identification.element_forms import ElementForm
from loopwright.design.identification.fitting import (
    Fit,
    bounds,
    coordinates,
    orthonormal,
    project_out,
    shape_at,
)
from loopwright.design.identification.noise import spectrum_of
from loopwright.design.identification.results import Element, Estimate
from loopwright.design.identification.segments import RecordSegment, resolution, white_noise
from loopwright.design.identification.selection import strongest
from loopwright.design.records.record import Floats

_MIN_GAIN_ERROR = 1e-3  # relative; no gain is more accurate than this, as the simulation is on a grid


@dataclass(frozen=True, eq=False)
class ParameterCovariance:
    """One output's parameters and their covariance: for each source, numerator and then coordinates."""

    fit: Fit
    shapes: dict[int, ElementForm]  # with an assumed shape for each element that is zero
    places: dict[int, slice]
    centre: Floats
    covariance: Floats  # scaled so that 1.96 deviations hold 95 %
    spectrum: Floats  # of the noise

    @cached_property
    def _root(self) -> Floats:
        deviations = np.sqrt(np.diag(self.covariance)) + 1e-150
        powers, directions = np.linalg.eigh(self.covariance / deviations / deviations[:, None])
        return np.asarray(deviations[:, None] * directions * np.sqrt(np.maximum(powers, 0)))

    def draw(self, random: np.random.Generator) -> dict[int, Transfer]:
        """Draw a random row of elements from the parameters' distribution."""
        point = self.centre + self._root @ random.standard_normal(len(self.centre))
        row = {}
        for source, shape in self.shapes.items():
            numerator, place = np.split(point[self.places[source]], [shape.terms])
            if source in self.fit.model.shapes:
                shape = shape_at(self.fit.data, shape, np.clip(place, *bounds(self.fit.data, shape)))
            row[source] = shape.transfer(numerator.tolist())
        return row

    def element(self, source: int) -> Element:
        if source not in self.shapes:  # it never moved
            return Element("unknown", Transfer(), Estimate(0.0, -np.inf, np.inf))
        shape, place, data = self.shapes[source], self.places[source], self.fit.data
        centre, half = self.centre[place], 1.96 * np.sqrt(np.diag(self.covariance)[place])
        reach = max(half[0], _MIN_GAIN_ERROR * abs(centre[0]))
        gain = _symmetric(centre[0], reach)
        if source not in self.fit.model.shapes:
            return Element("zero", Transfer(), gain)
        low, high = (
            shape_at(data, shape, np.clip((centre + sign * half)[shape.terms :], bounds(data, shape)[0], 50))
            for sign in (-1, 1)
        )
        # A dead time's error is symmetric, and includes a little for what happens between two samples.
        late = float(np.exp(centre[shape.terms]) * half[shape.terms]) + data.interval / 10
        hidden = self._hidden_lag(source)
        damping = (0.5 / each.ratio**0.5 for each in (shape, high, low))
        longest = max(high.lag, shape.lag + hidden) if high.lag < 1000 * data.duration else np.inf
        form = self.fit.model.shapes[source].form
        shortest_delay = max(shape.delay - float(np.hypot(late, hidden)), 0.0)
        return Element(
            form,
            shape.transfer(centre.tolist()),
            gain,
            delay=Estimate(shape.delay, shortest_delay, shape.delay + late),
            lag=Estimate(shape.lag, min(low.lag, shape.lag), longest) if shape.lag else None,
            damping=Estimate(*damping) if shape.ratio else None,
            lead=self._lead(source) if form == "lead" else None,
        )

    @cached_property
    def _tangent(self) -> Floats:
        return orthonormal(self.fit.data.weighted(self.fit.jacobian()))

    def _hidden_lag(self, source: int) -> float:
        """Return how much of a first-order element's dead time could be a second lag hidden by the noise.

        To first order the two have the same effect, so the covariance does not include this.
        """
        fit, shape, data = self.fit, self.shapes[source], self.fit.data
        if shape.form != "first order" or not shape.delay:
            return 0.0
        squares = 1.0 if data.weights is None else data.weights**2
        residual, allowed = project_out(data.weighted(fit.residual), self._tangent), 0.0
        for lag in min(shape.delay, shape.lag) * np.linspace(0.1, 1, 10):
            total = shape.lag + lag
            alternative = ElementForm("second order", shape.delay - lag, total, shape.lag * lag / total**2)
            response = fit.coefficients[source][0] * data.forced(source, alternative, fit.model.start)[0]
            change = project_out(data.weighted(response - fit.effect(source)), self._tangent)
            energy = (dct(change, norm="ortho") if data.weights is None else change) ** 2
            power = energy @ (squares * self.spectrum) / (energy.sum() or 1.0)
            if change @ change - 2 * change @ residual > 1.96**2 * power:
                break
            allowed = float(lag)
        return allowed

    def _lead(self, source: int) -> Estimate:
        """bT/K, by the delta method."""
        place = self.places[source]
        gain, term = self.centre[place][:2]
        lead = term * self.shapes[source].lag / gain
        slopes = lead * np.array([-1 / gain, 1 / term, 0, 1, 0])
        half = 1.96 * np.sqrt(slopes @ self.covariance[place, place] @ slopes)
        return _symmetric(lead, half)


def rounding(segments: Sequence[RecordSegment], output: str) -> float:
    """The step to which an output is rounded, unless its noise is large enough to average that out."""
    values = max((segment.outputs[output].values for segment in segments), key=len)
    step = resolution(values)
    return step if white_noise(values) < step / 4 else 0.0


def parameter_covariance(fit: Fit, sources: list[int], rounded_to: float) -> ParameterCovariance:
    data, model = fit.data, fit.model
    shapes, places, centre, columns = {}, {}, list[float](), []
    for source in sources:
        shape = model.shapes.get(source) or _assumed_shape(fit)
        shapes[source] = replace(shape, form="lead") if shape.form == "transient" else shape
        columns.append(data.forced(source, shapes[source], model.start))
        values = [0.0]
        if source in model.shapes:
            columns.append(fit.slopes(source))
            numerator = [0.0] * (shape.form == "transient") + [*fit.coefficients[source][: shape.terms]]
            values = [*numerator, *coordinates(data, shape)]
        places[source] = slice(len(centre), len(centre) + len(values))
        centre += values
    levels = data.levels(replace(model, start="moving"))
    nuisance = np.vstack([levels, *map(data.unforced, model.shapes.values())])
    covariance, spectrum = _covariance(fit, np.vstack(columns), nuisance)
    for source, place in places.items():
        # Two levels, each wrong by up to half a step however long they are held.
        reach = np.ptp(data.forced(source, shapes[source], model.start)[0])
        covariance[place.start, place.start] += (rounded_to / (reach or 1.0)) ** 2 / 6
    return ParameterCovariance(fit, shapes, places, np.array(centre), covariance, spectrum)


def _symmetric(value: float, half_width: float) -> Estimate:
    return Estimate(float(value), float(value - half_width), float(value + half_width))


def _assumed_shape(fit: Fit) -> ElementForm:
    """Return the shape assumed for an undetected effect: twice as slow as the output's strongest."""
    if not fit.model.shapes:
        return ElementForm("first order", 0.0, fit.data.duration / 10)
    shape = strongest(fit)
    return shape if shape.integrates else ElementForm("first order", shape.delay, 2 * shape.lag + shape.delay)


def _covariance(fit: Fit, columns: Floats, nuisance: Floats) -> tuple[Floats, Floats]:
    """Return the covariance of the coefficients of `columns`, and the noise spectrum."""
    spectrum = spectrum_of(fit, np.vstack([columns, nuisance]))
    weights = np.ones(len(spectrum)) if fit.data.weights is None else fit.data.weights
    whole, rest, residual = (weights * dct(each, norm="ortho") for each in (columns, nuisance, fit.residual))
    norms = np.linalg.norm(whole, axis=1)[:, None] + 1e-150
    left, sizes, right = np.linalg.svd(project_out(whole, orthonormal(rest)) / norms, full_matrices=False)
    # A direction that the data cannot see gets a vast variance, where a pseudo-inverse would give it none.
    influence = (left / np.maximum(sizes, 1e-9)) @ right / np.maximum(norms, 1e-12 * norms.max())
    noisy = influence * weights * np.sqrt(spectrum)
    shares = (noisy / (np.linalg.norm(noisy, axis=1)[:, None] + 1e-150)) ** 2
    # A variance that rests on a few cosine terms is itself uncertain (Satterthwaite, 1946).
    most = max(4, len(spectrum) - len(whole) - len(rest))
    freedom = np.clip(1 / ((shares**2).sum(axis=1) + 1e-12), 4, most)
    noisy *= (stdtrit(freedom, 0.975) / 1.96)[:, None]
    shift = influence @ residual  # where the estimates would go with nothing left out
    return np.asarray(noisy @ noisy.T + np.outer(shift, shift) / 2), spectrum
