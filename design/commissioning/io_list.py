"""Read an I/O list (CSV or xlsx) into points, and from those into a validated `Draft` of a site."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from loopwright.config import InputError, format_duration
from loopwright.config.files import PathLike
from loopwright.design.commissioning.addresses import is_first_address
from loopwright.design.commissioning.columns import find_header, recognise
from loopwright.design.commissioning.draft import Draft
from loopwright.design.commissioning.points import IoPoint, ListDefaults
from loopwright.design.commissioning.vocabulary import (
    CURVES,
    IO_TYPES,
    ROLE_OF_IO,
    ROLES,
    TABLES,
    TYPES,
    normalize,
)
from loopwright.design.records import ReadOptions
from loopwright.design.records.cells import SUMMARY, NumberParser, tidy
from loopwright.design.records.headings import words
from loopwright.design.records.table import TextTable, open_table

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


def read_io_list(
    path: PathLike,
    name: str = "unit",
    period: float = 1.0,
    devices: Sequence[str] = (),
    *,
    address_base: int | None = None,
    table: str | None = None,
    order: str | None = None,
    options: ReadOptions | None = None,
) -> Draft:
    """Read an I/O list, and draft a site from it.

    Parameters
    ----------
    path
        A CSV or xlsx file with a row for each tag.
    name
        The unit's name.
    period
        The scan period, in seconds.
    devices
        Each device's address, as ``--device`` takes it: ``"127.0.0.1:502"`` or ``"plc=127.0.0.1:502#3"``.
        A device without one gets a loopback address, for the soft plant.
    address_base
        Whether plain Modbus addresses count from 0 or from 1.
    table
        The register table, ``"holding"`` or ``"input"``, for rows that name none and are not outputs.
    order
        The byte order, such as ``"CDAB"``, for 32-bit and 64-bit values that name none.
    options
        The file's ``decimal``, ``encoding``, ``separator`` and ``sheet``, if they cannot be detected.

    Returns
    -------
    Draft
        The site's tags, devices and loops, with notes and warnings.

    Raises
    ------
    InputError
        With all of the list's errors, by row. Messages name the ``init`` flags that match these parameters.
    """
    if address_base not in (None, 0, 1):
        raise InputError("--address-base must be 0 or 1")
    options, notes = options or ReadOptions(), list[str]()
    with open_table(path, options, EXPECTED_WORDS) as rows:
        points = read_points(rows, ListOptions(address_base, table, order, options.mark), notes)
        draft = Draft(name, format_duration(period), points, notes)
        draft.address_devices(devices)
        draft.validate()
    return draft


def read_points(table: TextTable, options: ListOptions, notes: list[str]) -> list[IoPoint]:
    """Return a point for each row. A row's errors are not raised, but left in its point's `problems`."""
    rows = [(number, list(map(tidy, cells))) for number, cells in islice(table.rows, MAX_LIST_ROWS + 1)]
    if len(rows) > MAX_LIST_ROWS:
        raise InputError(f"exceeds the limit of {MAX_LIST_ROWS:,} rows for an I/O list")
    start = find_header(rows)
    headings = rows[start][1]
    columns = recognise(headings)
    notes.append(f"read {table.form}")
    if unused := [f'"{each}"' for n, each in enumerate(headings) if each and n not in columns.values()]:
        notes.append(f"ignored the columns {', '.join(unused)}")

    points, skipped = [], []
    for number, cells in rows[start + 1 :]:
        named = {kind: cells[n] for kind, n in columns.items() if n < len(cells)}
        point = IoPoint(number, _normalized_cells(named))
        is_title = not any(point.cells[kind] for kind in ("address", "node", "role", "io", "type"))
        is_total = SUMMARY.fullmatch(point.name) and not (point.cells["type"] or point.cells["description"])
        if (
            cells == headings
            or is_title
            or is_total
            or re.fullmatch(r"(?i)(spare|reserved?)[\W_]*\d*", point.name)
        ):
            skipped.append(str(number))
            continue
        if any(cells[len(headings) :]):
            point.problems.append("has more cells than the header; quote cells that contain the separator")
        points.append(point)
    if skipped:
        notes.append(f"skipped spares, titles, totals and notes in rows {', '.join(skipped)}")

    address_heading = words(headings[columns["address"]]) if "address" in columns else ""
    defaults = _list_defaults(points, address_heading, table.separator, options)
    for point in points:
        point.interpret(defaults)
    places = [point.keys for point in points if not point.node]
    if options.address_base == 0 and places and all("register" in keys for keys in places):
        raise InputError(
            "has only register numbers like 40001, which count from 1 regardless of --address-base; "
            "omit the flag, or if 40001 is the second register, list addresses like 12 with a Table column"
        )
    notes += defaults.numbers.notes
    return points


def _normalized_cells(named: dict[str, str]) -> dict[str, str]:
    """Clean a row's cells. Lists mix up the Type, Role and I/O columns, so sort those by their contents."""
    cells = defaultdict(str, {kind: text for kind, text in named.items() if text.casefold() not in _BLANKS})
    if word := normalize(text := cells.pop("either_type", "")):
        vocabularies = (("io", IO_TYPES), ("role", ROLES), ("type", TYPES), ("table", TABLES))
        fallback = "io" if cells["type"] else "type"
        kind = next((kind for kind, known in vocabularies if word in known), fallback)
        cells[kind] = cells[kind] or text
    if normalize(cells["factor"]) in CURVES:  # a column headed Scaling may hold either
        cells["curve"] = cells.pop("factor")
    if normalize(cells["io"]) in ROLES.keys() - IO_TYPES.keys() and not cells["role"]:
        cells["role"] = cells.pop("io")
    elif normalize(cells["role"]) in IO_TYPES.keys() - ROLES.keys():
        cells["io"] = cells["role"]
        cells["role"] = ROLE_OF_IO.get(IO_TYPES[normalize(cells["io"])], "tag")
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
    if base is None and re.search(r"\b(1|one)", heading):
        base = 1
    elif base is None and re.search(r"\b(0|zero|offset)", heading):
        base = 0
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
