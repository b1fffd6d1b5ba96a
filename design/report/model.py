"""The report's Model section: the plant's signals and transfer functions."""

from collections.abc import Collection, Iterator, Sequence

from loopwright.config import Plant, Transfer
from loopwright.design.report.markup import Html, block, joined, left_out, note, number, table, tag

_MAX_COLUMNS = 5
_MAX_ROWS = 12
_MAX_LISTED = 40
_FIGURES = 5


def model_section(plant: Plant, pairing: Collection[tuple[str, str]]) -> Iterator[Html]:
    yield note(
        f"The model describes deviations from the nominal values, with time in {plant.time_unit}. "
        "Singular values, peaks and error integrals use each signal divided by its scale."
    )
    yield elements(plant, pairing)
    groups = {"output": plant.outputs, "input": plant.inputs, "disturbance": plant.disturbances}
    rows: list[Sequence[str | float | None]] = [
        (name, kind, each.unit, each.nominal, *(each.range or (None, None)), each.effective_scale)
        for kind, signals in groups.items()
        for name, each in signals.items()
    ]
    yield block("Signals", table(("name", "kind", "unit", "nominal", "low", "high", "scale"), rows, 6))


def elements(plant: Plant, pairing: Collection[tuple[str, str]]) -> Html:
    sources = [*plant.inputs, *plant.disturbances]
    fits = len(sources) <= _MAX_COLUMNS and len(plant.outputs) <= _MAX_ROWS
    return _as_matrix(plant, sources) if fits else _as_list(plant, pairing)


def formula(element: Transfer) -> Html:
    parts = [element.num] if element.den == (1.0,) else [element.num, element.den]
    ratio = tag("span", *(tag("span", _polynomial(part)) for part in parts), kind="fraction")
    delay = [" e", tag("sup", f"-{number(element.delay, _FIGURES)}s")] if element.delay else []
    return joined([ratio, *delay])


def _as_matrix(plant: Plant, sources: Sequence[str]) -> Html:
    rows = [
        (output, *(formula(plant.model.get(output, {}).get(source, Transfer())) for source in sources))
        for output in plant.outputs
    ]
    return tag("div", table(("", *sources), rows), kind="model")


def _as_list(plant: Plant, pairing: Collection[tuple[str, str]]) -> Html:
    paths = [(output, source) for output, row in plant.model.items() for source in row if row[source]]
    shown = sorted(paths, key=lambda path: path not in pairing)[:_MAX_LISTED]
    rows = [(output, source, formula(plant.model[output][source])) for output, source in shown]
    half = -(-len(rows) // 2)
    halves = (table(("to", "from", "element"), part) for part in (rows[:half], rows[half:]) if part)
    omitted = left_out(len(shown), len(paths), "elements", "the paired ones first")
    return joined([tag("div", *(tag("div", each) for each in halves), kind="model maps"), omitted])


def _polynomial(coefficients: Sequence[float]) -> Html:
    parts: list[str] = []
    for power, value in reversed(list(enumerate(reversed(coefficients)))):
        if value:
            parts.append((" - " if value < 0 else " + ") if parts else "-" * (value < 0))
            parts.append("" if power and abs(value) == 1 else number(abs(value), _FIGURES))
            parts += ["s" * (power > 0), tag("sup", str(power)) if power > 1 else ""]
    return joined(parts or ["0"])
