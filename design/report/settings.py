"""The report's Settings section: the numbers to enter, with every default filled in."""

from collections.abc import Iterator

from loopwright.config import Term, Tuning
from loopwright.design.report.markup import Html, block, note, table, tag
from loopwright.design.tuning.design import Design
from loopwright.design.wording import listed

_FIGURES = 8  # so that a file's numbers appear as they were written


def settings_section(tuning: Tuning) -> Iterator[Html]:
    yield note(
        "Each term adds kp (b sp − pv) + ki/s (sp − pv) + kd s/(tf s + 1) (c sp − pv) to its mv. "
        "Here b and c are the set-point weights, and tf is the time constant of the derivative filter. "
        "Gains are signed and in engineering units. The integral time ti is kp/ki, to five figures."
    )
    unit, count = tuning.time_unit, len(tuning.loops)
    yield block("Loops", _terms_table(tuning, tuning.terms[:count]))
    if outer := [f"{loop.pv} moves the set point of {loop.mv}" for loop in tuning.loops if loop.cascade]:
        yield note(f"Cascade: {'; '.join(outer)}.")
    if tuning.cross:
        yield block("Cross terms", _terms_table(tuning, tuning.terms[count:]))
    if tuning.feedforward:
        headings = ("disturbance", "mv", "gain", f"lead ({unit})", f"lag ({unit})", f"delay ({unit})")
        rows = [(f.disturbance, f.mv, f.gain, f.lead, f.lag, f.delay) for f in tuning.feedforward]
        yield block("Feed-forward", table(headings, rows, _FIGURES))
    if tuning.feedforward or any(each.lag or each.delay for each in tuning.cross):
        yield note("A lead, lag and delay multiply their term by (lead s + 1)/(lag s + 1) exp(−delay s).")


def trade_off_block(design: Design) -> Html:
    unit, seconds = design.tuning.time_unit, design.tuning.unit_seconds
    rows = [
        (
            row.cross_terms,
            listed([f"{pv} → {mv}" for pv, mv in row.added]) if row.added else None,
            *(row.setpoint_iae / seconds, row.load_iae / seconds, row.cost, row.ms),
            tag("strong", "chosen") if row.chosen else None,
        )
        for row in design.trade_off
    ]
    return block(
        "The benefit of each cross term",
        table(("cross terms", "added", "sp IAE", "load IAE", "cost", "Ms", ""), rows),
        note(f"IAE uses scaled signals, with time in {unit}. The cost is relative to having no cross terms."),
    )


def _terms_table(tuning: Tuning, terms: tuple[Term, ...]) -> Html:
    """In the tuning's time unit. A column that no term uses is left out."""
    unit, seconds = tuning.time_unit, tuning.unit_seconds
    columns: dict[str, list[str | float | None]] = {
        "pv": [term.pv for term in terms],
        "mv": [term.mv for term in terms],
        "kp": [term.kp for term in terms],
        f"ki (1/{unit})": [term.ki * seconds for term in terms],
        f"ti ({unit})": [float(f"{t.kp / t.ki / seconds:.5g}") if t.kp and t.ki else None for t in terms],
    }
    for name in ("kd", "tf", "lead", "lag", "delay"):
        if any(getattr(term, name) for term in terms):
            columns[f"{name} ({unit})"] = [getattr(term, name) / seconds for term in terms]
    columns["b"] = [term.b for term in terms]
    if any(term.kd for term in terms):
        columns["c"] = [term.c for term in terms]
    return table(list(columns), zip(*columns.values(), strict=True), _FIGURES)
