"""An analysis on a terminal: the measures that decide, the ranking, and what to do."""

from loopwright.cli.display.analysis_detail import WIDEST_MATRIX, print_detail, print_matrices
from loopwright.cli.display.analysis_json import gain_in_unit
from loopwright.cli.display.output import console, print_warning
from loopwright.cli.display.tables import make_table, print_rows
from loopwright.design import Analysis, Pairing, Recommendation


def print_analysis(analysis: Analysis, detail: bool) -> None:
    if len(analysis.directions) > WIDEST_MATRIX:
        console.print("The matrices are too wide for a terminal; --json has them.\n")
        _print_pairs(analysis)
    else:
        print_matrices({"Gain": gain_in_unit(analysis), "RGA": analysis.rga, "RNGA": analysis.rnga}, analysis)
        if analysis.rule == "erga" and not detail:
            print_matrices({"ERGA": analysis.erga}, analysis)
    if detail:
        print_detail(analysis)
    largest, least = analysis.singular_values[[0, -1]]
    console.print(
        f"Scaled singular values from {largest:.4g} to {least:.4g}; "
        f"condition number {analysis.condition_number:.4g}\n"
    )
    if analysis.ranked:
        _print_ranking(analysis)
    for pairing in analysis.rejected:
        console.print(f"Rejected {_pairs(pairing, analysis)}: {pairing.objection}")
    for warning in analysis.warnings:
        print_warning(warning)
    if analysis.rejected or analysis.warnings:
        console.print()
    _print_recommendation(analysis.recommendation)


def _print_pairs(analysis: Analysis) -> None:
    for best in analysis.ranked[:1]:
        gains = (f"{gain:.3g}" for gain in best.relative_gains)
        print_rows(
            ("Output", "input", "relative gain"), zip(best.pairs, best.pairs.values(), gains, strict=True)
        )


def _print_ranking(analysis: Analysis) -> None:
    integrity = {True: "yes", False: "no", None: "not known"}
    print_rows(
        (f"Admissible pairings, by {analysis.rule}", "score", "Niederlinski", "zeta", "integrity"),
        (
            (
                _pairs(each, analysis),
                *(f"{number:.3g}" for number in (each.score, each.niederlinski, each.zeta)),
                integrity[each.integrity],
            )
            for each in analysis.ranked
        ),
    )


def _print_recommendation(recommendation: Recommendation) -> None:
    console.print(recommendation.summary, style="bold")
    sections = (("Reasons:", recommendation.reasons), ("Cautions:", recommendation.disagreements))
    rows = [("" if n else heading, line) for heading, lines in sections for n, line in enumerate(lines)]
    console.print(make_table(("", ""), rows))


def _pairs(pairing: Pairing, analysis: Analysis) -> str:
    """In the form that --pairing takes; on a large plant, only where it differs from the best."""
    best = analysis.pairing if len(pairing.pairs) > WIDEST_MATRIX else None
    text = ", ".join(f"{pv}={mv}" for pv, mv in pairing.pairs.items() if not best or best[pv] != mv)
    return text if not best else f"as above, but {text}" if text else "as above"
