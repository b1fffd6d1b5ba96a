"""The report's Integrity section: stability with loops in manual."""

from collections.abc import Iterator, Mapping
from itertools import combinations

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.pairing.over_frequency import paired_matrix
from loopwright.design.pairing.ranking import Pairings
from loopwright.design.report.markup import Html, absent, block, flag, left_out, note, number, table, tag
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.sensitivity import sensitivity_peaks
from loopwright.design.verification.verdict import Verdict, close_loops, scales
from loopwright.design.wording import listed

_MAX_LOOPS_FOR_ALL_SUBSETS = 4
_MAX_CASES = 12


def steady_integrity(plant: Plant, pairing: Mapping[str, str]) -> Html:
    """Return the integrity test that needs only the steady-state gains."""
    if not pairing or not plant.inputs.keys() >= set(pairing.values()):
        return absent("steady-state test", "it does not cover cascades" if pairing else "there is no pairing")
    try:
        matrix = paired_matrix(plant, pairing)
        pairings = Pairings(steady_gain(matrix), list(pairing), list(pairing.values()))
    except Refusal as reason:
        return absent("steady-state test", reason)
    if matrix.unstable_lags.any():
        return absent("steady-state test", "it applies only to plants without unstable poles")
    found = pairings.assess(tuple(range(len(pairing))))
    if found.objection:
        text = f"The pairing is not admissible: {found.objection}."
    elif found.integrity is None:
        text = "There are too many loops to test every principal minor of the paired gains."
    elif found.integrity:
        text = "All principal minors of the paired gains are positive, which integrity requires."
    else:
        text = f"With only {listed(found.fails_together)} in auto, integral action is unstable."
    index = note(f"The Niederlinski index is {number(found.niederlinski)}.")
    return block("In the steady state", tag("p", text), index)


def manual_cases(plant: Plant, tuning: Tuning, verdict: Verdict) -> Iterator[Html]:
    if not verdict.stable:
        yield absent("integrity", "the loops are unstable even with all of them in auto")
        return
    loops, (pv_scales, mv_scales) = close_loops(plant, tuning, verdict.period), scales(plant, tuning)
    size = len(loops)
    counts = range(1, size + 1) if size <= _MAX_LOOPS_FOR_ALL_SUBSETS else (1,)
    cases = [case for count in counts for case in combinations(range(size), count)]
    shown = cases if len(counts) > 1 else cases[:_MAX_CASES]
    if (failing := tuple(map(loops.names.index, verdict.fails_in_manual))) and failing not in shown:
        shown = [failing, *shown]
    rows: list[tuple[str, str, float | None]] = [("none", "yes", verdict.ms)]
    for manual in shown:
        automatic = list(loops.working(set(range(size)) - set(manual)))
        stable, peak = not loops.unstable_poles, None
        if automatic:
            part = loops.part(automatic)
            stable = part.unstable_poles == loops.unstable_poles and instability(part) is None
            peak = sensitivity_peaks(part, pv_scales[automatic], mv_scales[automatic])[0] if stable else None
        rows.append((listed([loops.names[n] for n in manual]), flag(stable), peak))
    yield table(("in manual", "stable", "Ms of the other loops"), rows)
    if size > _MAX_LOOPS_FOR_ALL_SUBSETS:
        yield left_out(min(size, _MAX_CASES), size, "cases with one loop in manual")
        covered = "a sample of the" if verdict.integrity_sampled else "all"
        yield note(f"The verdict covers {covered} combinations of loops in manual.")
    if loops.plant.integrating_rows.any():
        yield note("An integrating pv drifts while its loop is in manual. That does not count as unstable.")
