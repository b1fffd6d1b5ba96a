from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.output import print_json, print_warning
from loopwright.cli.display.verdict import print_verdict, verdict_fields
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
    typer.Option(parser=parse_fraction, metavar="P%", help="Seek the worst case within ± this much."),
]


def command(
    plant_source: PlantArgument,
    tuning_path: TuningArgument,
    period: PeriodOption = None,
    gain_error: ErrorOption = None,
    lag_error: ErrorOption = None,
    delay_error: ErrorOption = None,
    alike: Annotated[bool, typer.Option("--alike", help="All elements share the same errors.")] = False,
    safe_ms: Annotated[
        float | None,
        typer.Option(callback=_ms_limit, metavar="X", help="The ms of a safe period. Default: 20% more."),
    ] = None,
    with_margins: Annotated[
        bool | None,
        typer.Option("--margins/--no-margins", help="Margins and period limits; by default, where quick."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write the verdict as one page, with plots.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Judge a tuning: stability, integrity, margins. Exits with 1 if it or its worst case is unstable."""
    from loopwright.cli.display.output import working
    from loopwright.cli.display.robustness import Extras
    from loopwright.design import save_report, verify, wrong_signs

    stated = any(error is not None for error in (gain_error, lag_error, delay_error))
    if alike and not stated:
        raise typer.BadParameter("--alike needs --gain-error, --lag-error or --delay-error")
    if safe_ms and with_margins is False:
        raise typer.BadParameter("--safe-ms is for the period limits, which --no-margins leaves out")
    plant, tuning = load_plant(plant_source), load_tuning(tuning_path)
    tuning.check_against(plant, str(tuning_path))
    with working("Verifying"):
        verdict, signs = verify(plant, tuning, period=period), wrong_signs(plant, tuning)
    if not as_json:
        print_verdict(verdict)
        for loop, reason in signs.items():
            print_warning(f"{loop}: {reason}")

    extras = Extras(plant, tuning, verdict, quiet=as_json)
    if with_margins is not False:
        extras.add_margins(safe_ms, at_any_size=bool(with_margins))
    holds = verdict.stable
    if holds and stated:
        holds = extras.add_worst_case(gain_error or 0, lag_error or 0, delay_error or 0, alike)
    if report:
        with working("Writing the report"):
            save_report(
                report,
                plant,
                tuning,
                period=period,
                worst=extras.worst,
                margins=extras.margins or extras.why_no("margins"),
                period_limits=extras.period_limits or extras.why_no("period_limits"),
                sources=(plant_path(plant_source), tuning_path),
            )
    if as_json:
        print_json({**verdict_fields(verdict), "wrong_signs": signs, **extras.fields})
    if not holds:
        raise typer.Exit(1)
