from pathlib import Path
from typing import Annotated, Literal

import typer

from loopwright.cli.display.output import print_json, working
from loopwright.cli.options.common import JsonFlag, PlantArgument, duration
from loopwright.config import load_plant
from loopwright.config.plant.plant import plant_path


def command(
    plant_source: PlantArgument,
    rule: Annotated[
        Literal["rnga", "rga", "erga", "zeta"],
        typer.Option(case_sensitive=False, help="The measure that ranks the admissible pairings."),
    ] = "rnga",
    detail: Annotated[bool, typer.Option("--detail", help="Show every measure.")] = False,
    epsilon: Annotated[
        float, typer.Option(metavar="X", help="Suggest cross terms above this interaction index.")
    ] = 0.15,
    time_limit: Annotated[
        float | None,
        typer.Option(
            parser=duration,
            metavar="D",
            help="Time limit for selecting the signals of a non-square plant. Default: 1min.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write an HTML report.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure how the loops interact, and recommend a pairing. Exits with 1 if none is admissible."""
    from loopwright.cli.display.analysis import print_analysis
    from loopwright.cli.display.analysis_json import analysis_fields
    from loopwright.design import analyze, save_report

    plant = load_plant(plant_source)
    with working("Analysing") as tell:
        analysis = analyze(
            plant,
            rule,
            epsilon=epsilon,
            time_limit=time_limit or 60.0,
            progress=lambda best, bound: tell(f"best minimum singular value {best:.4g}, bound {bound:.4g}"),
        )
        if report:
            save_report(report, plant, analysis, sources=[plant_path(plant_source)])
    if as_json:
        print_json(analysis_fields(analysis))
    else:
        print_analysis(analysis, detail)
    if not analysis.ranked:
        raise typer.Exit(1)
