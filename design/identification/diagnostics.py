"""Warnings about a test or a fit. Each says what is wrong, and which further test would resolve it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from loopwright.config import format_duration
from loopwright.design.identification import excitation
from loopwright.design.identification.excitation import MOVE_SEPARATELY, quoted
from loopwright.design.identification.fitting import Fit
from loopwright.design.identification.plant_file import Elements
from loopwright.design.identification.segments import RecordSegment
from loopwright.design.identification.selection import strongest
from loopwright.design.records import Record

_POOR_FIT = 50.0  # per cent
_VALIDATION_DROP = 15.0  # percentage points
_UPSET = 0.15  # the largest slow residual, as a share of the response to a single move


def never_moved(names: Sequence[str]) -> Iterator[str]:
    for name in names:
        yield (
            f'"{name}" never moved, so its effects are unknown; the model sets them to zero. '
            "Record a test that moves it, and identify from both files together"
        )


def closed_loops(segments: Sequence[RecordSegment], inputs: Sequence[str]) -> Iterator[str]:
    if names := excitation.closed_loop_inputs(segments, inputs):
        yield (
            f"{quoted(names)} followed the outputs, so the loops were probably closed. The model then mixes "
            "process and controller, and its confidence intervals are invalid. Test with the loops in manual"
        )


def correlated_inputs(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str], moved: list[int]
) -> Iterator[str]:
    shapes = [strongest(fit) for fit in fits.values() if fit.model.shapes]
    lag = min(float(np.median([shape.lag for shape in shapes])), max(each.duration for each in segments) / 20)
    if alike := [sources[n] for n in excitation.moved_together(segments, moved, lag)]:
        yield (
            f"{quoted(alike)} mostly moved together with other inputs, so their effects may be mixed up, "
            f"by more than the confidence intervals show. {MOVE_SEPARATELY}"
        )


def single_moves(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], inputs: Sequence[str]
) -> Iterator[str]:
    """Warn of an input that moved once: only a repeat separates its effect from a simultaneous upset."""
    once = [n for n in range(len(inputs)) if sum(len(each.sources[n].time) - 1 for each in segments) == 1]
    for output, fit in fits.items():
        upset = np.ptp(uniform_filter1d(fit.residual, len(fit.residual) // 50 + 1))
        effects = [np.ptp(fit.effect(n)) for n in fit.model.shapes]
        if once and effects and upset > _UPSET * max(effects):
            yield (
                f'{quoted([inputs[n] for n in once])} moved only once, and "{output}" was also disturbed. '
                "The disturbance may have been fitted as part of the response. Record the step back as well"
            )
            return


def transient_only(fits: Mapping[str, Fit]) -> Iterator[str]:
    for output, fit in fits.items():
        if fit.model.shapes and strongest(fit).form == "transient":
            yield (
                f'"{output}" returns to its starting value after a move. If a controller or an operator was '
                "correcting it, the model includes their action: test with the loops in manual"
            )


def steady_drifts(fits: Mapping[str, Fit]) -> Iterator[str]:
    for output, fit in fits.items():
        if fit.model.trend:
            yield (
                f'"{output}" drifted steadily. The gains are corrected for this, but it lowers the fit. '
                "If the drift could be a very slow response to the moves, test for longer"
            )


def poor_logging(
    records: Sequence[Record], segments: Sequence[RecordSegment], inputs: Sequence[str]
) -> Iterator[str]:
    for name in inputs:
        if interval := max(excitation.logged_slowly(record, name) for record in records):
            yield (
                f'"{name}" was logged only every {_duration(interval)}, so its moves are seen late and its '
                "dead times may be too short by that much. Log it as often as the outputs"
            )
    for name in segments[0].outputs:
        if frozen := sum(len(segment.outputs[name].lost) for segment in segments):
            yield (
                f'"{name}" was frozen or at the end of its range for {frozen:,} samples, which were '
                "ignored; check the instrument"
            )


def too_short(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str]
) -> Iterator[str]:
    """Warn once, for the element that was furthest from settling."""
    observed = [max(segment.observed_time(n) for segment in segments) for n in range(len(sources))]
    paths = [
        (shape.settling / observed[n], shape.settling, n, output)
        for output, fit in fits.items()
        for n, shape in fit.model.shapes.items()
        if not shape.integrates
    ]
    if paths and max(paths)[0] > 1:
        _, settling, n, output = max(paths)
        yield (
            f'the test was too short: "{output}" needs about {_duration(settling)} to settle after a move of '
            f'"{sources[n]}", but was recorded for {_duration(observed[n])}. That gain is extrapolated, '
            "and the confidence intervals may be wrong. Start at steady state, "
            f"and hold each move until the output settles: `steptest --settle {_duration(settling)}`"
        )


def unconfirmed_integrators(fits: Mapping[str, Fit], declared: Sequence[str]) -> Iterator[str]:
    for output, fit in fits.items():
        if output not in declared and any(shape.integrates for shape in fit.model.shapes.values()):
            yield (
                f'"{output}" ramps without settling, so it was fitted as an integrator. If it is one, '
                "confirm it with --integrating. If not, the test was too short: hold each move for longer"
            )


def poor_fits(
    fits: Mapping[str, Fit], scores: Mapping[str, float], validation: Mapping[str, float]
) -> Iterator[str]:
    for output, percent in scores.items():
        if percent < _POOR_FIT and not _only_drifts(fits[output]):
            yield (
                f'the model explains little of "{output}" (fit {percent:.0f} %); see --report. Make larger '
                "moves, give --disturbances for other signals that moved, or choose a quieter time window"
            )
        elif validation[output] < percent - _VALIDATION_DROP:
            yield (
                f'the fit of "{output}" is {percent:.0f} %, but only {validation[output]:.0f} % on the '
                "validation data. Repeat the test with moves in both directions, and identify from both tests"
            )


def _only_drifts(fit: Fit) -> bool:
    """Whether the model explains an output well, once a steady drift is taken out."""
    effects = sum(map(fit.effect, fit.model.shapes), np.zeros(1))
    return fit.model.trend and bool(np.std(fit.residual) < 0.25 * np.std(effects))


def imprecise_elements(elements: Elements, fits: Mapping[str, Fit]) -> Iterator[str]:
    """Warn of unresolved gains and lags. These are minor, since `certainty` already allows for them."""
    for output, row in elements.items():
        unsigned = [name for name, each in row.items() if 0 < abs(each.gain.value) < each.gain.half_width]
        if unsigned:
            yield f'the gain from {quoted(unsigned)} to "{output}" could have either sign; make larger moves'
        interval = fits[output].data.interval
        if fast := [name for name, each in row.items() if each.lag and each.lag.value < interval / 2]:
            yield (
                f'"{output}" responds to {quoted(fast)} within one sample ({_duration(interval)}), so that '
                "lag cannot be measured; sample faster, or shorten a long record with --from and --until"
            )


def _duration(seconds: float) -> str:
    unit = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return format_duration(unit * float(np.format_float_positional(seconds / unit, 2, fractional=False)))
