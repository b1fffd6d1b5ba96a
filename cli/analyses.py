"""How an analysis is shown. Times, and the slopes of integrating elements, are in the plant's unit."""

from dataclasses import asdict

import numpy as np
from rich.table import Table
from rich.text import Text

from loopwright.cli.output import console, print_warning
from loopwright.config import Plant
from loopwright.design import Analysis, Pairing
from loopwright.design.matrices import Real

_WIDEST_MATRIX = 8


def analysis_fields(analysis: Analysis, plant: Plant) -> dict[str, object]:
    return {
        "outputs": analysis.outputs,
        "inputs": analysis.inputs,
        "time_unit": plant.time_unit,
        "gain": _gain(analysis, plant),
        "integrators": analysis.integrators,
        "residence_time": analysis.residence_time / plant.unit_seconds,
        "rga": analysis.rga,
        "rnga": analysis.rnga,
        "erga": analysis.erga,
        "singular_values": analysis.singular_values,
        "condition_number": analysis.condition_number,
        "rule": analysis.rule,
        "pairing": analysis.pairing,
        "niederlinski": analysis.ranked[0].niederlinski if analysis.ranked else None,
        "ranked": [asdict(pairing) for pairing in analysis.ranked],
        "rejected": [asdict(pairing) for pairing in analysis.rejected],
        "published_zeta": analysis.published_zeta and asdict(analysis.published_zeta),
        "warnings": analysis.warnings,
    }


def print_analysis(analysis: Analysis, plant: Plant) -> None:
    matrices = {
        "Gain": _gain(analysis, plant),
        f"Residence time ({plant.time_unit})": analysis.residence_time / plant.unit_seconds,
        "RGA": analysis.rga,
        "RNGA": analysis.rnga,
        "ERGA": analysis.erga,
    }
    if len(analysis.inputs) > _WIDEST_MATRIX:
        console.print("The matrices are too wide for a terminal; --json has them.\n")
    else:
        for title, matrix in matrices.items():
            if matrix is not None and np.nan_to_num(matrix).any():
                _print_matrix(title, matrix, analysis)
    largest, least = analysis.singular_values[[0, -1]]
    console.print(
        f"Scaled singular values from {largest:.4g} to {least:.4g}; "
        f"condition number {analysis.condition_number:.4g}\n"
    )
    if analysis.ranked:
        _print_ranking(analysis)
    for pairing in analysis.rejected:
        console.print(f"Rejected {_pairs(pairing, analysis)}: {pairing.objection}")
    if analysis.ranked:
        best = analysis.ranked[0]
        table = Table("Pair", "with", "relative gain", box=None, pad_edge=False)
        for (output, source), gain in zip(best.pairs.items(), best.relative_gains, strict=True):
            table.add_row(output, source, f"{gain:.3g}")
        console.print("", table, sep="\n")
    for warning in analysis.warnings:
        print_warning(warning)


def _gain(analysis: Analysis, plant: Plant) -> Real:
    return np.asarray(analysis.gain * plant.unit_seconds**analysis.integrators)


def _print_matrix(title: str, matrix: Real, analysis: Analysis) -> None:
    table = Table(title, box=None, pad_edge=False)
    for name in analysis.inputs:
        table.add_column(Text(name), justify="right", overflow="fold")
    paired = analysis.pairing or {}
    for output, row in zip(analysis.outputs, matrix, strict=True):
        cells = [
            Text("-" if np.isnan(value) else f"{value:.4g}", "bold" if paired.get(output) == name else "")
            for name, value in zip(analysis.inputs, row, strict=True)
        ]
        table.add_row(output, *cells)
    console.print(table, "", sep="\n")


def _print_ranking(analysis: Analysis) -> None:
    table = Table(
        f"Admissible pairings, by {analysis.rule}", "score", "NI", "integrity", box=None, pad_edge=False
    )
    for pairing in analysis.ranked:
        integrity = {True: "yes", False: "no", None: "not known"}[pairing.integrity]
        table.add_row(
            _pairs(pairing, analysis), f"{pairing.score:.3g}", f"{pairing.niederlinski:.3g}", integrity
        )
    console.print(table)


def _pairs(pairing: Pairing, analysis: Analysis) -> str:
    """In the form that --pairing takes; on a large plant, only where it differs from the best."""
    best = analysis.pairing if len(pairing.pairs) > _WIDEST_MATRIX else None
    text = ", ".join(f"{pv}={mv}" for pv, mv in pairing.pairs.items() if not best or best[pv] != mv)
    return text if not best else f"as below, but {text}" if text else "as below"
