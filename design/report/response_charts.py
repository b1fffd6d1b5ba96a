"""Charts of step responses in engineering units, with one panel for each signal."""

from collections.abc import Iterator, Mapping

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Indices, Real
from loopwright.design.report.charts import BLUE, COLOURS, DASHES, GREY, ORANGE, RED, axis, chart, line, row
from loopwright.design.report.markup import Html, block, note, number, tag, with_unit
from loopwright.design.verification.step_responses import StepResponses
from loopwright.simulator.plot import extremes

MAX_SETPOINTS, MAX_LOADS = 4, 4
_MAX_PANELS = 4
_PLOT_INTERVALS = 200
_SETTLING_BAND = 0.02  # of a signal's largest move
_STROKES = {"solid": "────", "dash": "– – –", "dot": "·······", "dashdot": "– · – ·"}

HOW_TO_READ = (
    "Each step is applied alone, from steady state, and equals the signal's scale. The pvs are above and the "
    "mvs below, as changes from their starting values. The model is linear: it has no limits and no noise."
)


def step_block(plant: Plant, step: str, runs: Mapping[str, StepResponses], unstable: bool = False) -> Html:
    """One step, for one tuning or for several by name."""
    signal, first = (plant.outputs | plant.inputs | plant.disturbances)[step], next(iter(runs.values()))
    kind = "Set point of" if step in plant.outputs else "Load at" if step in plant.inputs else "Disturbance"
    heading = f"{kind} {step}: a step of {number(signal.effective_scale, 6)} {signal.unit}".rstrip()
    end = max(_plot_end(run, run.steps.index(step)) for run in runs.values())
    rows = [row(*_panels(plant, step, runs, side, end, unstable)) for side in ("outputs", "inputs")]
    if len(first.pvs) > _MAX_PANELS:
        shown = f"the {_MAX_PANELS} pvs and {_MAX_PANELS} mvs that move most"
        rows.append(note(f"Of the {len(first.pvs)} loops, only {shown} are shown."))
    return block(heading + " (UNSTABLE)" * unstable, *rows)


def step_block_with_legend(plant: Plant, step: str, runs: Mapping[str, StepResponses]) -> Html:
    """`step_block`, with a legend that names each run."""
    legend = [
        tag("span", f"{_STROKES[dash]} {name}", style=f"color:{colour};margin-right:24px")
        for name, colour, dash in zip(runs, COLOURS, DASHES, strict=False)
    ]
    return tag("div", step_block(plant, step, runs), tag("p", *legend, kind="note"), kind="block")


def _panels(
    plant: Plant, step: str, runs: Mapping[str, StepResponses], side: str, end: float, unstable: bool
) -> Iterator[Html]:
    first, seconds, several = next(iter(runs.values())), plant.unit_seconds, len(runs) > 1
    names, signals = (first.pvs, plant.outputs) if side == "outputs" else (first.mvs, plant.inputs)
    chosen = _moving_most(getattr(first, side)[first.steps.index(step)])
    time = axis(f"time ({plant.time_unit})", range=[-0.015 * end / seconds, end / seconds], zeroline=False)
    for n in chosen:
        name, traces = names[n], []
        scale = signals[name].effective_scale
        if side == "outputs" and name == step:
            traces.append(line("set point", [0, end / seconds], [scale, scale], GREY, "dash"))
        for k, (label, run) in enumerate(runs.items()):
            values = getattr(run, side)[run.steps.index(step), n, : run.times.searchsorted(end) + 1] * scale
            kept = extremes(values, _PLOT_INTERVALS)
            colour = COLOURS[k] if several else RED if unstable else BLUE if side == "outputs" else ORANGE
            times, values = np.append(0, run.times[kept]) / seconds, np.append(0, values[kept])
            traces.append(line(label if several else name, times, values, colour, DASHES[k]))
        change = axis(f"Δ {with_unit(name, signals[name])}")
        yield chart(f"{name} after a step of {step}", traces, time, change, across=len(chosen), height=190)


def _moving_most(values: Real) -> Indices:
    return sorted(np.argsort(-np.abs(values).max(axis=1), kind="stable")[:_MAX_PANELS].tolist())


def _plot_end(run: StepResponses, step: int) -> float:
    """A little after the pvs have come to rest, so that a long flat tail does not squeeze the rest."""
    outputs = run.outputs[step]
    unsettled = (np.abs(outputs - outputs[:, -1:]) > _SETTLING_BAND * np.abs(outputs).max()).any(axis=0)
    return float(min(1.3 * run.times[unsettled].max(initial=0) or np.inf, run.times[-1]))
