"""A running unit, as the terminal shows it."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from rich.table import Table

from loopwright.cli.display.output import console
from loopwright.cli.display.tables import make_table
from loopwright.config import format_duration

Json = Mapping[str, Any]


def loop_table(loops: Mapping[str, Json]) -> Table:
    keys = ("pv", "setpoint", "output", "mode", "target_mode", "quality")
    rows = [
        (name, *(_value(loop[key]) for key in keys), loop["why"] or "at a limit" * bool(loop["saturated"]))
        for name, loop in loops.items()
    ]
    headings = ("loop", "pv", "set point", "output", "mode", "target", "quality", "")
    return make_table(
        headings, rows, numbers=(1, 2, 3), styles=("yellow" if row[-1] else None for row in rows)
    )


def print_unit(name: str, unit: Json) -> None:
    timing = f"period {format_duration(unit['period'])}, {unit['scans']} scans, {unit['overruns']} overruns"
    console.print(
        f"{name}: {timing}" + ", in shadow" * unit["shadow"] + ", in a step test" * unit["steptest"],
        style="bold",
    )
    if standby := unit["standby"]:
        console.print(_standby_line(standby), style="yellow" if standby["etcd"] else None)
    console.print(loop_table(unit["loops"]))
    for device, state in unit["devices"].items():
        handshake = f", handshake {state['handshake']}" if state["handshake"] else ""
        console.print(f"device {device}: {state['fault'] or 'connected'}{handshake}")
    print_alarms(unit["alarms"])


def print_alarms(alarms: Sequence[Json]) -> None:
    for alarm in alarms:
        state = "since" if alarm["standing"] else "(cleared), raised"
        heading = f"{alarm['kind']} alarm on {alarm['subject']} {state} {moment(alarm['since'])}"
        seen = f" (acknowledged by {alarm['acknowledged_by']})" if alarm["acknowledged_by"] else ""
        urgent = alarm["standing"] and not seen
        console.print(f"{heading}: {alarm['message']}{seen}", style="red" if urgent else "yellow")


def audit_table(entries: Sequence[Json]) -> Table:
    rows = [
        (moment(entry["time"]), entry["who"], entry["subject"], entry["what"])
        + (
            ("", "(see --json)")
            if entry["what"] == "tuning"
            else (_value(entry["old"]), _value(entry["new"]))
        )
        for entry in entries
    ]
    return make_table(("when", "who", "subject", "what", "from", "to"), rows)


def _standby_line(standby: Json) -> str:
    owner = standby["owner"]
    if standby["role"] == "owner":
        line = f"owns the unit, in epoch {standby['epoch']}"
    else:
        line = "is on standby; " + (
            f"the owner is {owner['instance']} at {owner['url']}" if owner else "no owner is known"
        )
    return f"instance {standby['instance']} {line}" + (
        f"; etcd: {standby['etcd']}" if standby["etcd"] else ""
    )


def _value(value: float | str | None) -> str:
    return "-" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def moment(timestamp: float) -> str:
    return datetime.fromtimestamp(timestamp).isoformat(" ", "seconds")
