"""The matrices of an analysis, and the measures that `analyze --detail` adds."""

from collections.abc import Iterable, Mapping

import numpy as np
from rich.columns import Columns
from rich.table import Table
from rich.text import Text

from loopwright.cli.display.analysis_json import equivalent_in_unit, not_applicable
from loopwright.cli.display.output import console
from loopwright.cli.display.tables import make_table, print_rows
from loopwright.config import Plant
from loopwright.design import Analysis, Coupling, Equivalent, FrequencyAnalysis, Selection
from loopwright.design.linear.matrices import Real
from loopwright.design.wording import listed

_FREQUENCIES_SHOWN = 7


def print_detail(analysis: Analysis) -> None:
    plant, coupling = analysis.plant, analysis.coupling
    if len(analysis.directions) <= WIDEST_MATRIX:
        times = analysis.residence_time / plant.unit_seconds
        index = _index_in_plant_order(analysis, coupling) if coupling else None
        for matrices in (
            {f"Residence time ({plant.time_unit})": times, "RARTA": analysis.rarta},
            {"ERGA, bandwidth": analysis.erga, "RFA": analysis.rfa},
            {"ERGA, −180°": analysis.erga_critical, "RFA": analysis.rfa_critical},
            {"Interaction index": index},
        ):
            print_matrices(matrices, analysis)
    if analysis.selection:
        _print_selection(analysis.selection, plant)
    ends = {"weakest": analysis.directions[-1], "strongest": analysis.directions[0]}
    print_rows(
        ("Direction", "gain", "moving the inputs", "moves the outputs"),
        ((name, f"{end.gain:.4g}", _mix(end.inputs), _mix(end.outputs)) for name, end in ends.items()),
    )
    if coupling:
        _print_coupling(coupling, plant)
    if reasons := dict.fromkeys(not_applicable(analysis).values()):
        print_rows(("Not applicable",), ((reason,) for reason in reasons))


def _index_in_plant_order(analysis: Analysis, coupling: Coupling) -> Real:
    pairs, index = coupling.pairing.pairs, np.full(analysis.gain.shape, np.nan)
    rows, columns = map(analysis.outputs.index, pairs), map(analysis.inputs.index, pairs.values())
    index[np.ix_(list(rows), list(columns))] = coupling.interaction_index
    return index


def _print_selection(selection: Selection, plant: Plant) -> None:
    tall = len(plant.outputs) > len(plant.inputs)
    print_rows(
        (f"Best {'outputs' if tall else 'inputs'}", "smallest singular value", "RGA score"),
        (
            (
                ", ".join(each.outputs if tall else each.inputs),
                f"{each.least_singular_value:.4g}",
                f"{each.by_rga.score:.3g}" if each.by_rga else "no admissible pairing",
            )
            for each in selection.subsets
        ),
    )


def _print_coupling(coupling: Coupling, plant: Plant) -> None:
    few = len(coupling.pairing.pairs) <= 4
    print_rows(
        ("Output", "input", f"with the other loops closed ({plant.time_unit})"),
        (
            (each.output, each.input, _formula(equivalent_in_unit(each, plant.unit_seconds)))
            for each in coupling.equivalents
            if few or coupling.pairing.pairs[each.output] == each.input
        ),
    )
    if coupling.curves:
        _print_curves(coupling.curves, plant)
    rows, columns = ("yes" if held else "no" for held in (coupling.dominant_rows, coupling.dominant_columns))
    where = "at every frequency" if coupling.curves else "in the steady state"
    console.print(f"Diagonally dominant {where}, after scaling: by rows {rows}, by columns {columns}\n")


def _print_curves(curves: FrequencyAnalysis, plant: Plant) -> None:
    columns = {
        f"rad/{plant.time_unit}": curves.omega * plant.unit_seconds,
        "largest σ": curves.singular_values[:, 0],
        "smallest σ": curves.singular_values[:, -1],
        "RGA number": curves.rga_number,
        "row ratio": curves.row_dominance.max(axis=1),
        "column ratio": curves.column_dominance.max(axis=1),
        "1/μ(E)": curves.mu_limit,
    }
    shown = {heading: values for heading, values in columns.items() if values is not None}
    places = np.linspace(0, len(curves.omega) - 1, _FREQUENCIES_SHOWN).astype(int)
    print_rows(
        shown,
        (["-" if np.isnan(values[n]) else f"{values[n]:.3g}" for values in shown.values()] for n in places),
    )


def _mix(weights: dict[str, float]) -> str:
    largest_first = sorted(weights.items(), key=lambda item: -abs(item[1]))
    return listed([f"{name} {weight:+.2f}" for name, weight in largest_first if abs(weight) >= 0.005])


def _formula(element: Equivalent) -> str:
    gain = f"{element.gain:.4g}"
    if element.a1 is None:
        return f"{gain}{'/s' * element.integrates} in the steady state"
    powers = [f"{value:.4g}{power}" for value, power in ((element.a2, "s^2"), (element.a1, "s")) if value]
    lags = f" / ({' + '.join(powers)} + 1)" if powers else ""
    delay = f" exp(-{element.delay:.4g}s)" if element.delay else ""
    return f"{gain}{delay}{lags}{' / s' * element.integrates}{', reduced' * element.reduced}"


WIDEST_MATRIX = 8


def print_matrices(matrices: Mapping[str, Real | None], analysis: Analysis) -> None:
    """Side by side where they fit, with the recommended pairs in bold."""
    tables = [
        _matrix_table(title, matrix, analysis)
        for title, matrix in matrices.items()
        if matrix is not None and np.nan_to_num(matrix).any()
    ]
    if tables:
        console.print(Columns(tables, padding=(1, 4)), "", sep="\n")


def _matrix_table(title: str, matrix: Real, analysis: Analysis) -> Table:
    paired = analysis.pairing or {}
    rows, columns = (_shown(analysis.outputs, paired), _shown(analysis.inputs, paired.values()))
    body = []
    for i, output in rows.items():
        cells = (
            Text("-" if np.isnan(value) else f"{value:.4g}", "bold" if paired.get(output) == name else "")
            for name, value in zip(columns.values(), matrix[i, list(columns)], strict=True)
        )
        body.append([Text(output), *cells])
    return make_table([title, *columns.values()], body, numbers=range(1, len(columns) + 1))


def _shown(names: tuple[str, ...], used: Iterable[str]) -> dict[int, str]:
    """Of many signals, only those that the pairing uses."""
    kept = set(used if len(names) > WIDEST_MATRIX else names) or set(names[:WIDEST_MATRIX])
    return {n: name for n, name in enumerate(names) if name in kept}
