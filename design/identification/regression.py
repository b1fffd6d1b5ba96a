"""One output's samples, and the columns whose sum a model lays over them."""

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

# Before the first row the process was at rest; or at rest with every input at zero; or anywhere.
Start = Literal["at rest", "switched on", "moving"]


@dataclass(frozen=True)
class Model:
    """A shape for each source that has an effect, by the source's number."""

    shapes: dict[int, ElementForm]
    start: Start
    trend: bool = False  # the output also drifts at a steady rate

    def with_element(self, source: int, shape: ElementForm) -> Self:
        return replace(self, shapes=dict(sorted({**self.shapes, source: shape}.items())))

    def without(self, source: int) -> Self:
        return replace(self, shapes={n: shape for n, shape in self.shapes.items() if n != source})


@dataclass(frozen=True, eq=False)
class SegmentSamples:
    """An experiment's samples of one output, and its sources on an even grid."""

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
            _, bins, counts = np.unique(
                np.round(time / interval) // block, return_inverse=True, return_counts=True
            )
            time, values = np.bincount(bins, time) / counts, np.bincount(bins, values) / counts
        step = interval * block / int(np.clip(2400 // len(time), 1, 4))
        return cls(time, values, step, segment.moves(step), segment.held(np.zeros(1))[:, 0])


@dataclass(frozen=True, eq=False)
class Regression:
    """Arrays are [column][sample], with the stretches end to end."""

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
        """Columns as the fit compares them."""
        return columns if self.weights is None else self.weights * dct(columns, norm="ortho")

    def subset(self, kept: Sequence[NDArray[np.bool_]]) -> "Regression":
        """Only some samples of each stretch."""
        fewer = [
            replace(segment, time=segment.time[mask], values=segment.values[mask])
            for segment, mask in zip(self.segments, kept, strict=True)
        ]
        if self.weights is None:
            return Regression(fewer)
        places = np.linspace(0, len(self.weights) - 1, sum(len(segment.time) for segment in fewer))
        return Regression(fewer, self.weights[places.astype(int)])

    def levels(self, model: Model) -> Floats:
        """An offset for each stretch, and a slope for a drift or an integrator out of balance."""
        ramps = model.start == "moving" and any(shape.integrates for shape in model.shapes.values())
        powers = np.arange(1 + (ramps or model.trend))[:, None]
        return _block_diagonal([segment.time**powers for segment in self.segments])

    def forced(self, source: int, shape: ElementForm, start: Start, delays: Sequence[float] = ()) -> Floats:
        """The response of each term of an element, at its own dead time or at each of `delays`."""
        parts = []
        for segment in self.segments:
            moves = segment.moves[source] + (segment.first[source] if start == "switched on" else 0.0)
            parts.append(
                [
                    np.interp(segment.time - delay, segment.edges, response)
                    for response in shape.forced(moves, segment.step)
                    for delay in delays or (shape.delay,)
                ]
            )
        return np.concatenate(parts, axis=1)

    def unforced(self, shape: ElementForm) -> Floats:
        """An element's decays, for each stretch apart."""
        return _block_diagonal([np.array(shape.unforced(each.time)) for each in self.segments])

    def columns(self, source: int, shape: ElementForm, start: Start) -> Floats:
        """All that an element brings, its forced terms first."""
        forced = self.forced(source, shape, start)
        return np.vstack([forced, self.unforced(shape)]) if start == "moving" else forced


def _block_diagonal(parts: Sequence[Floats]) -> Floats:
    """Each stretch's columns, zero in the other stretches."""
    return parts[0] if len(parts) == 1 else np.asarray(block_diag(*parts), float)
