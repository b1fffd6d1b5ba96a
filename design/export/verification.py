"""Whether the loops still work once they are single blocks."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from loopwright.config import Plant, Refusal, Term, Tuning, format_duration
from loopwright.design.export import forms
from loopwright.design.linear.feedback import Feedback
from loopwright.design.verification.signs import wrong_signs
from loopwright.design.verification.verdict import FRAGILE_MS, Verdict, verify, why_unstable


def judge_alone(
    plant: Plant, tuning: Tuning, period: float | None, filters: Mapping[str, float]
) -> tuple[Verdict | None, list[str], list[str]]:
    """The verdict on the loops without cross terms and feed-forward, with notes and warnings."""
    alone = _alone(tuning)
    warnings = [f'"{loop}" has the wrong action: {why}' for loop, why in wrong_signs(plant, alone).items()]
    try:
        verdict = verify(plant, alone, period=period, filters=filters)
    except Refusal as reason:
        return None, [], [*warnings, f"stability is not verified: {reason}"]
    subject = "without the cross terms, the loops are" if tuning.cross else "the loops are"
    scan = f"at a period of {format_duration(period)}" if period else "in continuous time"
    if not verdict.stable:
        advice = "; design them again with --structure decentralized" if tuning.cross else ""
        return verdict, [], [*warnings, f"{subject} UNSTABLE {scan}: {verdict.reason}{advice}"]
    note = f"{subject} stable {scan}, with ms {verdict.ms:.3g}"
    if tuning.cross:
        whole = verify(plant, tuning, period=period, filters=filters)
        note += f"; with them, ms is {whole.ms:.3g}" if whole.stable else "; with them they are not"
    if verdict.ms and verdict.ms > FRAGILE_MS:
        warnings.append(f"ms is {verdict.ms:.3g}: a small error in the model can make the loops unstable")
    if not verdict.integrity:
        manual = ", ".join(f'"{loop}"' for loop in verdict.fails_in_manual)
        warnings.append(f"with {manual} in manual, the other loops are unstable")
    return verdict, [note, *verdict.notes], warnings


def handbook_series_is_unstable(
    plant: Plant, tuning: Tuning, period: float | None, filters: Mapping[str, float]
) -> bool:
    """The one form that is not the tuning itself needs a verdict of its own."""
    alone = _alone(tuning)
    terms: Sequence[Term] = [_as_series(term) for term in alone.terms]
    return bool(why_unstable(plant, alone, Feedback.of(plant, alone.pairing, terms, period, filters)))


def _alone(tuning: Tuning) -> Tuning:
    return tuning.model_copy(update={"cross": (), "feedforward": ()})


def _as_series(term: Term) -> Term:
    sign = forms.direction(term)
    with suppress(forms.NoSuchForm):
        upright = forms.scaled(term, sign)
        return forms.scaled(forms.expanded(forms.series(upright), upright), sign)
    return term
