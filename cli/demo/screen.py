"""What the demo shows."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from rich.console import Group
from rich.table import Table

from loopwright.cli.display.tables import make_table
from loopwright.config import Unit
from loopwright.simulator import Step

_BARS = "▁▂▃▄▅▆▇█"
_PROTOCOLS = {"modbus-tcp": "Modbus", "opcua": "OPC UA"}
TREND_WIDTH = 66


def describe(step: Step, unit: Unit) -> str:
    subject = f"the set point of {step.signal}" if step.signal in unit.loops else f"the {step.signal}"
    return f"{step.at / 60:3.0f} min: {subject} steps by {step.size:+g}"


def live_view(
    unit: Unit,
    elapsed: float,
    loops: Mapping[str, Any],
    history: Mapping[str, Sequence[float]],
    made: Sequence[Step],
) -> Group:
    rows = []
    for name, loop in loops.items():
        protocol = _PROTOCOLS[unit.site.devices[unit.site.tags[name].device].protocol]
        values = ["-" if loop[key] is None else f"{loop[key]:.3f}" for key in ("pv", "setpoint", "output")]
        rows.append((name, protocol, unit.tuning.pairing[name], *values, loop["mode"], loop["quality"]))
    headings = ("loop", "protocol", "mv", "pv", "set point", "output", "mode", "quality")
    table = make_table(headings, rows, numbers=(3, 4, 5))
    trends = [f"{name:8}{_sparkline(values)}" for name, values in history.items()]
    steps = [f"{describe(step, unit)}" for step in made]
    return Group(f"plant time {elapsed / 60:.0f} min", table, "", *trends, "", *steps)


def comparison(
    live: Mapping[str, float], predicted: Mapping[str, float], comparable: Collection[str]
) -> Table:
    rows = []
    for name, expected in predicted.items():
        difference = f"{live[name] / expected - 1:+.1%}" if name in comparable else "too early to say"
        rows.append((name, f"{live[name]:.3f}", f"{expected:.3f}", difference))
    return make_table(("loop", "live IAE", "predicted IAE", "difference"), rows, numbers=(1, 2, 3))


def _sparkline(values: Sequence[float]) -> str:
    low, high = min(values, default=0.0), max(values, default=0.0)
    span = max(high - low, 0.1)  # so that rounding in a steady signal does not look like a swing
    return "".join(_BARS[round((value - low) / span * (len(_BARS) - 1))] for value in values[-TREND_WIDTH:])
