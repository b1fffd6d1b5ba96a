"""An I/O list, read into points."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice

from loopwright.config import InputError
from loopwright.design.commissioning.addresses import is_first_address
from loopwright.design.commissioning.columns import find_header, recognise
from loopwright.design.commissioning.points import IoPoint, ListDefaults
from loopwright.design.commissioning.vocabulary import IO_TYPES, ROLES, TABLES, TYPES, normalize
from loopwright.design.records.cells import NumberParser, tidy
from loopwright.design.records.headings import words
from loopwright.design.records.table import TextTable

MAX_LIST_ROWS = 20_000
EXPECTED_WORDS = ("tag", "address", "node", "type", "role")

_BLANKS = ("-", "--", "–", "—", "n/a", "none")
_NUMERIC = ("raw_low", "raw_high", "range_low", "range_high")


@dataclass(frozen=True)
class ListOptions:
    address_base: int | None = None
    table: str | None = None
    order: str | None = None
    mark: str | None = None


def read_points(table: TextTable, options: ListOptions, notes: list[str]) -> list[IoPoint]:
    """Each point carries its own problems."""
    rows = [
        (number, [tidy(cell) for cell in cells]) for number, cells in islice(table.rows, MAX_LIST_ROWS + 1)
    ]
    if len(rows) > MAX_LIST_ROWS:
        raise InputError(f"is beyond the limit of {MAX_LIST_ROWS:,} rows for an I/O list")
    start = find_header(rows)
    headings = rows[start][1]
    columns = recognise(headings)
    notes.append(f"read {table.form}")
    if unused := [f'"{each}"' for n, each in enumerate(headings) if each and n not in columns.values()]:
        notes.append(f"left out the columns {', '.join(unused)}")

    points, skipped = [], []
    for number, cells in rows[start + 1 :]:
        named = {kind: cells[n] for kind, n in columns.items() if n < len(cells)}
        point = IoPoint(number, _normalized_cells(named))
        is_title = not any(point.cells[kind] for kind in ("address", "node", "role", "io", "type"))
        if cells == headings or is_title or re.fullmatch(r"(?i)(spare|reserved?)[\W_]*\d*", point.name):
            skipped.append(str(number))
            continue
        if any(cells[len(headings) :]):
            point.problems.append("has more cells than the header; quote cells that hold the separator")
        points.append(point)
    if skipped:
        notes.append(f"passed over spares, titles and notes in rows {', '.join(skipped)}")

    address_heading = words(headings[columns["address"]]) if "address" in columns else ""
    defaults = _list_defaults(points, address_heading, table.separator, options)
    for point in points:
        point.interpret(defaults)
    places = [point.keys for point in points if not point.node]
    if options.address_base == 0 and places and all("register" in keys for keys in places):
        raise InputError(
            "has only numbers like 40001, which count from 1 whatever --address-base says; "
            "if 40001 is the device's second register, list plain addresses and a Table column"
        )
    notes += defaults.numbers.notes
    return points


def _normalized_cells(named: dict[str, str]) -> dict[str, str]:
    """Columns headed Type, Role and I/O are filled with one another's words, so go by the word."""
    cells = defaultdict(str, {kind: text for kind, text in named.items() if text.casefold() not in _BLANKS})
    if word := normalize(text := cells.pop("either_type", "")):
        vocabularies = (("io", IO_TYPES), ("role", ROLES), ("type", TYPES), ("table", TABLES))
        kind = next(
            (kind for kind, known in vocabularies if word in known), "io" if cells["type"] else "type"
        )
        cells[kind] = cells[kind] or text
    if normalize(cells["io"]) in ROLES.keys() - IO_TYPES.keys() and not cells["role"]:
        cells["role"] = cells.pop("io")
    elif normalize(cells["role"]) in IO_TYPES.keys() - ROLES.keys():
        cells["role"], cells["io"] = (
            {"ai": "pv", "ao": "mv"}.get(IO_TYPES[normalize(cells["role"])], "tag"),
            cells["role"],
        )
    for kind in ("address", "unit_id", "bit"):
        if kind != "address" or TYPES.get(normalize(cells["type"]), "bool") != "bool":  # else .0 is a bit
            cells[kind] = cells[kind].removesuffix(".0")
    if re.fullmatch(r"[1-9]\d{1,2}[,.]\d{3}", cells["address"]):  # a spreadsheet's thousands mark
        cells["address"] = re.sub(r"\D", "", cells["address"])
    return cells


def _list_defaults(
    points: list[IoPoint], heading: str, separator: str | None, options: ListOptions
) -> ListDefaults:
    base = options.address_base
    if base is None:
        base = (
            1 if re.search(r"\b(1|one)", heading) else 0 if re.search(r"\b(0|zero|offset)", heading) else None
        )
    from_zero = {point.device for point in points if is_first_address(point.cells["address"])}
    roles = {ROLES.get(normalize(point.cells["role"])) for point in points}
    return ListDefaults(
        NumberParser((point.cells[kind] for point in points for kind in _NUMERIC), options.mark, separator),
        {point.device: 0 if base is None and point.device in from_zero else base for point in points},
        options.table or next((table for table in ("holding", "input") if table in heading), None),
        options.order,
        has_roles=bool(roles & {"pv", "mv", "cv"}),
        has_mvs="mv" in roles,
    )
