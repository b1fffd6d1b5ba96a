"""The report's Operating points section: one tuning, verified on the model of each operating point."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from loopwright.config import Plant, Tuning
from loopwright.design.report.charts import COLOURS
from loopwright.design.report.markup import Html, flag, left_out, note, table
from loopwright.design.report.response_charts import MAX_SETPOINTS, step_block_with_legend
from loopwright.design.verification.step_responses import step_responses
from loopwright.design.verification.verdict import Verdict, verify


@dataclass(frozen=True)
class OperatingPoint:
    plant: Plant
    verdict: Verdict


def verified_points(
    first: OperatingPoint, others: Sequence[Plant], tuning: Tuning
) -> dict[str, OperatingPoint]:
    """Verify the tuning on the other plants. Keys hold a number too, since plants may share a name."""
    period = first.verdict.period
    points = [first, *(OperatingPoint(each, verify(each, tuning, period=period)) for each in others)]
    return {
        f"plant {n}" + f" ({each.plant.name})" * bool(each.plant.name): each
        for n, each in enumerate(points, 1)
    }


def points_section(points: Mapping[str, OperatingPoint], tuning: Tuning) -> Iterator[Html]:
    yield note("The other sections are for plant 1. Each plant's transfer functions are under Model.")
    rows = [
        (name, flag(each.stable), flag(each.integrity) if each.stable else None, each.ms, each.mt, each.ks)
        for name, point in points.items()
        for each in [point.verdict]
    ]
    yield table(("operating point", "stable", "integrity", "Ms", "Mt", "Ks"), rows)
    if any(loop.cascade for loop in tuning.loops):
        return
    first = next(iter(points.values())).plant
    steps = list(tuning.pairing)[:MAX_SETPOINTS]
    # With the first plant's signals, every run has the same step and the same scales.
    signals = {"inputs": first.inputs, "outputs": first.outputs}
    stable = ((name, point) for name, point in points.items() if point.verdict.stable)
    runs = {}
    for name, point in islice(stable, len(COLOURS)):
        rescaled = point.plant.model_copy(update=signals)
        runs[name] = step_responses(rescaled, tuning, steps, period=point.verdict.period)
    yield left_out(len(runs), len(points), "operating points", "the first ones that are stable")
    for step in steps if runs else ():
        yield step_block_with_legend(first, step, runs)
