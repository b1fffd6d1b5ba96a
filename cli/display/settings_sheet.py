"""How a settings sheet is shown. No line is cut to the terminal's width: half a number is a wrong one."""

from collections.abc import Iterable, Mapping

from loopwright.cli.display.output import console
from loopwright.config.files import printable
from loopwright.design.export import LoopSettings, Sheet
from loopwright.design.export.table import Cell, lost_text, setting_cells, shown_forms, span_text

_MOST_LOST = 150


def print_sheet(sheet: Sheet) -> None:
    if sheet.verdict and not sheet.verdict.stable:  # on the sheet itself, which may be piped to a file
        _say("These settings are UNSTABLE on the plant's model. Do not use them as they are.", "bold red")
        _say("")
    for name, loop in sheet.loops.items():
        _print_loop(sheet, name, loop)
    used = {form for loop in sheet.loops.values() for form in shown_forms(loop)}
    for form, equation in sheet.equations.items():
        if form in used:
            _say(f"{form:14}{equation}")
    if sheet.band:
        _say(f"{'':14}gain = 100/band")
    if sheet.repeats:
        _say(f"{'':14}ti = 1/repeats, in minutes")
    for lost in sheet.lost[:_MOST_LOST]:
        _say(f"not exported: {lost_text(lost)}")
    if len(sheet.lost) > _MOST_LOST:
        _say(f"not exported: {len(sheet.lost) - _MOST_LOST} more; --json or -o FILE lists them all")
    for note in sheet.notes:
        _say(f"note: {note}")


def _print_loop(sheet: Sheet, name: str, loop: LoopSettings) -> None:
    _say(f"{name} → {loop.mv}", "bold")
    _say(f"  {loop.action or 'no'} action: {loop.action_in_words}")
    _say(f"  gains in {loop.gain_unit}")
    if sheet.units != "engineering":
        for signal, span in ((name, loop.pv_span), (loop.mv, loop.mv_span)):
            if span.range:
                _say(f"  {signal} spans {span_text(span)}")
    for remark in loop.remarks:
        _say(f"  {remark}")

    forms = shown_forms(loop)
    rows = {form: setting_cells(sheet, each) for form, each in forms.items() if not each.impossible}
    headings = [
        heading for heading in next(iter(rows.values()), ()) if _says_something(heading, rows.values())
    ]
    table = [["", *headings], *([form, *(_text(row[key]) for key in headings)] for form, row in rows.items())]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for first, *cells in table if rows else ():
        numbers = "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
        _say(f"  {first:{widths[0]}}{numbers}".rstrip())

    remarks: dict[str, list[str]] = {}
    for form, each in forms.items():
        for remark in [f"impossible: {each.impossible}"] if each.impossible else each.remarks:
            remarks.setdefault(remark, []).append(form)
    for remark, where in remarks.items():
        _say(f"  {', '.join(where)}: {remark}")
    _say("")


def _says_something(heading: str, rows: Iterable[Mapping[str, Cell]]) -> bool:
    return any(row[heading] is not None for row in rows)


def _text(cell: Cell) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else f"{cell:.4g}"


def _say(line: str, style: str | None = None) -> None:
    console.print(printable(line), style=style, soft_wrap=True)
