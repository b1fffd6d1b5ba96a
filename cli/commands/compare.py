from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.options import JsonFlag, PeriodOption, PlantArgument
from loopwright.cli.output import print_json, print_warning
from loopwright.cli.progress import working
from loopwright.cli.tuning_options import (
    FilterOption,
    FormOption,
    MaxKsOption,
    MaxMsOption,
    MaxMtOption,
    PairingOption,
    parse_pairing,
)
from loopwright.cli.tuning_tables import comparison_fields, print_comparison
from loopwright.config import load_plant
from loopwright.config.plant import plant_path


def command(
    plant_source: PlantArgument,
    form: FormOption = "pi",
    pairing: PairingOption = None,
    period: PeriodOption = None,
    derivative_filter: FilterOption = None,
    max_ms: MaxMsOption = None,
    max_mt: MaxMtOption = None,
    max_ks: MaxKsOption = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write the table as one page, with plots.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Tune by every method, and score them in one table."""
    from loopwright.design import compare, save_report

    plant = load_plant(plant_source)
    with working("comparing") as progress:
        comparison = compare(
            plant,
            form=form,
            pairing=parse_pairing(pairing, plant.outputs),
            period=period,
            derivative_filter=derivative_filter and derivative_filter * plant.unit_seconds,
            max_ms=max_ms,
            max_mt=max_mt,
            max_ks=max_ks,
            progress=progress,
        )
        if report:
            save_report(report, plant, comparison, period=period, sources=[plant_path(plant_source)])
    if as_json:
        print_json(comparison_fields(plant, comparison))
    else:
        print_comparison(plant, comparison)
        for warning in comparison.warnings:
            print_warning(warning)
    if not comparison.contenders:
        raise typer.Exit(1)
