"""Self-contained HTML pages, and the trend chart of a simulation: outputs above inputs, on one time axis."""

from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from loopwright.config import Plant
from loopwright.simulator.process.state_space import Array, Indices

_MAX_PANELS = 12  # beyond it, the signals of a kind share a panel
_BUCKETS = 1500

_STYLE = "body { font-family: system-ui, sans-serif; margin: 1.5rem } h1 { font-size: 1.3rem }"
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_DOCUMENT = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}</title>
<style>{style}</style>
<body>
{body}
</body></html>
"""


def document(title: str, body: str, style: str = _STYLE) -> str:
    """Return an HTML page that may load nothing from the network. `title` is text, and `body` is HTML."""
    return _DOCUMENT.format(policy=_CONTENT_SECURITY_POLICY, title=escape(title), style=style, body=body)


def plain_label(text: str) -> str:
    """Escape text for plotly, which would otherwise act on tags, entities, %{templates} and $formulas$."""
    return escape(text, quote=False).replace("%{", "&#37;{").replace("$", "&#36;")


def page(figure: go.Figure, title: str, notes: Iterable[str]) -> str:
    chart = figure.to_html(full_html=False, include_plotlyjs=True, config={"displaylogo": False})
    parts = [f"<h1>{escape(title)}</h1>", *(f"<p>{escape(note)}</p>" for note in notes), chart]
    return document(title, "\n".join(parts))


def trend(
    plant: Plant, seconds: Array, setpoints: Mapping[str, Array], **kinds: Mapping[str, Array]
) -> go.Figure:
    """Draw each signal in a panel. `kinds` are outputs, inputs, disturbances and active, top first."""
    signals = plant.outputs | plant.inputs | plant.disturbances
    time = seconds / plant.unit_seconds
    crowded = sum(map(len, kinds.values())) > _MAX_PANELS
    panels: dict[str, int] = {}
    lines, rows = [], []
    for kind, columns in kinds.items():
        for n, (name, values) in enumerate(columns.items()):
            label, unit = (f"{name} active", "") if kind == "active" else (name, signals[name].unit)
            panel = kind if crowded else f"{label} ({unit})" if unit else label
            colour = qualitative.D3[n % len(qualitative.D3)]
            drawn = [_line(time, label, values, color=colour, shape="linear" if kind == "outputs" else "hv")]
            if kind == "outputs" and name in setpoints:
                style = {"color": colour if crowded else "grey", "shape": "hv", "dash": "dash"}
                drawn.append(_line(time, f"{name} set point", setpoints[name], **style))
            lines += drawn
            rows += [panels.setdefault(panel, len(panels) + 1)] * len(drawn)
    chart = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=0.15 / len(panels))
    chart.add_traces(lines, rows=rows, cols=1)
    for panel, row in panels.items():
        chart.update_yaxes(title_text=plain_label(panel), row=row)
    chart.update_xaxes(title_text=f"time ({plant.time_unit})", row=len(panels))
    height = 80 + len(panels) * (360 if crowded else 180)
    return chart.update_layout(template="plotly_white", height=height, margin={"t": 20}, showlegend=crowded)


def _line(time: Array, name: str, values: Array, **style: str) -> go.Scatter:
    kept = extremes(values)
    return go.Scatter(x=time[kept], y=values[kept], name=plain_label(name), mode="lines", line=style)


def extremes(values: Array, count: int = _BUCKETS) -> Indices:
    """Return the rows to draw: the minimum and maximum of `count` stretches, so that peaks survive."""
    size = -(-len(values) // count)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(buckets)) * size
    picks = [starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1), [0, len(values) - 1]]
    return np.unique(np.minimum(np.concatenate(picks), len(values) - 1))
