"""Plotly figures as plain data, which the page's script draws."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.design.report.markup import Html, tag
from loopwright.simulator.plot import plain_label

Spec = dict[str, Any]

BLUE, ORANGE, GREY, RED = "#1f5f9e", "#c4690c", "#7b8590", "#b3261e"
COLOURS = (BLUE, ORANGE, "#2a8a66", "#8a5aa8")  # told apart in print by DASHES
DASHES = ("solid", "dash", "dot", "dashdot")
_PAGE_WIDTH = 960  # fixed, as in the style sheet, so that paper shows what the screen does
_LETTER_WIDTH = 7


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str = BLUE, dash: str = "solid") -> Spec:
    style = {"color": colour, "dash": dash, "width": 1.2 if colour == GREY else 1.8}
    return {"name": plain_label(name), "x": _values(x), "y": _values(y), "mode": "lines", "line": style}


def axis(title: str, **settings: object) -> Spec:
    """`title` is text. The settings are plotly's."""
    frame = {"gridcolor": "#edf0f2", "zerolinecolor": "#c5cbd1", "linecolor": "#9aa3ac", "showline": True}
    return {"title": title, "automargin": True, "exponentformat": "power", **frame, **settings}


def frequency_axis(time_unit: str) -> Spec:
    return axis(f"frequency (rad/{time_unit})", type="log", dtick=1)


def chart(
    name: str, traces: Sequence[Spec], x: Spec, y: Spec, *, across: int, height: int, legend: bool = False
) -> Html:
    """A figure, `across` of which fill the page's width. `name` describes it to a screen reader."""
    width = _PAGE_WIDTH // across
    layout = {
        "width": width,
        "height": height,
        "margin": {"l": 64, "r": 14, "t": 30 if legend else 12, "b": 42},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#39424b"},
        "xaxis": _titled(x, width - 60),
        "yaxis": _titled(y, height - 40),
        "showlegend": legend,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
    }
    data = json.dumps({"data": traces, "layout": layout}, separators=(",", ":"), allow_nan=False)
    source = tag("script", Html(data.replace("<", "\\u003c")), type="application/json")
    size = f"width:{width}px;height:{height}px"
    return tag("div", source, kind="chart", style=size, role="img", **{"aria-label": name})


def row(*charts: Html) -> Html:
    return tag("div", *charts, kind="row")


def _titled(settings: Spec, room: int) -> Spec:
    lines = textwrap.wrap(settings["title"], room // _LETTER_WIDTH, max_lines=3, placeholder="…")
    return settings | {"title": {"text": "<br>".join(map(plain_label, lines)), "standoff": 6}}


def _values(values: ArrayLike) -> list[float | None]:
    """Five figures are more than a screen shows. None leaves a gap."""
    return [float(f"{each:.5g}") if np.isfinite(each) else None for each in np.asarray(values, float)]
