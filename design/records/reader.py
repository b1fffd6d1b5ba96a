"""From a file to a record."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopwright.config.files import PathLike
from loopwright.design.records.options import ReadOptions
from loopwright.design.records.record import Record, Series


def read_record(path: PathLike, names: Sequence[str], options: ReadOptions = ReadOptions()) -> Record:
    header, *rows = csv.reader(Path(path).read_text().splitlines())
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    series = {}
    for name in names:
        values = table[:, [each.strip() for each in header].index(name)]
        good = np.isfinite(values)
        series[name] = Series(table[good, 0] - table[0, 0], values[good])
    return Record(str(path), series, (f"read {len(rows)} rows",))
