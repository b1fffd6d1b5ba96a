"""What a fit itself says against trusting it, each with the test that would settle it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from loopwright.config import format_duration
from loopwright.design.identification.excitation import MOVE_SEPARATELY, logged_slowly, moved_together, quoted
from loopwright.design.identification.fitting import Fit
from loopwright.design.identification.results import Element
from loopwright.design.identification.segments import RecordSegment
from loopwright.design.identification.selection import strongest
from loopwright.design.records import Record

_POOR_FIT = 50.0  # per cent
_VALIDATION_DROP = 15.0
_UPSET = 0.15  # of the output's answer to a lone move


def never_moved(names: Sequence[str]) -> Iterator[str]:
    for name in names:
        yield (
            f'"{name}" never moved, so its effects are unknown; the plant has them as zero. '
            "Record a test that moves it, and give both files"
        )


def closed_loops(names: Sequence[str]) -> Iterator[str]:
    if names:
        yield (
            f"{quoted(names)} followed the outputs, so the loops seem to have been closed. A fit then mixes "
            "the process with its controller, and the intervals do not hold. Test with the loops in manual"
        )


def correlated_inputs(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str], moved: list[int]
) -> Iterator[str]:
    shapes = [strongest(fit) for fit in fits.values() if fit.model.shapes]
    lag = min(float(np.median([shape.lag for shape in shapes])), max(each.duration for each in segments) / 20)
    if alike := [sources[n] for n in moved_together(segments, moved, lag)]:
        yield (
            f"{quoted(alike)} mostly moved together with others, so one's effect may be taken for another's, "
            f"by more than the intervals say. {MOVE_SEPARATELY}"
        )


def single_moves(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], inputs: Sequence[str]
) -> Iterator[str]:
    """Only a repeat tells the effect of a move from an upset that came at about the same time."""
    once = [n for n in range(len(inputs)) if sum(len(each.sources[n].time) - 1 for each in segments) == 1]
    for output, fit in fits.items():
        upset = np.ptp(uniform_filter1d(fit.residual, len(fit.residual) // 50 + 1))
        if (
            once
            and fit.model.shapes
            and upset > _UPSET * max(np.ptp(fit.effect(n)) for n in fit.model.shapes)
        ):
            yield (
                f'{quoted([inputs[n] for n in once])} moved only once, and something else moved "{output}" '
                "too, which may have been taken for the effect. Record the step back as well"
            )
            return


def transient_only(fits: Mapping[str, Fit]) -> Iterator[str]:
    for output, fit in fits.items():
        if fit.model.shapes and strongest(fit).form == "transient":
            yield (
                f'"{output}" comes back by itself after a move. If a controller or an operator was holding '
                "it, the fit shows them and not the process: test with the loops in manual"
            )


def steady_drifts(fits: Mapping[str, Fit]) -> Iterator[str]:
    for output, fit in fits.items():
        if fit.model.trend:
            yield (
                f'"{output}" drifted steadily. The gains allow for that, and its fit counts it as error. '
                "If the drift could be a very slow answer to the moves, test for longer"
            )


def poor_logging(
    records: Sequence[Record], segments: Sequence[RecordSegment], inputs: Sequence[str]
) -> Iterator[str]:
    for name in inputs:
        if interval := max(logged_slowly(record, name) for record in records):
            yield (
                f'"{name}" was logged only every {_duration(interval)}, so its moves are seen late and its '
                "dead times may be too short by as much. Log it as often as the outputs"
            )
    for name in segments[0].outputs:
        if frozen := sum(len(segment.outputs[name].lost) for segment in segments):
            yield (
                f'"{name}" was frozen or at the end of its range for {frozen:,} samples, which were left out; '
                "check the instrument"
            )


def too_short(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str]
) -> Iterator[str]:
    """One warning, for the element that was furthest from settling."""
    observed_time = [max(segment.observed_time(n) for segment in segments) for n in range(len(sources))]
    paths = [
        (shape.settling / observed_time[n], shape.settling, n, output)
        for output, fit in fits.items()
        for n, shape in fit.model.shapes.items()
        if not shape.integrates
    ]
    if paths and max(paths)[0] > 1:
        _, settling, n, output = max(paths)
        yield (
            f'the test was too short: "{output}" needs about {_duration(settling)} to settle after a move of '
            f'"{sources[n]}", and was watched for {_duration(observed_time[n])}, so that gain is an extrapolation, '
            "and the intervals may not hold. "
            f"Start at rest, and hold each move that long: `steptest --settle {_duration(settling)}`"
        )


def unconfirmed_integrators(fits: Mapping[str, Fit], declared: Sequence[str]) -> Iterator[str]:
    for output, fit in fits.items():
        if output not in declared and any(shape.integrates for shape in fit.model.shapes.values()):
            yield (
                f'"{output}" ramps with no sign of settling, and is taken to integrate. If it does, as a '
                "level does, say so with --integrating. If not, the test was too short: hold each move "
                "until it settles"
            )


def poor_fits(
    fits: Mapping[str, Fit], scores: Mapping[str, float], validation: Mapping[str, float]
) -> Iterator[str]:
    for output, percent in scores.items():
        if percent < _POOR_FIT and not _only_drifts(fits[output]):
            yield (
                f'little of "{output}" is explained (fit {percent:.0f} %). See --report. Move '
                "the inputs further, name what else moved with --disturbances, or choose a calmer window"
            )
        elif validation[output] < percent - _VALIDATION_DROP:
            yield (
                f'"{output}" fits {percent:.0f} % of its own data but {validation[output]:.0f} % '
                "of other data. Repeat the test, with moves both ways, and give both files"
            )


def _only_drifts(fit: Fit) -> bool:
    """Whether the model explains an output well, once a steady drift is taken out."""
    effects = sum(map(fit.effect, fit.model.shapes), np.zeros(1))
    return fit.model.trend and bool(np.std(fit.residual) < 0.25 * np.std(effects))


def imprecise_elements(
    elements: Mapping[str, Mapping[str, Element]], fits: Mapping[str, Fit]
) -> Iterator[str]:
    """Worth a warning, though the intervals already carry them into the pairing."""
    for output, row in elements.items():
        unsigned = [name for name, each in row.items() if 0 < abs(each.gain.value) < each.gain.half_width]
        if unsigned:
            yield f'the gain from {quoted(unsigned)} to "{output}" may have either sign; hold larger moves'
        interval = fits[output].data.interval
        if fast := [name for name, each in row.items() if each.lag and each.lag.value < interval / 2]:
            yield (
                f'"{output}" answers {quoted(fast)} within the {_duration(interval)} between samples, so '
                "that lag is not resolved; record faster, or choose a shorter window of a long record"
            )


def _duration(seconds: float) -> str:
    unit = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return format_duration(unit * float(np.format_float_positional(seconds / unit, 2, fractional=False)))
