"""The report's Interaction and Pairing sections: RGA heat maps, ranked pairings, the recommendation."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.analysis import Analysis
from loopwright.design.pairing.ranking import Pairing
from loopwright.design.report.markup import (
    Html,
    absent,
    block,
    bullets,
    flag,
    joined,
    left_out,
    note,
    table,
    tag,
)
from loopwright.design.wording import listed, pairs_text

_MAX_SIGNALS = 20
_DENSE_ABOVE = 8


def interaction_section(analysis: Analysis, pairing: Mapping[str, str]) -> Iterator[Html]:
    measures = {"RGA": analysis.rga, "RNGA": analysis.rnga}
    if analysis.rule == "erga":
        measures["ERGA"] = analysis.erga
    used = np.isfinite(analysis.rga)
    rows, columns = np.flatnonzero(used.any(axis=1))[:_MAX_SIGNALS], np.flatnonzero(used.any(axis=0))
    wanted = {pairing.get(analysis.outputs[i]) for i in rows}
    columns = np.sort(sorted(columns, key=lambda j: analysis.inputs[j] not in wanted)[:_MAX_SIGNALS])
    pvs, mvs = [analysis.outputs[i] for i in rows], [analysis.inputs[j] for j in columns]
    maps = [
        block(name, _heat_map(values[np.ix_(rows, columns)], pvs, mvs, pairing.items()))
        for name, values in measures.items()
        if values is not None
    ]
    yield tag("div", *maps, kind="maps")
    yield note(
        "Outputs are rows and inputs are columns; this report's pairs are boxed. Blue is darkest at 1, "
        "where closing the other loops does not change the gain. Orange is negative: the gain reverses. "
        "The RGA is for the steady state, and the RNGA weighs each gain by its speed."
    )
    yield left_out(len(pvs), len(analysis.outputs), "outputs")
    yield left_out(len(mvs), len(analysis.inputs), "inputs")
    if analysis.rnga is None:
        yield absent("RNGA", analysis.not_applicable["rnga"])
    if selection := analysis.selection:
        parts = [(listed(s.outputs), listed(s.inputs), s.least_singular_value) for s in selection.subsets]
        yield block(
            "Square subsets of the signals",
            note("The plant is not square. The measures use the first subset below that can be paired."),
            table(("outputs", "inputs", "minimum singular value"), parts),
        )


def pairing_section(analysis: Analysis, pairing: Mapping[str, str]) -> Iterator[Html]:
    advice = analysis.recommendation
    yield tag("p", tag("strong", "Recommended: "), advice.summary)
    warnings = [f"Warning: {each}." for each in analysis.warnings]
    yield bullets([*advice.reasons, *advice.disagreements, *warnings])
    if advice.pairing and dict(pairing) != advice.pairing:
        yield tag("p", tag("strong", f"The tuning uses a different pairing: {pairs_text(pairing)}."))

    def pairs(each: Pairing) -> str:
        if len(each.pairs) <= _DENSE_ABOVE or each.pairs == analysis.pairing or not analysis.pairing:
            return pairs_text(each.pairs)
        return f"as rank 1, except {pairs_text(each.pairs, analysis.pairing)}"

    if analysis.ranked:
        rows = [
            (n, pairs(each), each.score, min(each.relative_gains), each.niederlinski, flag(each.integrity))
            for n, each in enumerate(analysis.ranked, 1)
        ]
        headings = ("rank", "pairs", "score", "smallest relative gain", "Niederlinski index", "integrity")
        yield block(f"Admissible pairings, ranked by {analysis.rule.upper()}", table(headings, rows))
    if analysis.ranked and len((best := analysis.ranked[0]).pairs) > _MAX_SIGNALS:  # more than the maps show
        every = zip(best.pairs, best.pairs.values(), best.relative_gains, strict=True)
        yield block("The best pairing, in full", table(("output", "input", "relative gain"), every))
    reasons = [(pairs(each), each.objection) for each in analysis.rejected]
    none = note("None. A rejected pairing is listed only if it would have ranked first, or tied for first.")
    if reasons or analysis.ranked:
        yield block("Rejected pairings", table(("pairs", "reason"), reasons) if reasons else none)


def _heat_map(
    values: Real, pvs: Sequence[str], mvs: Sequence[str], pairs: Collection[tuple[str, str]]
) -> Html:
    """A table rather than a picture, so that its figures can be searched and copied."""
    head = tag("thead", tag("tr", *(tag("th", name) for name in ("", *mvs))))
    body = joined(
        tag("tr", tag("th", pv), *(_cell(x, (pv, mv) in pairs) for mv, x in zip(mvs, row, strict=True)))
        for pv, row in zip(pvs, values.tolist(), strict=True)
    )
    return tag("table", head, tag("tbody", body), kind="map dense" if len(mvs) > _DENSE_ABOVE else "map")


def _cell(value: float, paired: bool) -> Html:
    depth = min(-value, 1.0) if value <= 0 else min(value, 1 / value)
    colour = f"rgb({'224 123 20' if value < 0 else '52 126 200'} / {0.03 + 0.55 * depth:.2f})"
    text = f"{round(value, 2) + 0.0:.2f}" if abs(value) < 100 else f"{value:.3g}"
    return tag("td", text, kind="paired" * paired, style=f"background:{colour}")
