"""Columns that label the rows, such as Line or Mode. Rows from two production lines must not be merged."""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError
from loopwright.design.records.cells import is_state, is_value, tidy
from loopwright.design.records.columns import ColumnStore
from loopwright.design.records.headings import words
from loopwright.design.records.layout import mostly
from loopwright.design.records.record import Floats

_EQUIPMENT = re.compile(
    "((production|process) )?(line|train|unit|plant|site|area|zone|machine|equipment|asset|device|station"
    "|reactor|tank|vessel|oven|furnace|boiler|room|host|linie|anlage|maschine|ligne|línea|linea)"
    "( (no|nr|number|id|name))?"
)
_NUMBERED = re.compile(
    rf"line|train|unit|machine|station|linie|ligne|(?=.* (no|nr|number|id)$){_EQUIPMENT.pattern}"
)
_MAX_LABELS = 200  # a column with more holds comments or row numbers


class RowLabels:
    """The columns of text that no signal uses, and those whose heading names a piece of equipment."""

    def __init__(self, store: ColumnStore, used: Collection[int]) -> None:
        self._columns = []
        for n, heading in enumerate(store.headings):
            if n not in used and _holds_labels(store, n):
                codes = {"": 0}
                cells = (codes.setdefault(cell.strip(), len(codes)) for cell in store.cells(n))
                column = np.fromiter(cells, np.intp)
                self._columns.append((heading or f"column {n + 1}", list(codes), column))

    def check(self, name: str, rows: NDArray[np.intp], values: Floats) -> list[str]:
        """Refuse a signal whose `rows` come from several processes. Return notes on labels that change."""
        notes = []
        for heading, texts, column in self._columns:
            labels = column[rows]
            present = np.unique(labels[labels > 0]).tolist()
            if not 2 <= len(present) <= min(_MAX_LABELS, len(labels) // 2):
                continue
            kinds = [tidy(texts[code][:60]) for code in present]
            listed = ", ".join(kinds[:6]) + ", ..." * (len(kinds) > 6)
            if _EQUIPMENT.fullmatch(words(heading)) or _interleaved(labels, values):
                raise InputError(
                    f'"{name}" has rows for several values of "{heading}" ({listed}), which may be different '
                    f'processes; choose one with --where "{heading}={kinds[0]}", or repeat --where to keep '
                    "several"
                )
            notes.append(f'used the rows for every "{heading}" ({listed}); --where selects some of them')
        return notes


def _holds_labels(store: ColumnStore, column: int) -> bool:
    """Numbers are labels only under a heading like Line: a column headed Tank or Oven is a measurement."""
    numbered = _NUMBERED.fullmatch(words(store.headings[column]))
    return bool(numbered) or mostly(lambda cell: not (is_value(cell) or is_state(cell)), store, column)


def _interleaved(labels: NDArray[np.intp], values: Floats) -> bool:
    """Whether the labels alternate, and the values jump far more between labels than within each."""
    if np.mean(labels[1:] != labels[:-1]) < 0.3:
        return False
    within = sum(np.abs(np.diff(values[labels == kind])).sum() for kind in np.unique(labels))
    return bool(within < np.abs(np.diff(values)).sum() / 2)
