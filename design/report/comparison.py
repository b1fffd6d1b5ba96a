"""The report on a comparison of tuning methods: their scores, and the best few responses side by side."""

from collections.abc import Iterator
from itertools import islice

from loopwright.config import Plant, Term
from loopwright.design.report.charts import COLOURS
from loopwright.design.report.markup import Html, block, flag, left_out, note, number, table, tag
from loopwright.design.report.response_charts import (
    HOW_TO_READ,
    MAX_LOADS,
    MAX_SETPOINTS,
    step_block_with_legend,
)
from loopwright.design.report.verdict import Tone, banner
from loopwright.design.tuning.comparison import Comparison, Contender, Scores
from loopwright.design.verification.verdict import FRAGILE_MS
from loopwright.design.wording import listed, scan_text


def comparison_banner(comparison: Comparison) -> Html:
    if not comparison.contenders:
        return banner("failed", "No method gives a tuning", "The reasons are below.", comparison.warnings)
    verdicts = {name: each.design.verdict for name, each in comparison.contenders.items()}
    best, verdict = next(iter(verdicts.items()))
    robust = [name for name, each in verdicts.items() if each.integrity and (each.ms or 0) <= FRAGILE_MS]
    text = f"The lowest set-point IAE comes from {best}, with Ms {number(verdict.ms or 0)}."
    if best not in robust:
        aim = f"both integrity and Ms up to {FRAGILE_MS:g}"
        text += f" Of the tunings with {aim}, {robust[0]} is best." if robust else f" No tuning has {aim}."
    headline = f"{len(verdicts)} of {len(verdicts) + len(comparison.refused)} methods give a stable tuning"
    tone: Tone = "plain" if robust else "doubtful"
    return banner(tone, f"{headline} {scan_text(verdict.period)}", text, comparison.warnings)


def methods_section(plant: Plant, comparison: Comparison) -> Iterator[Html]:
    if contenders := comparison.contenders:
        integrals = [f"{kind} {name}" for kind in ("sp", "load") for name in ("IAE", "ISE", "ITAE")]
        rows = [_row(name, each, plant.unit_seconds) for name, each in contenders.items()]
        yield table(("method", *integrals, "mv travel", "Ms", "Mt", "integrity"), rows)
        first = next(iter(contenders.values())).responses
        yield note(
            f"Each set point (sp) and each load ({listed(first.steps[len(first.pvs) :])}) is stepped alone "
            "by an amount equal to its scale. "
            f"The error integrals use scaled signals, with time in {plant.time_unit}. "
            "The mv travel is the total movement of the mvs after the set-point steps."
        )
    if comparison.refused:
        reasons = [(tag("span", n, style="white-space:nowrap"), why) for n, why in comparison.refused.items()]
        yield block("Methods that do not apply", table(("method", "reason"), reasons))


def compared_responses(plant: Plant, comparison: Comparison) -> Iterator[Html]:
    distinct: dict[tuple[Term, ...], str] = {}
    for name, each in comparison.contenders.items():
        distinct.setdefault(each.design.tuning.terms, name)
    runs = {name: comparison.contenders[name].responses for name in islice(distinct.values(), len(COLOURS))}
    first = next(iter(runs.values()))
    size = len(first.pvs)
    steps = [*first.steps[:size][:MAX_SETPOINTS], *first.steps[size:][:MAX_LOADS]]
    yield note(HOW_TO_READ)
    yield left_out(len(runs), len(comparison.contenders), "methods", "the best ones with different tunings")
    yield left_out(len(steps), len(first.steps), "steps")
    for step in steps:
        yield step_block_with_legend(plant, step, runs)


def _row(name: str, contender: Contender, seconds: float) -> tuple[str | float | None, ...]:
    def in_unit(scores: Scores) -> tuple[float, float, float]:
        return scores.iae / seconds, scores.ise / seconds, scores.itae / seconds**2

    verdict = contender.design.verdict
    remarks = [f"{key.replace('_', ' ')} {value:.3g}" for key, value in contender.design.turned_to.items()]
    remarks += ["not settled, so its integrals are too low"] * (not contender.responses.settled)
    label = f"{name} ({', '.join(remarks)})" if remarks else name
    scores = *in_unit(contender.setpoint), *in_unit(contender.load), contender.setpoint.travel
    return label, *scores, verdict.ms, verdict.mt, flag(verdict.integrity)
