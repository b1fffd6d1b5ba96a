"""A comparison of methods: its table, and the best few side by side."""

from collections.abc import Iterator
from itertools import islice

from loopwright.config import Plant, Term
from loopwright.design.pairing.cautions import listed
from loopwright.design.report.charts import COLOURS
from loopwright.design.report.markup import Html, block, flag, left_out, note, number, table, tag
from loopwright.design.report.response_charts import HOW_TO_READ, MOST_LOADS, MOST_SETPOINTS, keyed_step_block
from loopwright.design.report.verdict import Tone, banner
from loopwright.design.tuning.comparison import Comparison, Contender, Scores
from loopwright.design.verification.verdict import FRAGILE_MS
from loopwright.design.wording import scan_text


def comparison_banner(comparison: Comparison) -> Html:
    if not comparison.contenders:
        return banner("failed", "No method gives a tuning", "The reasons are below.", comparison.warnings)
    verdicts = {name: each.design.verdict for name, each in comparison.contenders.items()}
    best, verdict = next(iter(verdicts.items()))
    sound = [name for name, each in verdicts.items() if each.integrity and (each.ms or 0) <= FRAGILE_MS]
    text = f"The least set-point IAE is by {best}, with ms {number(verdict.ms or 0)}."
    if best not in sound:
        text += f" Of those with integrity and ms within {FRAGILE_MS:g}, "
        text += f"it is by {sound[0]}." if sound else "there is none."
    headline = f"{len(verdicts)} of {len(verdicts) + len(comparison.refused)} methods give a stable tuning"
    tone: Tone = "plain" if sound else "doubtful"
    return banner(tone, f"{headline} {scan_text(verdict.period)}", text, comparison.warnings)


def methods_section(plant: Plant, comparison: Comparison) -> Iterator[Html]:
    if contenders := comparison.contenders:
        integrals = [f"{kind} {name}" for kind in ("sp", "load") for name in ("IAE", "ISE", "ITAE")]
        rows = [_row(name, each, plant.unit_seconds) for name, each in contenders.items()]
        yield table(("method", *integrals, "travel", "ms", "mt", "integrity"), rows)
        first = next(iter(contenders.values())).responses
        yield note(
            f"Each set point (sp) and each load ({listed(first.steps[len(first.pvs) :])}) steps alone by its "
            f"scale. Sums are of scaled signals, with time in {plant.time_unit}. "
            "Travel is that of the mvs after the set-point steps."
        )
    if comparison.refused:
        reasons = [(tag("span", n, style="white-space:nowrap"), why) for n, why in comparison.refused.items()]
        yield block("Methods that do not apply", table(("method", "why"), reasons))


def race_section(plant: Plant, comparison: Comparison) -> Iterator[Html]:
    distinct: dict[tuple[Term, ...], str] = {}
    for name, each in comparison.contenders.items():
        distinct.setdefault(each.design.tuning.terms, name)
    runs = {name: comparison.contenders[name].responses for name in islice(distinct.values(), len(COLOURS))}
    first = next(iter(runs.values()))
    size = len(first.pvs)
    steps = [*first.steps[:size][:MOST_SETPOINTS], *first.steps[size:][:MOST_LOADS]]
    yield note(HOW_TO_READ)
    yield left_out(len(runs), len(comparison.contenders), "methods, the first that differ,")
    yield left_out(len(steps), len(first.steps), "steps")
    for step in steps:
        yield keyed_step_block(plant, step, runs)


def _row(name: str, contender: Contender, seconds: float) -> tuple[str | float | None, ...]:
    def in_unit(scores: Scores) -> tuple[float, float, float]:
        return scores.iae / seconds, scores.ise / seconds, scores.itae / seconds**2

    verdict = contender.design.verdict
    remarks = [f"{knob.replace('_', ' ')} {value:.3g}" for knob, value in contender.design.turned_to.items()]
    remarks += ["not settled, so its sums are too low"] * (not contender.responses.settled)
    label = f"{name} ({', '.join(remarks)})" if remarks else name
    scores = *in_unit(contender.setpoint), *in_unit(contender.load), contender.setpoint.travel
    return label, *scores, verdict.ms, verdict.mt, flag(verdict.integrity)
