"""The banner at the top of the report, and its Margins section."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.report.markup import Html, absent, block, bullets, note, number, table, tag
from loopwright.design.verification.robustness.margins import Margins, margins
from loopwright.design.verification.robustness.period import PeriodLimits, period_limits
from loopwright.design.verification.robustness.worst_case import WorstCase
from loopwright.design.verification.verdict import FRAGILE_MS, Verdict
from loopwright.design.wording import listed, rounded_down, rounded_up, scan_text

_MAX_LOOPS_FOR_MARGINS, _MAX_LOOPS_FOR_PERIODS = 100, 20
_MAX_REMARKS = 12

Tone = Literal["plain", "sound", "doubtful", "failed"]


@dataclass(frozen=True)
class Precomputed:
    """Results that the caller already has. A string is the reason for leaving that part out."""

    margins: Margins | str | None = None
    period_limits: PeriodLimits | str | None = None
    worst: WorstCase | None = None


def banner(tone: Tone, headline: str, text: str = "", remarks: Iterable[str] = ()) -> Html:
    lines = list(dict.fromkeys(remarks))
    if (more := len(lines) - _MAX_REMARKS) > 0:
        lines[_MAX_REMARKS:] = [f"and {more} more remarks"]
    return tag("div", tag("strong", headline), tag("p", text), bullets(lines), kind=f"verdict {tone}")


def verdict_banner(
    verdict: Verdict, worst: WorstCase | None, warnings: Iterable[str], elsewhere: Mapping[str, Verdict]
) -> Html:
    """`elsewhere` holds the verdicts at the other operating points."""
    scan, cautions = scan_text(verdict.period), list(warnings)
    remarks = [*cautions, *verdict.notes]
    if verdict.ms is None or verdict.mt is None:
        text = f"The loops are unstable {scan}: {verdict.reason}. Check {listed(verdict.suspects)}."
        return banner("failed", "UNSTABLE: do not use this tuning", text, remarks)
    text = f"Ms (peak sensitivity) is {number(verdict.ms)}; below 2 is robust. Mt is {number(verdict.mt)}. "
    if verdict.integrity:
        which = "each tested set of" if verdict.integrity_sampled else "any"
        text += f"The tuning stays stable with {which} loops in manual."
        text += " There are too many sets to test them all." * verdict.integrity_sampled
    else:
        text += f"The tuning is unstable with {listed(verdict.fails_in_manual)} in manual."
    if worst and not worst.stable:
        text = f"The loops are stable {scan} on the model, but not with the stated model errors. {text}"
        return banner("failed", "UNSTABLE within the stated errors", text, remarks)
    if failing := [name for name, each in elsewhere.items() if not each.stable]:
        text = f"The loops are stable {scan} on plant 1, but not on {listed(failing)}. {text}"
        return banner("failed", "UNSTABLE at another operating point", text, remarks)
    everywhere = [verdict, *elsewhere.values()]
    highest, intact = max(each.ms or 0 for each in everywhere), all(each.integrity for each in everywhere)
    if elsewhere:
        text += f" Over the {len(everywhere)} operating points, Ms is at most {number(highest)}"
        text += "." if intact == verdict.integrity else ", and integrity is lost."
    flaws = ["not robust"] * (highest > FRAGILE_MS) + ["without integrity"] * (not intact)
    headline = f"Stable {scan}" + (f", but {' and '.join(flaws)}" if flaws else "")
    return banner("doubtful" if flaws or cautions else "sound", headline, text, remarks)


def margins_section(plant: Plant, tuning: Tuning, verdict: Verdict, known: Precomputed) -> Iterator[Html]:
    if verdict.stable:
        peaks = [
            ("Ms", verdict.ms, "peak sensitivity; below 2 is robust"),
            ("Mt", verdict.mt, "peak complementary sensitivity; lower means less overshoot"),
            ("Ks", verdict.ks or math.inf, "peak gain from measurement noise to the mvs"),
        ]
        yield table(("peak", "value, in scaled signals", "meaning"), peaks)
        yield _loop_margins(plant, known.margins or _find_margins(plant, tuning, verdict.period))
    else:
        yield absent("margins", "the loops are unstable")
    if verdict.stable or verdict.period:
        yield _longest_period(known.period_limits or _find_limits(plant, tuning))
    if known.worst:
        yield _worst_case(known.worst)


def _find_margins(plant: Plant, tuning: Tuning, period: float | None) -> Margins | str:
    if len(tuning.loops) > _MAX_LOOPS_FOR_MARGINS:
        return f"they are slow to compute above {_MAX_LOOPS_FOR_MARGINS} loops; use verify --margins"
    return margins(plant, tuning, period=period)


def _find_limits(plant: Plant, tuning: Tuning) -> PeriodLimits | str:
    if len(tuning.loops) > _MAX_LOOPS_FOR_PERIODS:
        return f"it is slow to compute above {_MAX_LOOPS_FOR_PERIODS} loops; use verify --margins"
    try:
        return period_limits(plant, tuning)
    except Refusal as reason:
        return str(reason)


def _loop_margins(plant: Plant, found: Margins | str) -> Html:
    if isinstance(found, str):
        return absent("margins", found)
    unit, seconds = plant.time_unit, plant.unit_seconds
    headings = ("loop", "upper gain margin", "lower gain margin", "phase margin (°)")
    rows = [
        (name, gain, rounded_up(m.lower_gain), phase, delay, m.crossover and m.crossover * seconds)
        for name, m in found.loops.items()
        for gain, phase, delay in [map(rounded_down, (m.gain, m.phase, m.delay / seconds))]
    ]
    disk = found.disk
    size, gain, phase = (number(rounded_down(each)) for each in (disk.size, disk.gain, disk.phase))
    together = (
        f"The disk margin is {size}: the loops stay stable if the gains at all mvs change at the same time, "
        f"each by a factor of up to {gain}, or if each of their phases changes by up to {phase}°."
    )
    each = table((*headings, f"delay margin ({unit})", f"crossover (rad/{unit})"), rows)
    return block("Margins of each loop, with the others closed", each, tag("p", together))


def _longest_period(limits: PeriodLimits | str) -> Html:
    if isinstance(limits, str):
        return absent("longest period", limits)
    kept = f"Ms within {number(limits.max_ms)}{', and integrity' * limits.keeps_integrity}"
    rows = [(kept, rounded_down(limits.safe)), ("stability", rounded_down(limits.stable))]
    return block("The longest scan period", table(("requirement", "longest period (s)"), rows))


def _worst_case(worst: WorstCase) -> Html:
    outcome = f"Stable, with Ms {number(worst.ms)}; a worse case may exist." if worst.ms else "UNSTABLE."
    rows = [(each.output, each.input, each.gain, each.lag, each.delay) for each in worst.errors]
    return block(
        "The worst case found",
        tag("p", outcome, kind="" if worst.stable else "bad"),
        table(("output", "input", "gain factor", "lag factor", "dead time factor"), rows, 4),
        note(f"Searched {worst.searched}."),
    )
