"""Engineering units in cells and headings, and conversion between their prefixes, such as W and kW."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loopwright.config import InputError, Site
from loopwright.design.records.cells import UNIT, NumberParser, is_unit
from loopwright.design.records.record import Floats, Record

_PREFIXES = {"μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "h": 1e2, "k": 1e3, "M": 1e6}
_PREFIXED = re.compile(r"([μmchkM]?)((?:[AVWglm]|Pa|bar[ag]?|Hz)(?:/.+)?)")
_SPELLINGS = {
    r"^(?:[°o]|deg)(?=[CFK]$)": "",
    r"^(?:pct|percent)$": "%",
    r"(?<=/)hr$": "h",
    r"(?<=/)sec$": "s",
    r"(?<![A-Za-z]{2})L(?=/|$)": "l",
}
_UNIT_IN_CELL = re.compile(rf"(.*[\d.,)-])\s?({UNIT})\s*")
_NOT_IN_A_NUMBER = re.compile(r"[^\d\s.,eE+-]")


def conversion_factor(unit: str, target: str) -> float | None:
    """Return what a value in `unit` is multiplied by to be in `target`, if only their prefixes differ.

    >>> conversion_factor("kW", "W"), conversion_factor("degC", "°C"), conversion_factor("°F", "°C")
    (1000.0, 1.0, None)
    """
    (size, base), (target_size, target_base) = _prefix_and_base(unit), _prefix_and_base(target)
    return size / target_size if base == target_base else None


def split_cell(cell: str) -> tuple[str, str]:
    """Return a cell's number and its unit, which is "" if it has none."""
    parts = _UNIT_IN_CELL.fullmatch(cell) if len(cell) < 80 else None
    return (parts[1], parts[2]) if parts else (cell, "")


def read_values(
    cells: Sequence[str], row_units: Sequence[str] | None, stated: str, parser: NumberParser, name: str
) -> tuple[Floats, str]:
    """Return a signal's values in one unit, and that unit.

    A value's unit is in its cell, or else in `row_units`. The result is in the `stated` unit of the heading
    if the values convert to it, and otherwise in their commonest unit.
    """
    if row_units is None and not _NOT_IN_A_NUMBER.search(" ".join(cells)):
        return parser.read(cells, name), stated
    parts = {cell: split_cell(cell) for cell in set(cells)}
    units = [parts[cell][1] or (row_units[n] if row_units else "") for n, cell in enumerate(cells)]
    of_row, values = np.array(units), np.empty(len(cells))
    for unit in dict.fromkeys(units):  # one at a time: 1.020 beside 970 means thousands only in one unit
        rows = np.flatnonzero(of_row == unit)
        values[rows] = parser.read([parts[cells[n]][0] for n in rows.tolist()], name)

    used = Counter(of_row[np.isfinite(values) & (values != 0)].tolist())
    named = [unit for unit, _ in used.most_common() if unit]
    if not named:
        return values, stated
    target = stated if conversion_factor(named[0], stated) else named[0]
    factors = {unit: conversion_factor(unit, target) for unit in named}
    if other := next((unit for unit, factor in factors.items() if factor is None), None):
        raise InputError(f'"{name}" has values in both {target} and {other}; export it in one unit')
    if used[""] and target != stated and set(factors.values()) != {1.0}:
        raise InputError(
            f'"{name}" has values in {" and ".join(named)}, and some with no unit; give every value a unit'
        )
    for unit, factor in factors.items():
        if factor and factor != 1:
            values[of_row == unit] *= factor
            parser.notes.append(f'"{name}": converted the values in {unit} to {target}')
    return values, target


def in_common_units(records: Sequence[Record], site: Site | None) -> tuple[list[Record], list[str]]:
    """Convert each signal to its tag's unit, or else to the first record's. Warn where that is impossible."""
    targets = (
        {name: (tag.unit, "the site file") for name, tag in site.tags.items() if tag.unit} if site else {}
    )
    converted, warnings = [], []
    for record in records:
        series, notes = dict(record.series), list(record.notes)
        for name, each in record.series.items():
            if not each.unit:
                continue
            target, source = targets.setdefault(name, (each.unit, record.source))
            factor = conversion_factor(each.unit, target)
            if factor is None and is_unit(each.unit) and is_unit(target):
                warnings.append(
                    f'"{name}" is in {each.unit} in {record.source}, but in {target} in {source}. It was not '
                    "converted, so its gains are wrong unless those units are the same size"
                )
            elif factor and factor != 1:
                series[name] = replace(each, values=each.values * factor, unit=target)
                notes.append(f'"{name}": converted from {each.unit} to {target}, its unit in {source}')
        converted.append(replace(record, series=series, notes=tuple(notes)))
    return converted, warnings


def _prefix_and_base(unit: str) -> tuple[float, str]:
    text = unicodedata.normalize("NFKC", unit).replace(" ", "")
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    parts = _PREFIXED.fullmatch(text)
    return (_PREFIXES[parts[1]], parts[2]) if parts else (1.0, text)
