"""Matrices and lists as terminal tables."""

from collections.abc import Iterable, Mapping

import numpy as np
from rich.columns import Columns
from rich.table import Table
from rich.text import Text

from loopwright.cli.display.output import console
from loopwright.design import Analysis
from loopwright.design.linear.matrices import Real

WIDEST_MATRIX = 8


def print_rows(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(Text(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console.print(table, "", sep="\n")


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
    table = Table(box=None, pad_edge=False)
    table.add_column(title, overflow="fold")
    for name in columns.values():
        table.add_column(Text(name), justify="right", overflow="fold")
    for i, output in rows.items():
        cells = [
            Text("-" if np.isnan(value) else f"{value:.4g}", "bold" if paired.get(output) == name else "")
            for name, value in zip(columns.values(), matrix[i, list(columns)], strict=True)
        ]
        table.add_row(Text(output), *cells)
    return table


def _shown(names: tuple[str, ...], used: Iterable[str]) -> dict[int, str]:
    """Of many signals, only those that the pairing uses."""
    kept = set(used if len(names) > WIDEST_MATRIX else names) or set(names[:WIDEST_MATRIX])
    return {n: name for n, name in enumerate(names) if name in kept}
