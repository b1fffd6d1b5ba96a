"""What the report leads with, and the margins behind it."""

import math
from collections.abc import Iterable, Iterator
from typing import Literal

from loopwright.config import Plant, Refusal, Tuning, format_duration
from loopwright.design.cautions import listed
from loopwright.design.report.markup import Html, absent, block, bullets, note, number, table, tag
from loopwright.design.robustness.margins import margins
from loopwright.design.robustness.period import period_limits
from loopwright.design.robustness.worst import WorstCase
from loopwright.design.verification import FRAGILE_MS, Verdict

_MOST_FOR_MARGINS, _MOST_FOR_PERIODS = 100, 20
_MOST_REMARKS = 12

Tone = Literal["plain", "sound", "doubtful", "failed"]


def banner(tone: Tone, headline: str, text: str = "", remarks: Iterable[str] = ()) -> Html:
    lines = list(dict.fromkeys(remarks))
    if (more := len(lines) - _MOST_REMARKS) > 0:
        lines[_MOST_REMARKS:] = [f"and {more} more remarks"]
    return tag("div", tag("strong", headline), tag("p", text), bullets(lines), kind=f"verdict {tone}")


def scan_text(period: float | None) -> str:
    return f"at a period of {format_duration(period)}" if period else "in continuous time"


def verdict_banner(verdict: Verdict, worst: WorstCase | None, warnings: Iterable[str]) -> Html:
    scan, cautions = scan_text(verdict.period), list(warnings)
    remarks = [*cautions, *verdict.notes]
    if verdict.ms is None or verdict.mt is None:
        text = f"The loops are unstable {scan}: {verdict.reason}. Look at {listed(verdict.suspects)}."
        return banner("failed", "UNSTABLE: do not use this tuning", text, remarks)
    text = (
        f"Peak sensitivity ms is {number(verdict.ms)} (below 2 is robust), and mt is {number(verdict.mt)}. "
    )
    if verdict.integrity:
        text += (
            f"It stays stable with {'the sampled' if verdict.integrity_sampled else 'any'} loops in manual."
        )
    else:
        text += f"It is unstable with {listed(verdict.fails_in_manual)} in manual."
    if worst and not worst.stable:
        text = f"The model itself is stable {scan}, but a plant within those errors is not. {text}"
        return banner("failed", "UNSTABLE within the stated errors", text, remarks)
    flaws = ["fragile"] * (verdict.ms > FRAGILE_MS) + ["without integrity"] * (not verdict.integrity)
    headline = f"Stable {scan}" + (f", but {' and '.join(flaws)}" if flaws else "")
    return banner("doubtful" if flaws or cautions else "sound", headline, text, remarks)


def margins_section(
    plant: Plant, tuning: Tuning, verdict: Verdict, worst: WorstCase | None, safe_ms: float | None
) -> Iterator[Html]:
    if verdict.stable:
        peaks = [
            ("ms", verdict.ms, "peak sensitivity; below 2 is robust"),
            ("mt", verdict.mt, "peak of the closed loop's response"),
            ("ks", verdict.ks or math.inf, "peak gain from noise to the mvs"),
        ]
        yield table(("peak", "scaled", ""), peaks)
        yield _loop_margins(plant, tuning, verdict.period)
    else:
        yield absent("margins", "the loops are unstable, and a margin would look like robustness")
    if verdict.stable or verdict.period:
        yield _longest_period(plant, tuning, safe_ms)
    if worst:
        yield _worst_case(worst)


def _loop_margins(plant: Plant, tuning: Tuning, period: float | None) -> Html:
    if len(tuning.loops) > _MOST_FOR_MARGINS:
        return absent("margins", f"they are slow above {_MOST_FOR_MARGINS} loops; use verify --margins")
    found, unit, seconds = margins(plant, tuning, period=period), plant.time_unit, plant.unit_seconds
    headings = ("loop", "gain may rise ×", "or fall to ×", "phase (°)", f"delay ({unit})")
    rows = [
        (name, _down(m.gain), m.lower_gain, _down(m.phase), _down(m.delay / seconds), crossover)
        for name, m in found.loops.items()
        for crossover in [m.crossover and m.crossover * seconds]
    ]
    disk = found.disk
    together = (
        f"The disk margin is {number(_down(disk.size))}: all mvs at once may change in gain by a factor of "
        f"{number(_down(disk.gain))}, or in phase by {number(_down(disk.phase))}°."
    )
    each = table((*headings, f"crossover (rad/{unit})"), rows)
    return block("Each loop, with the others closed", each, tag("p", together))


def _longest_period(plant: Plant, tuning: Tuning, safe_ms: float | None) -> Html:
    if len(tuning.loops) > _MOST_FOR_PERIODS:
        return absent("longest period", f"it is slow above {_MOST_FOR_PERIODS} loops; use verify --margins")
    try:
        limits = period_limits(plant, tuning, max_ms=safe_ms)
    except Refusal as reason:
        return absent("longest period", reason)
    kept = f"ms within {number(limits.max_ms)}{', and integrity' * limits.keeps_integrity}"
    rows = [(kept, _down(limits.safe)), ("stability", _down(limits.stable))]
    return block("The longest scan period", table(("that keeps", "period (s)"), rows))


def _worst_case(worst: WorstCase) -> Html:
    outcome = f"Stable, with ms {number(worst.ms)}; a worse case may exist." if worst.ms else "UNSTABLE."
    rows = [(each.output, each.input, each.gain, each.lag, each.delay) for each in worst.errors]
    return block(
        "The worst case found",
        tag("p", outcome, kind="" if worst.stable else "bad"),
        table(("output", "input", "gain ×", "lags ×", "delay ×"), rows, 4),
        note(f"Searched {worst.searched}."),
    )


def _down(limit: float) -> float:
    """To three figures. A limit that was rounded up would promise too much."""
    if not 0 < limit < math.inf:
        return limit
    step = 10.0 ** (math.floor(math.log10(limit)) - 2)
    return math.floor(limit / step + 1e-9) * step
