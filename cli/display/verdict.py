"""How a tuning and its verdict are shown, by `verify` and by `design`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from loopwright.cli.display.output import console
from loopwright.cli.display.tables import make_table
from loopwright.config import Tuning
from loopwright.design.wording import scan_text

if TYPE_CHECKING:
    from loopwright.design import Verdict

MOST_ROWS = 150


def print_verdict(verdict: "Verdict") -> None:
    if verdict.stable:
        manual = ", ".join(verdict.fails_in_manual)
        which = "each sampled set of" if verdict.integrity_sampled else "any"
        integrity = ("yes", f"stable with {which} loops in manual")
        rows = [
            ("stable", "yes", scan_text(verdict.period)),
            ("integrity", *(integrity if verdict.integrity else ("NO", f"unstable with {manual} in manual"))),
            ("Ms", f"{verdict.ms:.3g}", "peak sensitivity; below 2 is robust"),
            ("Mt", f"{verdict.mt:.3g}", "peak complementary sensitivity; near 1 is well damped"),
            ("Ks", f"{verdict.ks:.3g}", "peak gain from measurement noise to the mvs, scaled"),
        ]
        styles = [None, None if verdict.integrity else "yellow"]
    else:
        suspects = ("check loops", "", ", ".join(verdict.suspects))
        rows, styles = [("stable", "NO", f"{scan_text(verdict.period)}, {verdict.reason}"), suspects], ["red"]
    console.print(make_table(("", "", ""), rows, styles=styles))
    for note in verdict.notes:
        console.print(f"note: {note}")


def verdict_line(verdict: "Verdict") -> str:
    """A stable verdict, for the head of a tuning file."""
    peaks = f"Ms {verdict.ms:.3g}, Mt {verdict.mt:.3g}, Ks {verdict.ks:.3g}"
    return f"Verified stable {scan_text(verdict.period)}: {peaks}"


def print_gains(tuning: Tuning) -> None:
    entries = [("loop", loop) for loop in tuning.loops] + [("cross", cross) for cross in tuning.cross]
    unit = tuning.time_unit
    shown = 5 if any(entry.kd for _, entry in entries) else 3
    headings = ("kp", f"ki (1/{unit})", f"ti ({unit})", f"kd ({unit})", f"tf ({unit})")[:shown]
    rows = []
    for kind, entry in entries:
        ti = entry.kp / entry.ki if entry.kp and entry.ki else None
        rows.append(
            (kind, entry.pv, entry.mv, *figures((entry.kp, entry.ki, ti, entry.kd, entry.tf)[:shown]))
        )
    table = make_table(("", "pv", "mv", *headings), rows, numbers=range(3, 8), most=MOST_ROWS)
    console.print("", table, "", sep="\n")


def figures(values: Iterable[float | None]) -> list[str]:
    return ["" if value is None else f"{value:.5g}" for value in values]
