"""How a verdict is shown, by `verify` and by `design`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from rich.table import Table

from loopwright.cli.output import console
from loopwright.config import format_duration

if TYPE_CHECKING:
    from loopwright.design import Verdict


def verdict_fields(verdict: "Verdict") -> dict[str, object]:
    return asdict(verdict)


def print_verdict(verdict: "Verdict") -> None:
    table = Table.grid(padding=(0, 2))
    scan = f"at a period of {format_duration(verdict.period)}" if verdict.period else "in continuous time"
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
