"""A running unit, as the terminal shows it."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from rich.table import Column, Table

from loopwright.cli.display.output import console
from loopwright.config import format_duration

Json = Mapping[str, Any]


def loop_table(loops: Mapping[str, Json]) -> Table:
    numbers = [Column(heading, justify="right") for heading in ("pv", "set point", "output")]
    table = Table(Column("loop", overflow="fold"), *numbers, "mode", "target", "quality", "", box=None)
    for name, loop in loops.items():
        remark = loop["why"] or ("at a limit" if loop["saturated"] else "")
        cells = [_value(loop[key]) for key in ("pv", "setpoint", "output", "mode", "target_mode", "quality")]
        table.add_row(name, *cells, remark, style="yellow" if remark else None)
    return table


def print_unit(name: str, unit: Json) -> None:
    pace = f"period {format_duration(unit['period'])}, {unit['scans']} scans, {unit['overruns']} overruns"
    console.print(
        f"{name}: {pace}" + ", in shadow" * unit["shadow"] + ", in a step test" * unit["steptest"],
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
        state = "alarm since" if alarm["standing"] else "cleared alarm of"
        heading = f"{state} {moment(alarm['since'])}, {alarm['kind']} of {alarm['subject']}"
        seen = f" (acknowledged by {alarm['acknowledged_by']})" if alarm["acknowledged_by"] else ""
        urgent = alarm["standing"] and not seen
        console.print(f"{heading}: {alarm['message']}{seen}", style="red" if urgent else "yellow")


def audit_table(entries: Sequence[Json]) -> Table:
    table = Table(
        *(Column(h, overflow="fold") for h in ("when", "who", "of", "what", "from", "to")), box=None
    )
    for entry in entries:
        values = (
            ("", "(see --json)")
            if entry["what"] == "tuning"
            else (_value(entry["old"]), _value(entry["new"]))
        )
        table.add_row(moment(entry["time"]), entry["who"], entry["subject"], entry["what"], *values)
    return table


def _standby_line(standby: Json) -> str:
    owner = standby["owner"]
    if standby["role"] == "owner":
        line = f"owns the unit, in epoch {standby['epoch']}"
    else:
        line = "stands by; " + (
            f"the owner is {owner['instance']} at {owner['url']}" if owner else "no owner is known"
        )
    return f"instance {standby['instance']} {line}" + (
        f"; etcd: {standby['etcd']}" if standby["etcd"] else ""
    )


def _value(value: float | str | None) -> str:
    return "-" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def moment(timestamp: float) -> str:
    return datetime.fromtimestamp(timestamp).isoformat(" ", "seconds")
