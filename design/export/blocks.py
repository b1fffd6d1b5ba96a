"""One loop's entries in a sheet: its action, and its settings in each form."""

import math
from collections.abc import Sequence
from dataclasses import replace

from loopwright.config import InputError, Term
from loopwright.design.export import pid_forms
from loopwright.design.export.pid_forms import Form, NoSuchForm
from loopwright.design.export.sheet import Action, BlockSettings, LoopSettings
from loopwright.design.export.spans import Span, Units

_CONVERSIONS = {"ideal": pid_forms.ideal, "series": pid_forms.series, "series-exact": pid_forms.series_exact}
_LARGEST = 1e50  # beyond what a PLC holds, and small enough that no conversion overflows
_SAME_FEEDBACK = "only the set-point response differs"


def loop_settings(
    term: Term,
    pv: Span,
    mv: Span,
    wanted: Sequence[Form],
    units: Units,
    seconds: float,
    *,
    cascade: bool,
    has_site: bool,
) -> LoopSettings:
    """Convert one loop. `seconds` is the length of the sheet's time unit; raw counts need a site file."""
    factor = pv.worth(units) / mv.worth(units) if mv.worth(units) else math.inf
    sign = pid_forms.direction(term) * math.copysign(1, factor)
    positive = pid_forms.scaled(term, factor * sign)
    sizes = [abs(getattr(positive, name)) for name in ("kp", "ki", "kd", "tf") if getattr(term, name)]
    if not all(1 / _LARGEST < size < _LARGEST for size in [*sizes, abs(factor)]):
        raise InputError(f'the settings of "{term.pv}" are too large or too small for these units')
    settings = {form: _in_form(positive, form, seconds, units == "percent") for form in wanted}

    raw_sign = pid_forms.direction(term) * math.copysign(1, pv.per_count) * math.copysign(1, mv.per_count)
    falling = [name for name, span in ((term.pv, pv), (term.mv, mv)) if span.per_count < 0]
    remarks = (_falling_counts(falling, pid_forms.direction(term), raw_sign),) if falling and sign else ()
    return LoopSettings(
        mv=term.mv,
        cascade=cascade,
        action=_action(sign),
        action_in_words=_in_words(term, sign, cascade, units == "raw"),
        raw_action=_action(raw_sign) if has_site else None,
        gain_unit=f"{mv.unit_in(units) or 'mv unit'} per {pv.unit_in(units) or 'pv unit'}",
        pv_span=pv,
        mv_span=mv,
        forms=settings,
        remarks=remarks,
    )


def _action(sign: float) -> Action | None:
    """The error is sp − pv, so a positive gain lowers the output as the pv rises: reverse action."""
    return "reverse" if sign > 0 else "direct" if sign < 0 else None


def _in_words(term: Term, sign: float, cascade: bool, raw: bool) -> str:
    if not sign:
        return "every gain is 0, so the block moves nothing"
    moved = f'the set point of "{term.mv}"' if cascade else f'"{term.mv}"'
    words = f'when "{term.pv}" rises, the block {"lowers" if sign > 0 else "raises"} {moved}'
    if term.kp * term.ki < 0:
        words += " in the end, after a first move the other way"
    return f"{words}, both in raw device values" if raw else words


def _falling_counts(names: list[str], sign: float, raw_sign: float) -> str:
    listed = " and ".join(f'"{name}"' for name in names)
    return (
        f"the counts of {listed} fall as the value rises: a block on scaled values must be {_action(sign)} "
        f"acting; a block on raw counts, or on percent of the raw signal, must be {_action(raw_sign)} acting"
    )


def _in_form(term: Term, form: Form, seconds: float, percent: bool) -> BlockSettings:
    remarks = []
    if form == "parallel":
        settings = BlockSettings(gain=term.kp, ki=term.ki * seconds, kd=term.kd / seconds, b=term.b, c=term.c)
        td = term.kd / term.kp if term.kp else 0.0
        if min(term.kp, term.kd) < 0:
            remarks.append("the negative gain is intended; check that the block accepts a negative value")
    else:
        try:
            block = _CONVERSIONS[form](term)
        except NoSuchForm as reason:
            return BlockSettings(impossible=str(reason))
        td = block.td
        settings = BlockSettings(
            gain=block.gain,
            ti=block.ti / seconds if term.ki else None,
            repeats_per_minute=60 * term.ki / block.gain,
            td=td / seconds,
            b=block.b,
            c=block.c,
            mismatch=block.mismatch,
        )
        if form == "series" and block.mismatch >= 0.005:
            remarks.append(f"{pid_forms.IGNORES_FILTER}, so the block is off by up to {block.mismatch:.0%}")
    if percent and settings.gain:
        settings = replace(settings, band=100 / settings.gain)
    settings = _with_derivative(settings, term, td, seconds)
    if term.kd and not term.tf:
        remarks.append("the derivative has no filter; if the block requires one, use its shortest time")
    return replace(settings, remarks=(*remarks, *_weight_remarks(settings, term)))


def _with_derivative(settings: BlockSettings, term: Term, td: float, seconds: float) -> BlockSettings:
    if not term.kd:
        return replace(settings, c=None)
    return replace(
        settings,
        tf=term.tf / seconds,
        n=td / term.tf if td > 0 and term.tf else None,
        derivative_on="error" if settings.c == 1 else "weighted error" if settings.c else "pv",
    )


def _weight_remarks(settings: BlockSettings, term: Term) -> list[str]:
    if settings.b is None:
        return [f"the set-point weights b = {term.b:g} and c = {term.c:g} are lost; {_SAME_FEEDBACK}"]
    unusual = ["b"] * (settings.b != 1) + ["c"] * (settings.c not in (None, 0, 1))
    return (
        [f"if the block has no set-point weight {' or '.join(unusual)}, {_SAME_FEEDBACK}"] if unusual else []
    )
