"""Build a `Plant` from the fitted elements, with its operating point, scales and uncertainties."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.config import Plant, Site
from loopwright.config.durations import SECONDS_IN
from loopwright.design.identification.fitting import Fit
from loopwright.design.identification.regression import Regression
from loopwright.design.identification.results import Element
from loopwright.design.identification.segments import RecordSegment, spikes, white_noise
from loopwright.design.records.record import Floats, Series

Elements = Mapping[str, Mapping[str, Element]]


def signal_tables(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str], site: Site | None
) -> dict[str, dict[str, Any]]:
    """Return each signal's keys in the plant file. Its scale is how far it moved in the test.

    That choice of scale balances the rows and columns of the gain matrix.
    """
    first, point = segments[0], _operating_point(segments[0], fits)
    tables = {}
    for n, name in enumerate(sources):
        span = max(np.ptp(segment.sources[n].values) for segment in segments)
        tables[name] = _signal(name, first.sources[n], point[n], span, site)
    for name, fit in fits.items():
        span = max(np.ptp(segment.values) for segment in fit.data.segments)
        values = first.outputs[name].values
        tables[name] = _signal(name, first.outputs[name], _steady_output(fit, point), span, site)
        tables[name]["noise"] = _rounded(min(white_noise(values[~spikes(values)]), float(np.std(values))), 2)
    return tables


def build_plant(
    name: str,
    signals: Mapping[str, Mapping[str, Any]],
    elements: Elements,
    inputs: Sequence[str],
    disturbances: Sequence[str],
    time_unit: str,
) -> Plant:
    seconds = SECONDS_IN[time_unit]
    present = {y: {name: each for name, each in row.items() if each.transfer} for y, row in elements.items()}
    groups = {"inputs": inputs, "outputs": list(elements), "disturbances": disturbances}
    document = {
        "format": 1,
        "name": name,
        "time_unit": time_unit,
        **{group: {each: signals[each] for each in names} for group, names in groups.items()},
        "model": {
            output: {source: each.transfer.rescaled(1 / seconds) for source, each in row.items()}
            for output, row in present.items()
        },
        "uncertainty": {
            output: {source: _uncertainty(each, seconds) for source, each in row.items()}
            for output, row in present.items()
            if row
        },
    }
    return Plant.parse(document, "the fitted plant")


def best_time_unit(elements: Elements) -> str:
    """The time unit in which the typical lag reads best."""
    lags = [each.lag.value for row in elements.values() for each in row.values() if each.lag]
    return "min" if lags and np.median(lags) >= 1000 else "s"


def _uncertainty(element: Element, seconds: float) -> dict[str, float]:
    """Return the intervals' half-widths. The lag's is a fraction, kept below 1 so that a lag remains."""
    gain, lag, delay = element.gain, element.lag, element.delay
    return {
        "gain": _rounded(gain.half_width / abs(gain.value), 2) if gain.value else 0.0,
        "lag": _rounded(min(lag.half_width / lag.value, 0.95), 2) if lag else 0.0,
        "delay": _rounded((delay.high - delay.value) / seconds, 2) if delay else 0.0,
    }


def _operating_point(segment: RecordSegment, fits: Mapping[str, Fit]) -> Floats:
    """Return the sources' first values if the test began at steady state, or else their means.

    The means are adjusted so that no integrating output ramps.
    """
    first = segment.held(np.zeros(1))[:, 0]
    if all(fit.model.start == "at rest" for fit in fits.values()):
        return first
    point: Floats = first + segment.moves(segment.duration / 1000).mean(axis=1)
    levels = [fit for fit in fits.values() if any(shape.integrates for shape in fit.model.shapes.values())]
    if not levels:
        return point
    spans = np.array([np.ptp(series.values) for series in segment.sources])
    slopes = np.array([_gains(fit, len(point), integrating=True) for fit in levels])
    rates = [
        row @ (point - _origin(fit)) + _first_levels(fit)[1:].sum()
        for row, fit in zip(slopes, levels, strict=True)
    ]
    return np.asarray(point - spans * np.linalg.lstsq(slopes * spans, rates)[0])


def _steady_output(fit: Fit, point: Floats) -> float:
    if any(shape.integrates for shape in fit.model.shapes.values()):
        return float(np.median(fit.data.segments[0].values[:5]))
    return float(_first_levels(fit)[0] + _gains(fit, len(point), integrating=False) @ (point - _origin(fit)))


def _origin(fit: Fit) -> Floats:
    """The sources' values from which the fit counts their moves."""
    first = fit.data.segments[0].first
    return np.zeros_like(first) if fit.model.start == "switched on" else first


def _first_levels(fit: Fit) -> Floats:
    """The first segment's offset, and its slope if it has one."""
    count = len(Regression(fit.data.segments[:1]).levels(fit.model))
    return fit.solution[-count * len(fit.data.segments) :][:count]


def _gains(fit: Fit, sources: int, *, integrating: bool) -> Floats:
    gains = np.zeros(sources)
    for source, shape in fit.model.shapes.items():
        if shape.integrates == integrating and shape.form != "transient":
            gains[source] = fit.coefficients[source][0]
    return gains


def _signal(name: str, series: Series, nominal: float, span: float, site: Site | None) -> dict[str, Any]:
    tag = site.tags.get(name) if site else None
    table: dict[str, Any] = {"nominal": _rounded(nominal, 7)}
    if unit := (tag and tag.unit) or series.unit:
        table["unit"] = unit
    if tag and tag.range:
        table |= {"range": tag.range, "nominal": float(np.clip(table["nominal"], *tag.range))}
    if span:
        table["scale"] = _rounded(span, 2)
    return table


def _rounded(value: float, figures: int) -> float:
    return float(f"{value:.{figures}g}")
