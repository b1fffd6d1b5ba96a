"""Validate a fitted model: simulate it on recorded inputs, and score the fit in per cent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loopwright.design.identification.fitting import Fit, orthonormal, refit
from loopwright.design.identification.regression import Regression, SegmentSamples, Start
from loopwright.design.identification.segments import RecordSegment
from loopwright.design.records.record import Floats


def simulate(fit: Fit, segment: RecordSegment, output: str, start: Start) -> Floats:
    """The output at each of its samples. Only its level and its starting state are taken from the data."""
    data = Regression([SegmentSamples.of(segment, output, raw=True)])
    model = replace(fit.model, start=start, trend=False)
    response, free = np.zeros(len(data.values)), [data.levels(model)]
    for source, shape in model.shapes.items():
        response += fit.coefficients[source][: shape.terms] @ data.forced(source, shape, start)
        free += [data.unforced(shape)] * (start == "moving")
    basis = orthonormal(np.vstack(free))
    return np.asarray(response + (basis @ (data.values - response)) @ basis)


def held_out(fit: Fit, sources: int) -> float:
    """Return the fit in per cent on a quarter of each segment, after refitting the same forms to the rest.

    The quarter is spread out, since one input's moves may all lie at the end. Its error is compared with the
    variation of the whole record, so that a quiet period is not scored on its noise alone.
    """
    pieces = 4 * max(2, sources)
    hidden = [np.arange(len(each.time)) * pieces // len(each.time) % 4 == 3 for each in fit.data.segments]
    trained = refit(fit.data.subset([~mask for mask in hidden]), fit.model)
    errors = fit.data.values - trained.solution @ Fit(fit.data, trained.model).columns
    missed = errors[np.concatenate(hidden)]
    spread = np.std(fit.data.values) if np.ptp(fit.data.values) else 0.0
    return float(100 * (1 - np.sqrt(np.mean(missed**2)) / spread)) if spread else 0.0


def score(segments: Sequence[RecordSegment], output: str, simulations: Sequence[Floats]) -> float:
    """Return 100 (1 − ‖y − model‖ / ‖y − mean y‖), or 0 for an output that never changed.

    Each segment is taken about its own mean, since the model does not explain differences in level.
    """
    measured = [segment.outputs[output].values for segment in segments]
    y = np.concatenate([values - values.mean() for values in measured])
    model = np.concatenate([each - values.mean() for each, values in zip(simulations, measured, strict=True)])
    spread = np.linalg.norm(y - y.mean()) if np.ptp(y) else 0.0
    return float(100 * (1 - np.linalg.norm(y - model) / spread)) if spread else 0.0
