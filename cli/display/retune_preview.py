"""The preview of a retune, as the terminal shows it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from rich.table import Table
from rich.text import Text

from loopwright.cli.display.output import console, print_warning
from loopwright.cli.display.tables import make_table
from loopwright.config import Tuning, format_duration

Json = Mapping[str, Any]

_WIDTH, _HEIGHT = 60, 11
_MOST_CHANGES = 40
_TIME_POWERS = {"ki": -1, "kd": 1, "tf": 1, "lead": 1, "lag": 1, "delay": 1}
_MARKS = {"current": (".", "dim"), "proposed": ("*", "cyan")}  # ASCII, for any console


def print_changes(old: Tuning, new: Tuning) -> None:
    """In parallel form and in the new tuning's time unit, however either is written."""
    before, after = _settings(old, new.unit_seconds), _settings(new, new.unit_seconds)
    shown = [
        (*key, *(f"{settings[key]:.6g}" if key in settings else "-" for settings in (before, after)))
        for key in before | after
    ]
    changes = [row for row in shown if row[-2] != row[-1] and set(row[-2:]) != {"-", "0"}]
    headings = ("from", "to", f"setting (time in {new.time_unit})", "now", "proposed")
    table = make_table(headings, changes, numbers=(3, 4), most=_MOST_CHANGES)
    console.print(table if changes else "No gain changes.", "", sep="\n")


def _settings(tuning: Tuning, seconds: float) -> dict[tuple[str, str, str], float]:
    entries = [(term.pv, term.mv, asdict(term)) for term in tuning.terms]
    entries += [(each.disturbance, each.mv, each.model_dump()) for each in tuning.feedforward_terms]
    return {
        (source, mv, key): value / seconds ** _TIME_POWERS.get(key, 0)
        for source, mv, entry in entries
        for key, value in entry.items()
        if not isinstance(value, str)
    }


def print_preview(preview: Json) -> None:
    if preview["current"] or preview["proposed"]:
        rows: dict[str, Callable[[Any], str]] = {
            "stable": _yes,
            "integrity": _yes,
            "Ms": _number,
            "Mt": _number,
        }
        console.print(
            _side_by_side("verdict", preview, {key.lower(): (key, show) for key, show in rows.items()})
        )
    responses = preview["responses"]
    for step in responses["steps"] if responses else ():
        console.print(
            f"\nPredicted response to a step of {step['size']:g} in the set point of {step['loop']}:"
        )
        measures: dict[str, tuple[str, Callable[[Any], str]]] = {
            "iae": (f"IAE (× {responses['time_unit']})", _number),
            "overshoot": ("overshoot", "{:.0%}".format),
            "settling_time": ("settling time (5 %)", format_duration),
            "largest_move": ("largest output move", _number),
        }
        console.print(_side_by_side("", step, measures))
        for line in _plot(step, responses["time"]):
            console.print(line, no_wrap=True, crop=True)
    for warning in preview["warnings"]:
        print_warning(warning)


def _side_by_side(title: str, both: Json, rows: Mapping[str, tuple[str, Callable[[Any], str]]]) -> Table:
    body = []
    for key, (label, show) in rows.items():
        values = [both[which] and both[which][key] for which in _MARKS]
        body.append((label, *("-" if value is None else show(value) for value in values)))
    return make_table((title, "now", "proposed"), body, numbers=(1, 2))


def _plot(step: Json, time: Sequence[float]) -> Iterator[Text]:
    """The stepped pv, with its set point as a dashed line."""
    curves = {which: step[which]["pv"][step["loop"]] for which in _MARKS if step[which]}
    values = [0.0, step["size"], *(value for curve in curves.values() for value in curve)]
    low, high = min(values), max(values)

    def row_of(value: float) -> int:
        return round((high - value) / (high - low) * (_HEIGHT - 1))

    labels = {row_of(value): f"{value:.3g}" for value in (high, low, 0.0, step["size"])}
    cells = [[("-" if row == row_of(step["size"]) else " ", "dim")] * _WIDTH for row in range(_HEIGHT)]
    for which, curve in curves.items():
        for instant, value in zip(time, curve, strict=True):
            cells[row_of(value)][round(instant / time[-1] * (_WIDTH - 1))] = _MARKS[which]
    for row, marks in enumerate(cells):
        yield Text.assemble(f"{labels.get(row, ''):>9} |", *marks)
    end = format_duration(time[-1])
    yield Text(f"{'0':>12}{'. now   * proposed':^{_WIDTH - 1 - len(end)}}{end}")


def _yes(holds: bool) -> str:
    return "yes" if holds else "NO"


def _number(value: float) -> str:
    return f"{value:.3g}"
