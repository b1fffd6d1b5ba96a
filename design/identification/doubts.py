"""What a fit itself says against trusting it, each with the test that would settle it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.config import format_duration
from loopwright.design.identification.excitation import quoted
from loopwright.design.identification.experiments import Experiment
from loopwright.design.identification.fitting import Fit
from loopwright.design.identification.results import Element

_POOR = 50.0  # per cent
_DROP = 15.0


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


def too_short(
    experiments: Sequence[Experiment], fits: Mapping[str, Fit], sources: Sequence[str]
) -> Iterator[str]:
    """One warning, for the element that was furthest from settling."""
    watched = [max(experiment.watched(n) for experiment in experiments) for n in range(len(sources))]
    paths = [
        (shape.settling / watched[n], shape.settling, n, output)
        for output, fit in fits.items()
        for n, shape in fit.model.shapes.items()
        if not shape.integrates
    ]
    if paths and max(paths)[0] > 1:
        _, settling, n, output = max(paths)
        yield (
            f'the test was too short: "{output}" needs about {_roughly(settling)} to settle after a move of '
            f'"{sources[n]}", and was watched for {_roughly(watched[n])}, so that gain is an extrapolation. '
            f"Start at rest, and hold each move that long: `steptest --settle {_roughly(settling)}`"
        )


def unconfirmed_integrators(fits: Mapping[str, Fit], declared: Sequence[str]) -> Iterator[str]:
    for output, fit in fits.items():
        if output not in declared and any(shape.integrates for shape in fit.model.shapes.values()):
            yield (
                f'"{output}" ramps with no sign of settling, and is taken to integrate. If it does, as a '
                "level does, say so with --integrating. If not, the test was too short: hold each move "
                "until it settles"
            )


def poor_fits(fit: Mapping[str, float], validation: Mapping[str, float]) -> Iterator[str]:
    for output, percent in fit.items():
        if percent < _POOR:
            yield (
                f'little of "{output}" is explained (fit {percent:.0f} %). See --report. Move '
                "the inputs further, name what else moved with --disturbances, or choose a calmer window"
            )
        elif validation[output] < percent - _DROP:
            yield (
                f'"{output}" fits {percent:.0f} % of its own data but {validation[output]:.0f} % '
                "of other data. Repeat the test, with moves both ways, and give both files"
            )


def weak_points(elements: Mapping[str, Mapping[str, Element]], fits: Mapping[str, Fit]) -> Iterator[str]:
    """Worth a warning, though the intervals already carry them into the pairing."""
    for output, row in elements.items():
        vague = [name for name, each in row.items() if 0 < abs(each.gain.value) < each.gain.half_width]
        if vague:
            yield f'the gain from {quoted(vague)} to "{output}" may have either sign; hold larger moves'
        interval = fits[output].data.interval
        if fast := [name for name, each in row.items() if each.lag and each.lag.value < interval / 2]:
            yield (
                f'"{output}" answers {quoted(fast)} within the {_roughly(interval)} between samples, so '
                "that lag is not resolved; record faster, or choose a shorter window of a long record"
            )


def _roughly(seconds: float) -> str:
    unit = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return format_duration(unit * float(np.format_float_positional(seconds / unit, 2, fractional=False)))
