"""A trace as a page: outputs above, what moved them below, on one time axis."""

from collections.abc import Iterable
from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from loopwright.simulator.realisation import Array, Indices
from loopwright.simulator.trace import Trace

_MOST_PANELS = 12  # beyond it, the signals of a kind share a panel
_BUCKETS = 1500

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{title}</title>
<body style="font-family: system-ui, sans-serif; margin: 1.5rem">
<h1 style="font-size: 1.3rem">{title}</h1>
{notes}
{figure}
</body></html>
"""


def page(trace: Trace, title: str, notes: Iterable[str]) -> str:
    return _PAGE.format(
        title=escape(title),
        notes="\n".join(f"<p>{escape(note)}</p>" for note in notes),
        figure=figure(trace).to_html(full_html=False, include_plotlyjs=True, config={"displaylogo": False}),
    )


def figure(trace: Trace) -> go.Figure:
    plant = trace.plant
    signals = plant.outputs | plant.inputs | plant.disturbances
    kinds = {
        "outputs": trace.outputs,
        "inputs": trace.inputs,
        "disturbances": trace.disturbances,
        "active": trace.active,
    }
    crowded = sum(map(len, kinds.values())) > _MOST_PANELS
    panels: dict[str, int] = {}
    lines, rows = [], []
    for kind, columns in kinds.items():
        for n, (name, values) in enumerate(columns.items()):
            label, unit = (f"{name} active", "") if kind == "active" else (name, signals[name].unit)
            panel = kind if crowded else f"{label} ({unit})" if unit else label
            colour = qualitative.D3[n % len(qualitative.D3)]
            drawn = [_line(trace, label, values, color=colour, shape="linear" if kind == "outputs" else "hv")]
            if kind == "outputs" and name in trace.setpoints:
                style = {"color": colour if crowded else "grey", "shape": "hv", "dash": "dash"}
                drawn.append(_line(trace, f"{name} set point", trace.setpoints[name], **style))
            lines += drawn
            rows += [panels.setdefault(panel, len(panels) + 1)] * len(drawn)
    chart = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=0.15 / len(panels))
    chart.add_traces(lines, rows=rows, cols=1)
    for panel, row in panels.items():
        chart.update_yaxes(title_text=escape(panel, quote=False), row=row)
    chart.update_xaxes(title_text=f"time ({plant.time_unit})", row=len(panels))
    height = 80 + len(panels) * (360 if crowded else 180)
    return chart.update_layout(template="plotly_white", height=height, margin={"t": 20}, showlegend=crowded)


def _line(trace: Trace, name: str, values: Array, **style: str) -> go.Scatter:
    kept = _extremes(values)
    time = trace.time[kept] / trace.plant.unit_seconds
    return go.Scatter(x=time, y=values[kept], name=escape(name, quote=False), mode="lines", line=style)


def _extremes(values: Array) -> Indices:
    """Few enough rows for a browser, among them every peak."""
    size = -(-len(values) // _BUCKETS)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(buckets)) * size
    picks = [starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1), [0, len(values) - 1]]
    return np.unique(np.minimum(np.concatenate(picks), len(values) - 1))
