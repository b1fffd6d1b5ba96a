"""The HTML report of an identification: the pairing, the warnings, the tables, and data against model."""

from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from loopwright.config import Plant
from loopwright.design.identification.results import Identification, Replay
from loopwright.design.identification.tables import Rows, tables, verdict
from loopwright.design.records.record import Floats
from loopwright.simulator.plot import document, extremes, plain_label

_TITLE_PIXELS = 36
_STYLE = """
body { font-family: system-ui, sans-serif; margin: 1.5rem auto; padding: 0 1rem; max-width: 70rem }
h1 { font-size: 1.3rem } h2 { font-size: 1.05rem; margin-top: 1.6rem }
table { border-collapse: collapse }
th, td { padding: .25rem 1.2rem .25rem 0; text-align: left; vertical-align: top; white-space: pre-line }
tr { border-bottom: 1px solid #ddd }
.warning { border-left: 4px solid #c77700; background: #fff6e5; padding: .5rem .8rem }
"""


def page(found: Identification) -> str:
    heading = f"Identification of {found.plant.name or 'a plant'}"
    parts = [f"<h1>{escape(heading)}</h1>", f"<p><strong>{escape(verdict(found))}</strong></p>"]
    parts += [f'<p class="warning">{escape(warning)}</p>' for warning in found.warnings]
    parts += [f"<h2>{escape(title)}</h2>{_table(rows)}" for title, rows in tables(found).items()]
    for n, replay in enumerate(found.replays):
        parts.append(f"<h2>{escape(replay.source)}{', not used in the fit' * replay.validation}</h2>")
        chart = _figure(replay, found.plant)
        parts.append(chart.to_html(full_html=False, include_plotlyjs=n == 0, config={"displaylogo": False}))
    parts += ["<h2>What was read and assumed</h2>"] * bool(found.notes)
    parts += [f"<p>{escape(note)}</p>" for note in found.notes]
    return document(heading, "\n".join(parts), _STYLE)


def _table(rows: Rows) -> str:
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _figure(replay: Replay, plant: Plant) -> go.Figure:
    signals = plant.outputs | plant.inputs | plant.disturbances

    def label(name: str) -> str:
        unit = signals[name].unit
        return plain_label(name if name.rstrip(")]").endswith(unit) else f"{name} ({unit})")

    titles = [title for name in replay.outputs for title in (label(name), "measured minus model")]
    titles += map(label, replay.sources)
    heights = [240, 70] * len(replay.outputs) + [90] * len(replay.sources)
    height = sum(heights) + _TITLE_PIXELS * len(heights)
    chart = make_subplots(
        len(heights),
        shared_xaxes=True,
        row_heights=heights,
        subplot_titles=titles,
        vertical_spacing=_TITLE_PIXELS / height,
    )

    def draw(row: int, name: str, time: Floats, values: Floats, **style: object) -> None:
        kept = extremes(values) if len(values) > 3000 else np.arange(len(values))
        line = go.Scatter(x=time[kept] / plant.unit_seconds, y=values[kept], mode="lines", line=style)
        chart.add_trace(line.update(name=name, legendgroup=name, showlegend=row == 1), row=row, col=1)

    for n, (time, measured, simulated) in enumerate(replay.outputs.values()):
        draw(2 * n + 1, "measured", time, measured, color="#8a8a8a", width=1)
        draw(2 * n + 1, "model", time, simulated, color="#1f77b4", width=2)
        draw(2 * n + 2, "error", time, measured - simulated, color="#c77700", width=1)
    for row, (time, values) in enumerate(replay.sources.values(), 2 * len(replay.outputs) + 1):
        draw(row, "input", time, values, color="#2ca02c", width=1.5, shape="hv")
    chart.update_annotations(x=0, xanchor="left", font_size=13)
    chart.update_xaxes(title_text=f"time ({plant.time_unit})", row=len(heights))
    return chart.update_layout(template="plotly_white", height=height + 80, margin={"t": 30})
