"""How a design and a comparison of methods are shown."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from rich.table import Table

from loopwright.cli.display.output import console
from loopwright.cli.display.tables import make_table
from loopwright.cli.display.verdict import MOST_ROWS, figures
from loopwright.config import Plant, Tuning

if TYPE_CHECKING:
    from loopwright.design.tuning.comparison import Comparison, Contender, Scores
    from loopwright.design.tuning.design import Design


def design_fields(made: "Design") -> dict[str, object]:
    unit = made.tuning.unit_seconds
    return asdict(made.verdict) | {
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
    from loopwright.design.wording import listed

    if not made.trade_off:
        return
    rows = [
        (
            f"{'chosen: ' * row.chosen}{row.cross_terms}",
            *(_short(each / made.tuning.unit_seconds) for each in (row.setpoint_iae, row.load_iae)),
            *(f"{row.cost:.2f}", f"{row.ms:.3g}"),
            listed([f"{pv}→{mv}" for pv, mv in row.added]) if row.added else "",
        )
        for row in made.trade_off
    ]
    headings = ("cross terms", "set-point IAE", "load IAE", "cost", "Ms", "terms added")
    console.print("", make_table(headings, rows, numbers=range(5)), sep="\n")


def print_shaping(tuning: Tuning) -> None:
    """The leads, lags and delays of cross terms, and the feed-forward."""
    rows = [("cross", each.pv, each.mv, None, each.lead, each.lag, each.delay) for each in tuning.cross]
    rows = [row for row in rows if any(row[4:])]
    ahead = [
        ("feed-forward", each.disturbance, each.mv, each.gain, each.lead, each.lag, each.delay)
        for each in tuning.feedforward
    ]
    if shown := [(*row[:3], *figures(row[3:])) for row in (*ahead, *rows)]:
        times = (f"{name} ({tuning.time_unit})" for name in ("lead", "lag", "delay"))
        table = make_table(("", "from", "mv", "gain", *times), shown, numbers=range(3, 7), most=MOST_ROWS)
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
    from loopwright.design.wording import listed

    console.print(f"{plant.name}: {listed([f'{pv}={mv}' for pv, mv in comparison.pairing.items()])}")
    if contenders := comparison.contenders:
        console.print("", _scores_table(plant, comparison), "", sep="\n")
        first = next(iter(contenders.values()))
        console.print(
            "sp: the errors after a step in each set point.\n"
            f"load: the errors after a step in each of {listed(_loads(first))}.\n"
            "travel: the total movement of the mvs after the set-point steps.\n"
            "int: integrity (stable with any loops in manual).\n"
            "Each step is the size of its signal's scale, and is simulated until it settles. "
            f"Errors are divided by their pv's scale, and time is in {plant.time_unit}."
        )
        if detuned := [
            f"{name} {'by a factor' if argument == 'detune' else 'to a gain margin'} of {value:.3g}"
            for name, each in contenders.items()
            for argument, value in each.design.turned_to.items()
        ]:
            console.print(f"* Detuned from the published rule: {', '.join(detuned)}.")
        if not all(each.responses.settled for each in contenders.values()):
            console.print("> Not settled when the simulation ended: the true figures are higher.")
    if comparison.refused:
        console.print("", make_table(("no tuning by", "reason"), comparison.refused.items()), sep="\n")


def _scores_table(plant: Plant, comparison: "Comparison") -> Table:
    integrals = [f"{kind}\n{name}" for kind in ("sp", "load") for name in ("IAE", "ISE", "ITAE")]
    rows = []
    for name, each in comparison.contenders.items():
        verdict = each.design.verdict
        setpoint, load = (list(_in_unit(s, plant.unit_seconds).values()) for s in (each.setpoint, each.load))
        scores = (*setpoint[:3], *load[:3], setpoint[3], verdict.ms or 0.0, verdict.mt or 0.0)
        marks = "*" * bool(each.design.turned_to) + ">" * (not each.responses.settled)
        rows.append((name + marks, *map(_short, scores), "yes" if verdict.integrity else "NO"))
    table = make_table(("method", *integrals, "travel", "Ms", "Mt", "int"), rows, numbers=range(1, 11))
    table.padding = (0, 1, 0, 0)  # to fit 80 columns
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
