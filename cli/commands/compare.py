from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.design import comparison_fields, print_comparison
from loopwright.cli.display.output import print_json, print_warning, working
from loopwright.cli.options.common import JsonFlag, PlantArgument
from loopwright.cli.options.tuning import TuningFlags, with_tuning_flags
from loopwright.config import load_plant
from loopwright.config.plant.plant import plant_path


@with_tuning_flags
def command(
    plant_source: PlantArgument,
    flags: TuningFlags,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write an HTML report, with plots.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Tune by every method, and score them in one table."""
    from loopwright.design import compare, save_report

    plant = load_plant(plant_source)
    with working("comparing") as progress:
        comparison = compare(plant, progress=progress, **flags.keywords(plant))
        if report:
            save_report(report, plant, comparison, period=flags.period, sources=[plant_path(plant_source)])
    if as_json:
        print_json(comparison_fields(plant, comparison))
    else:
        print_comparison(plant, comparison)
        for warning in comparison.warnings:
            print_warning(warning)
    if not comparison.contenders:
        raise typer.Exit(1)
