"""How a design and a comparison of methods are shown."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from rich.table import Table

from loopwright.cli.display.output import console
from loopwright.cli.display.verdict import verdict_fields
from loopwright.config import Plant, Tuning

if TYPE_CHECKING:
    from loopwright.design.tuning.comparison import Comparison, Contender, Scores
    from loopwright.design.tuning.design import Design

_MOST_ROWS = 150


def design_fields(made: "Design") -> dict[str, object]:
    unit = made.tuning.unit_seconds
    return verdict_fields(made.verdict) | {
        "method": made.method,
        "structure": made.structure,
        "pairing": made.tuning.pairing,
        "tuning": made.tuning.to_dict(),
        "turned_to": made.turned_to,
        "trade_off": [
            asdict(row) | {"setpoint_iae": row.setpoint_iae / unit, "load_iae": row.load_iae / unit}
            for row in made.trade_off
        ],
        "notes": (*made.notes, *made.verdict.notes),
        "warnings": made.warnings,
    }


def print_trade_off(made: "Design") -> None:
    from loopwright.design.pairing.cautions import listed

    if not made.trade_off:
        return
    table = Table(box=None, pad_edge=False)
    for heading in ("cross terms", "sp IAE", "load IAE", "cost", "ms"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("adds")
    for row in made.trade_off:
        iae = (_short(each / made.tuning.unit_seconds) for each in (row.setpoint_iae, row.load_iae))
        added = listed([f"{pv}→{mv}" for pv, mv in row.added]) if row.added else ""
        count = f"{'chosen: ' * row.chosen}{row.cross_terms}"
        table.add_row(count, *iae, f"{row.cost:.2f}", f"{row.ms:.3g}", added)
    console.print("", table, sep="\n")


def print_shaping(tuning: Tuning) -> None:
    """The leads, lags and delays of cross terms, and the feed-forward."""
    rows = [("cross", each.pv, each.mv, None, each.lead, each.lag, each.delay) for each in tuning.cross]
    rows = [row for row in rows if any(row[4:])]
    ahead = [
        ("feed-forward", each.disturbance, each.mv, each.gain, each.lead, each.lag, each.delay)
        for each in tuning.feedforward
    ]
    if not rows and not ahead:
        return
    table = Table("", "from", "mv", box=None, pad_edge=False)
    for heading in ("gain", *(f"{name} ({tuning.time_unit})" for name in ("lead", "lag", "delay"))):
        table.add_column(heading, justify="right", no_wrap=True)
    for row in [*ahead, *rows][:_MOST_ROWS]:
        table.add_row(*row[:3], *("" if each is None else f"{each:.5g}" for each in row[3:]))
    if (more := len(ahead) + len(rows) - _MOST_ROWS) > 0:
        table.caption = f"and {more} more"
    console.print(table, "", sep="\n")


def comparison_fields(plant: Plant, comparison: "Comparison") -> dict[str, object]:
    unit = plant.unit_seconds
    methods = {
        name: design_fields(each.design)
        | {"setpoint": _in_unit(each.setpoint, unit), "load": _in_unit(each.load, unit)}
        | {"loads": _loads(each), "horizon": each.responses.times[-1] / unit}
        | {"settled": each.responses.settled}
        for name, each in comparison.contenders.items()
    }
    return {
        "time_unit": plant.time_unit,
        "pairing": comparison.pairing,
        "methods": methods,
        "refused": comparison.refused,
        "warnings": comparison.warnings,
    }


def print_comparison(plant: Plant, comparison: "Comparison") -> None:
    from loopwright.design.pairing.cautions import listed

    console.print(f"{plant.name}: {listed([f'{pv}={mv}' for pv, mv in comparison.pairing.items()])}")
    if contenders := comparison.contenders:
        console.print("", _scores_table(plant, comparison), "", sep="\n")
        first = next(iter(contenders.values()))
        console.print(
            f"Each set point, and each load ({listed(_loads(first))}), steps alone by its scale, and is "
            f"followed until it settles. Sums are of scaled signals, with time in {plant.time_unit}. "
            "Travel is that of the mvs after the set-point steps. int: integrity."
        )
        if turned := [
            f"{name} {value:.3g}"
            for name, each in contenders.items()
            for value in each.design.turned_to.values()
        ]:
            console.print(f"* Detuned beyond its own rule, with its knob at: {', '.join(turned)}.")
        if not all(each.responses.settled for each in contenders.values()):
            console.print("> Not settled where the simulation ended: the true figures are higher.")
    if comparison.refused:
        reasons = Table("does not apply", "why", box=None, pad_edge=False)
        reasons.columns[0].no_wrap = True
        for name, reason in comparison.refused.items():
            reasons.add_row(name, reason)
        console.print("", reasons, sep="\n")


def _scores_table(plant: Plant, comparison: "Comparison") -> Table:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0))
    table.add_column("\nmethod", no_wrap=True)
    integrals = [f"{kind}\n{name}" for kind in ("sp", "load") for name in ("IAE", "ISE", "ITAE")]
    for heading in (*integrals, "travel", "ms", "mt", "int"):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, each in comparison.contenders.items():
        verdict = each.design.verdict
        setpoint, load = (list(_in_unit(s, plant.unit_seconds).values()) for s in (each.setpoint, each.load))
        figures = (*setpoint[:3], *load[:3], setpoint[3], verdict.ms or 0.0, verdict.mt or 0.0)
        marks = "*" * bool(each.design.turned_to) + ">" * (not each.responses.settled)
        table.add_row(name + marks, *map(_short, figures), "yes" if verdict.integrity else "NO")
    return table


def _short(value: float) -> str:
    """Three figures in five characters, where they fit: 0.753, 19.0, 4670, 1.2e7, 3e-4."""
    if 0.01 <= value < 99.95:
        return f"{value:#.3g}" if value >= 0.1 else f"{value:.3f}"
    if 99.95 <= value < 99_950:
        return f"{float(f'{value:.3g}'):.0f}"
    mantissa, exponent = f"{value:.1e}".split("e")
    if len(text := f"{mantissa}e{int(exponent)}") > 5:
        mantissa, exponent = f"{value:.0e}".split("e")
        text = f"{mantissa}e{int(exponent)}"
    return text if value else "0"


def _in_unit(scores: "Scores", unit: float) -> dict[str, float]:
    return {
        "iae": scores.iae / unit,
        "ise": scores.ise / unit,
        "itae": scores.itae / unit**2,
        "travel": scores.travel,
    }


def _loads(contender: "Contender") -> tuple[str, ...]:
    return contender.responses.steps[len(contender.responses.pvs) :]
