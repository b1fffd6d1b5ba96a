from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.output import print_json, print_warning, working
from loopwright.cli.display.verdict import print_verdict
from loopwright.cli.options.common import JsonFlag, PeriodOption, PlantArgument, TuningArgument
from loopwright.cli.options.tuning import parse_fraction
from loopwright.config import load_plant, load_tuning
from loopwright.config.plant.plant import plant_path


def _ms_limit(limit: float | None) -> float | None:
    if limit is not None and not 1 <= limit <= 1e6:
        raise typer.BadParameter("must be from 1 to 1e6")
    return limit


ErrorOption = Annotated[
    float | None,
    typer.Option(
        parser=parse_fraction,
        metavar="P%",
        help="Find the worst case with this much error either way, such as 20%.",
    ),
]


def command(
    plant_source: PlantArgument,
    tuning_path: TuningArgument,
    period: PeriodOption = None,
    gain_error: ErrorOption = None,
    lag_error: ErrorOption = None,
    delay_error: ErrorOption = None,
    alike: Annotated[
        bool, typer.Option("--alike", help="Apply the same errors to every element of the model.")
    ] = False,
    safe_ms: Annotated[
        float | None,
        typer.Option(
            callback=_ms_limit,
            metavar="X",
            help="The Ms limit that defines a safe scan period. Default: 1.2 times Ms in continuous time.",
        ),
    ] = None,
    with_margins: Annotated[
        bool | None,
        typer.Option(
            "--margins/--no-margins",
            help="Find the margins (default: up to 100 loops) and the longest scan period (up to 30 loops).",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write an HTML report, with plots.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Verify stability, integrity and margins. Exits with 1 if the tuning or its worst case is unstable."""
    from loopwright.cli.display.robustness import RobustnessResults
    from loopwright.design import save_report, verify, wrong_signs

    stated = any(error is not None for error in (gain_error, lag_error, delay_error))
    if alike and not stated:
        raise typer.BadParameter("--alike needs --gain-error, --lag-error or --delay-error")
    if safe_ms and with_margins is False:
        raise typer.BadParameter("--no-margins skips the longest scan period, so --safe-ms has no effect")
    plant, tuning = load_plant(plant_source), load_tuning(tuning_path)
    tuning.check_against(plant, str(tuning_path))
    with working("Verifying"):
        verdict, signs = verify(plant, tuning, period=period), wrong_signs(plant, tuning)
    if not as_json:
        print_verdict(verdict)
        for loop, reason in signs.items():
            print_warning(f"{loop}: {reason}")

    results = RobustnessResults(plant, tuning, verdict, quiet=as_json)
    if with_margins is not False:
        results.add_margins(safe_ms, at_any_size=bool(with_margins))
    holds = verdict.stable
    if holds and stated:
        holds = results.add_worst_case(gain_error or 0, lag_error or 0, delay_error or 0, alike)
    if report:
        with working("Writing the report"):
            save_report(
                report,
                plant,
                tuning,
                period=period,
                worst=results.worst,
                margins=results.margins or results.reason_omitted("margins"),
                period_limits=results.period_limits or results.reason_omitted("period_limits"),
                sources=(plant_path(plant_source), tuning_path),
            )
    if as_json:
        print_json({**asdict(verdict), "wrong_signs": signs, **results.fields})
    if not holds:
        raise typer.Exit(1)
