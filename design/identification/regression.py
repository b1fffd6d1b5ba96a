"""The linear regression for one output: its samples, and the regressor columns of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.linalg import block_diag

from loopwright.design.identification.element_forms import ElementForm
from loopwright.design.identification.segments import RecordSegment, spikes
from loopwright.design.records.record import Floats

# The initial state: steady at the first row's inputs, steady with every input at zero, or unknown and fitted.
Start = Literal["at rest", "switched on", "moving"]


@dataclass(frozen=True)
class Model:
    """One output's model structure: a shape for each source that has an effect, by the source's index."""

    shapes: dict[int, ElementForm]
    start: Start
    trend: bool = False  # the output also drifts at a steady rate

    def with_element(self, source: int, shape: ElementForm) -> Self:
        return replace(self, shapes=dict(sorted({**self.shapes, source: shape}.items())))

    def without(self, source: int) -> Self:
        return replace(self, shapes={n: shape for n, shape in self.shapes.items() if n != source})


@dataclass(frozen=True, eq=False)
class SegmentSamples:
    """A segment's samples of one output, and its sources on an even grid of `step` seconds."""

    time: Floats
    values: Floats
    step: float
    moves: Floats  # [source][cell], from `first`
    first: Floats

    @cached_property
    def edges(self) -> Floats:
        return self.step * np.arange(self.moves.shape[1] + 1.0)

    @classmethod
    def of(cls, segment: RecordSegment, output: str, block: int = 1, *, raw: bool = False) -> Self:
        """Without spikes, unless `raw`, and averaged over `block` sampling intervals."""
        time, values = segment.outputs[output].time, segment.outputs[output].values
        interval = max(float(np.median(np.diff(time))), segment.duration / (8 * len(time)))
        if not raw:
            kept = ~spikes(values)
            time, values = time[kept], values[kept]
        if block > 1:
            blocks = np.round(time / interval) // block
            _, bins, counts = np.unique(blocks, return_inverse=True, return_counts=True)
            time, values = np.bincount(bins, time) / counts, np.bincount(bins, values) / counts
        step = interval * block / int(np.clip(2400 // len(time), 1, 4))
        return cls(time, values, step, segment.moves(step), segment.held(np.zeros(1))[:, 0])


@dataclass(frozen=True, eq=False)
class Regression:
    """One output's data, and regressors for it. Arrays are [column][sample], with segments end to end."""

    segments: Sequence[SegmentSamples]
    weights: Floats | None = None  # on the terms of a cosine transform

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([segment.values for segment in self.segments])

    @cached_property
    def duration(self) -> float:
        return max(float(segment.time[-1]) for segment in self.segments)

    @cached_property
    def interval(self) -> float:
        return min(float(np.median(np.diff(segment.time))) for segment in self.segments)

    def weighted(self, columns: Floats) -> Floats:
        """Apply the frequency weights, if there are any."""
        return columns if self.weights is None else self.weights * dct(columns, norm="ortho")

    def subset(self, kept: Sequence[NDArray[np.bool_]]) -> "Regression":
        """Return the regression for only the marked samples of each segment."""
        fewer = [
            replace(segment, time=segment.time[mask], values=segment.values[mask])
            for segment, mask in zip(self.segments, kept, strict=True)
        ]
        if self.weights is None:
            return Regression(fewer)
        places = np.linspace(0, len(self.weights) - 1, sum(len(segment.time) for segment in fewer))
        return Regression(fewer, self.weights[places.astype(int)])

    def levels(self, model: Model) -> Floats:
        """Return the columns for each segment's offset, and its slope for a drift or an integrator."""
        ramps = model.start == "moving" and any(shape.integrates for shape in model.shapes.values())
        powers = np.arange(1 + (ramps or model.trend))[:, None]
        return _block_diagonal([segment.time**powers for segment in self.segments])

    def forced(self, source: int, shape: ElementForm, start: Start, delays: Sequence[float] = ()) -> Floats:
        """The response of each term of an element, at its own dead time or at each of `delays`."""
        parts = []
        for segment in self.segments:
            moves = segment.moves[source] + (segment.first[source] if start == "switched on" else 0.0)
            times = [segment.time - delay for delay in delays or (shape.delay,)]
            responses = shape.forced(moves, segment.step)
            parts.append([np.interp(time, segment.edges, each) for each in responses for time in times])
        return np.concatenate(parts, axis=1)

    def unforced(self, shape: ElementForm) -> Floats:
        """Return an element's free responses, with separate columns for each segment."""
        return _block_diagonal([np.array(shape.unforced(each.time)) for each in self.segments])

    def columns(self, source: int, shape: ElementForm, start: Start) -> Floats:
        """Return all of an element's columns, its forced terms first."""
        forced = self.forced(source, shape, start)
        return np.vstack([forced, self.unforced(shape)]) if start == "moving" else forced


def _block_diagonal(parts: Sequence[Floats]) -> Floats:
    """Join the segments' columns so that each is zero in the other segments."""
    return parts[0] if len(parts) == 1 else np.asarray(block_diag(*parts), float)
