"""Verification of the loops as exported: single-loop blocks, without cross terms or feed-forward."""

from collections.abc import Mapping
from contextlib import suppress

from loopwright.config import Plant, Refusal, Term, Tuning
from loopwright.design.export import pid_forms
from loopwright.design.linear.feedback import Feedback
from loopwright.design.verification.signs import wrong_signs
from loopwright.design.verification.verdict import FRAGILE_MS, Verdict, verify, why_unstable
from loopwright.design.wording import scan_text


def verify_single_loops(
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
    scan = scan_text(period)
    if not verdict.stable:
        advice = "; design them again with --structure decentralized" if tuning.cross else ""
        return verdict, [], [*warnings, f"{subject} UNSTABLE {scan}: {verdict.reason}{advice}"]
    note = f"{subject} stable {scan}, with Ms {verdict.ms:.3g}"
    if tuning.cross:
        whole = verify(plant, tuning, period=period, filters=filters)
        outcome = f"Ms is {whole.ms:.3g}" if whole.stable else "the loops are unstable"
        note += f"; with the cross terms, {outcome}"
    if verdict.ms and verdict.ms > FRAGILE_MS:
        warnings.append(
            f"Ms (peak sensitivity) is {verdict.ms:.3g}: a small model error can cause instability"
        )
    if not verdict.integrity:
        manual = ", ".join(f'"{loop}"' for loop in verdict.fails_in_manual)
        warnings.append(f"with {manual} in manual, the other loops are unstable")
    return verdict, [note, *verdict.notes], warnings


def textbook_series_is_unstable(
    plant: Plant, tuning: Tuning, period: float | None, filters: Mapping[str, float]
) -> bool:
    """Whether the series form is unstable. It only approximates the tuning, so it needs its own test."""
    alone = _alone(tuning)
    terms = [_as_series(term) for term in alone.terms]
    return bool(why_unstable(plant, alone, Feedback.of(plant, alone.pairing, terms, period, filters)))


def _alone(tuning: Tuning) -> Tuning:
    return tuning.model_copy(update={"cross": (), "feedforward": ()})


def _as_series(term: Term) -> Term:
    sign = pid_forms.direction(term)
    with suppress(pid_forms.NoSuchForm):
        positive = pid_forms.scaled(term, sign)
        return pid_forms.scaled(pid_forms.expanded(pid_forms.series(positive), positive), sign)
    return term
