"""A settings sheet as headings and cells, for both the terminal and files."""

from collections.abc import Iterator

from loopwright.design.export.pid_forms import Form
from loopwright.design.export.sheet import BlockSettings, LoopSettings, Lost, Sheet
from loopwright.design.export.spans import Span

Cell = str | float | None

_SOURCES = {"given": "as given", "site": "from the site", "plant": "from the plant"}


def shown_forms(loop: LoopSettings) -> dict[Form, BlockSettings]:
    """series-exact is left out where it only repeats series."""
    repeated = loop.forms.get("series-exact") == loop.forms.get("series")
    return {form: each for form, each in loop.forms.items() if not (repeated and form == "series-exact")}


def setting_cells(sheet: Sheet, settings: BlockSettings) -> dict[str, Cell]:
    """By heading. An infinite time or band reads "off": a blank could be taken for 0, its opposite."""
    time, timed = sheet.time_unit, settings.repeats_per_minute is not None
    band = "off" if settings.gain == 0 else settings.band
    ti = "off" if timed and settings.ti is None else settings.ti
    return {
        **({"band (%)": band} if sheet.band else {"gain": settings.gain}),
        f"ki (1/{time})": settings.ki,
        f"kd ({time})": settings.kd,
        **({"repeats/min": settings.repeats_per_minute} if sheet.repeats else {f"ti ({time})": ti}),
        f"td ({time})": settings.td,
        f"tf ({time})": settings.tf,
        "N": settings.n,
        "D on": settings.derivative_on,
        "b": settings.b,
        "c": settings.c,
    }


def span_text(span: Span) -> str:
    if not span.range or not span.source:
        return ""
    raw = span.raw if span.source == "site" else None  # the counts belong to the site's range
    counts = f" (raw {raw[0]:.10g} to {raw[1]:.10g})" if raw else ""
    ends = f"{span.range[0]:.10g} to {span.range[1]:.10g} {span.unit}".strip()
    return f"{ends}, {_SOURCES[span.source]}{counts}"


def lost_text(lost: Lost) -> str:
    settings = ", ".join(f"{key} = {value:.6g}" for key, value in lost.settings.items())
    return f'{lost.kind} from "{lost.source}" to "{lost.mv}": {settings}'


def setting_rows(sheet: Sheet) -> Iterator[dict[str, Cell]]:
    """A row for each loop and form, which says all that is needed to enter it."""
    for name, loop in sheet.loops.items():
        for form, settings in shown_forms(loop).items():
            remarks = [f"impossible: {settings.impossible}"] if settings.impossible else settings.remarks
            yield {
                "loop": name,
                "mv": loop.mv,
                "form": form,
                "action": loop.action,
                **setting_cells(sheet, settings),
                "gain unit": loop.gain_unit,
                "action in words": loop.action_in_words,
                "action on raw": loop.raw_action,
                "pv span": span_text(loop.pv_span),
                "mv span": span_text(loop.mv_span),
                "equation": sheet.equations[form],
                "remarks": ". ".join([*remarks, *loop.remarks]),
            }


def remark_rows(sheet: Sheet) -> Iterator[dict[str, Cell]]:
    """Yield the warnings, notes and lost terms of the whole sheet. Each row has its kind under "form"."""
    remarks = {"warning": sheet.warnings, "note": sheet.notes, "lost": [*map(lost_text, sheet.lost)]}
    return ({"form": kind, "remarks": text} for kind, texts in remarks.items() for text in texts)
