"""How a tuning and its verdict are shown, by `verify` and by `design`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from rich.table import Table

from loopwright.cli.display.output import console
from loopwright.config import Tuning, format_duration

if TYPE_CHECKING:
    from loopwright.design import Verdict

_MOST_ROWS = 150


def verdict_fields(verdict: "Verdict") -> dict[str, object]:
    return asdict(verdict)


def print_verdict(verdict: "Verdict") -> None:
    table = Table.grid(padding=(0, 2))
    scan = _scan(verdict)
    if verdict.stable:
        table.add_row("stable", "yes", scan)
        if verdict.integrity:
            which = "the sampled" if verdict.integrity_sampled else "any"
            table.add_row("integrity", "yes", f"stable with {which} loops in manual")
        else:
            manual = ", ".join(verdict.fails_in_manual)
            table.add_row("integrity", "NO", f"unstable with {manual} in manual", style="yellow")
        table.add_row("ms", f"{verdict.ms:.3g}", "peak sensitivity; below 2 is robust")
        table.add_row("mt", f"{verdict.mt:.3g}", "peak of the closed loop's response")
        table.add_row("ks", f"{verdict.ks:.3g}", "peak gain from noise to the mvs, scaled")
    else:
        table.add_row("stable", "NO", f"{scan}, {verdict.reason}", style="red")
        table.add_row("look at", "", ", ".join(verdict.suspects))
    console.print(table)
    for note in verdict.notes:
        console.print(f"note: {note}")


def verdict_line(verdict: "Verdict") -> str:
    """A stable verdict, for the head of a tuning file."""
    return f"Verified stable {_scan(verdict)}: ms {verdict.ms:.3g}, mt {verdict.mt:.3g}, ks {verdict.ks:.3g}"


def print_gains(tuning: Tuning) -> None:
    entries = [("loop", loop) for loop in tuning.loops] + [("cross", cross) for cross in tuning.cross]
    unit = tuning.time_unit
    table = Table("", "pv", "mv", box=None, pad_edge=False)
    derivative = any(entry.kd for _, entry in entries)
    for heading in ("kp", f"ki (1/{unit})", f"ti ({unit})", f"kd ({unit})", f"tf ({unit})")[
        : 3 + 2 * derivative
    ]:
        table.add_column(heading, justify="right", no_wrap=True)
    for kind, entry in entries[:_MOST_ROWS]:
        reset = entry.kp / entry.ki if entry.kp and entry.ki else None
        numbers = (entry.kp, entry.ki, reset, entry.kd, entry.tf)[: 3 + 2 * derivative]
        table.add_row(kind, entry.pv, entry.mv, *("" if each is None else f"{each:.5g}" for each in numbers))
    if len(entries) > _MOST_ROWS:
        table.caption = f"and {len(entries) - _MOST_ROWS} more"
    console.print("", table, "", sep="\n")


def _scan(verdict: "Verdict") -> str:
    return f"at a period of {format_duration(verdict.period)}" if verdict.period else "in continuous time"
