"""The report's Frequency section: singular values, Nyquist curves and Gershgorin bands."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.config import Plant, Refusal
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.pairing.analysis import Analysis
from loopwright.design.pairing.over_frequency import FrequencyAnalysis, analyze_frequency
from loopwright.design.report.charts import GREY, ORANGE, RED, Spec, axis, chart, frequency_axis, line, row
from loopwright.design.report.markup import Html, absent, block, left_out, note, number
from loopwright.design.verification.robustness.curves import LoopCurves

_MAX_LOOPS = 6
_CIRCLES = 40
_CIRCLE = np.exp(np.linspace(0, 2j * np.pi, 49))
_WINDOW = 2.5  # either side of −0.5, which keeps −1 and the unit circle in view


def frequency_section(
    plant: Plant, pairing: Mapping[str, str], analysis: Analysis | None, closed: LoopCurves | None
) -> Iterator[Html]:
    spectrum, charts = None, []
    try:
        spectrum = analyze_frequency(plant, _square_part(plant, pairing, analysis))
        charts.append(_singular_values(plant, spectrum))
    except Refusal as reason:
        yield absent("curves of the plant over frequency", reason)
    if closed:
        charts.append(_sensitivities(plant, closed))
    steady = ""
    if analysis:
        largest, least = map(number, analysis.singular_values[[0, -1]])
        steady = (
            f"The scaled gains have singular values from {largest} to {least}: "
            f"a condition number of {number(analysis.condition_number)}."
        )
    yield block("Singular values", row(*charts), note(steady))
    if closed:
        yield from _loop_plots(closed)
    elif spectrum and pairing:
        yield block(
            "Nyquist curves of the paired elements, with Gershgorin bands",
            _bands(list(spectrum.pairing), spectrum.centres, spectrum.column_radii, closed=False),
            note(
                "The scaled plant, without a controller. Each radius is the sum of the magnitudes of that "
                "input's gains to the other outputs. "
                "Where a band excludes the origin, the paired element dominates its column."
            ),
            left_out(_MAX_LOOPS, len(spectrum.pairing), "loops"),
        )
    elif spectrum:
        yield absent("Nyquist curves or Gershgorin bands", "there is no pairing")


def _square_part(plant: Plant, pairing: Mapping[str, str], analysis: Analysis | None) -> dict[str, str]:
    """Singular values do not depend on the pairing, so without one any order will do."""
    if pairing or analysis is None:
        return {pv: mv for pv, mv in pairing.items() if mv in plant.inputs}
    part = analysis.selection.subsets[0] if analysis.selection else analysis
    return dict(zip(part.outputs, part.inputs, strict=True))


def _singular_values(plant: Plant, spectrum: FrequencyAnalysis) -> Html:
    omega, values = spectrum.omega * plant.unit_seconds, spectrum.singular_values
    traces = [line("largest", omega, values[:, 0])]
    if values.shape[1] > 1:
        traces.append(line("smallest", omega, values[:, -1], ORANGE, "dash"))
    x, y = frequency_axis(plant.time_unit), axis("singular value of the scaled plant", type="log", dtick=1)
    return chart("singular values", traces, x, y, across=2, height=300, legend=True)


def _sensitivities(plant: Plant, closed: LoopCurves) -> Html:
    omega = closed.omega * plant.unit_seconds
    traces = [
        line("sensitivity S", omega, closed.sensitivity),
        line("complementary sensitivity T", omega, closed.complementary, ORANGE, "dash"),
    ]
    x, y = frequency_axis(plant.time_unit), axis("largest singular value, scaled", rangemode="tozero")
    return chart("sensitivities", traces, x, y, across=2, height=300, legend=True)


def _loop_plots(closed: LoopCurves) -> Iterator[Html]:
    count = len(closed.names)
    chosen = np.sort(np.argsort(np.abs(1 + closed.nyquist).min(axis=0), kind="stable")[:_MAX_LOOPS])
    names = [closed.names[n] for n in chosen]
    omitted = left_out(len(names), count, "loops", "those that pass nearest to −1")
    unit_circle = _curve("unit circle", _CIRCLE, GREY, "dot") | {"hoverinfo": "skip"}
    planes = [
        _plane(f"Nyquist curve of {name}", name, [unit_circle, _curve(name, curve)], len(names), closed=True)
        for name, curve in zip(names, closed.nyquist.T[chosen], strict=True)
    ]
    text = "Each loop is broken at its mv with the others closed, as for its margins. The cross marks −1."
    yield block("Nyquist curves", row(*planes), note(text), omitted)
    if closed.centres is None or closed.radii is None:
        yield absent("Gershgorin bands", "the outer loop of a cascade has no plant element of its own")
    elif count == 1:
        yield absent("Gershgorin bands", "there is one loop, so nothing interacts")
    else:
        text = (
            "Each band is centred on one loop's own open-loop response: a diagonal element of GC, the "
            "scaled plant times the controller. Its radius shows the interaction: the sum of the "
            "magnitudes of the other elements in that column. "
            "If no band covers −1, stability can be checked loop by loop. Otherwise the test is inconclusive."
        )
        bands = _bands(names, closed.centres[:, chosen], closed.radii[:, chosen], closed=True)
        yield block("Gershgorin bands", bands, note(text), omitted)


def _bands(names: Sequence[str], centres: Complex, radii: Real, *, closed: bool) -> Html:
    planes, shown = [], names[:_MAX_LOOPS]
    for name, curve, radius in zip(shown, centres.T, radii.T, strict=False):
        near = np.flatnonzero(np.abs(curve) < (2 * _WINDOW if closed else np.inf))
        at = near[:: 1 + len(near) // _CIRCLES]
        circles = curve[at, None] + radius[at, None] * np.append(_CIRCLE, np.nan)
        band = _curve("band", circles.ravel(), "rgba(31,95,158,0.3)")
        band["line"]["width"], band["hoverinfo"] = 0.8, "skip"
        traces = [band, _curve(name, curve)]
        planes.append(_plane(f"Gershgorin band of {name}", name, traces, len(shown), closed))
    return row(*planes)


def _curve(name: str, points: Complex, *style: str) -> Spec:
    return line(name, points.real, points.imag, *style)


def _plane(title: str, name: str, traces: list[Spec], count: int, closed: bool) -> Html:
    x, y = axis(f"{name}: real part"), axis("imaginary part", scaleanchor="x")
    if closed:
        x["range"], y["range"] = [-0.5 - _WINDOW, -0.5 + _WINDOW], [-2.2, 1.4]
    cross = {"symbol": "x-thin", "size": 9, "line": {"color": RED, "width": 2}}
    critical = -1 if closed else 0
    mark = {"name": "critical point", "x": [critical], "y": [0], "mode": "markers", "marker": cross}
    across = 2 if count in (1, 2, 4) else 3
    return chart(title, [*traces, mark], x, y, across=across, height=340 if across == 2 else 270)
