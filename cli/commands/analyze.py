from typing import Annotated, Literal

import typer

from loopwright.cli.options import JsonFlag, PlantArgument
from loopwright.cli.output import print_json
from loopwright.config import load_plant


def command(
    plant_source: PlantArgument,
    rule: Annotated[
        Literal["rnga", "rga", "erga", "zeta"],
        typer.Option(case_sensitive=False, help="The measure that ranks the admissible pairings."),
    ] = "rnga",
    as_json: JsonFlag = False,
) -> None:
    """Measure how the loops interact, and rank the pairings. Exits with 1 if none is admissible."""
    from loopwright.cli.analyses import analysis_fields, print_analysis
    from loopwright.design import analyze

    plant = load_plant(plant_source)
    analysis = analyze(plant, rule)
    if as_json:
        print_json(analysis_fields(analysis, plant))
    else:
        print_analysis(analysis, plant)
    if not analysis.ranked:
        raise typer.Exit(1)
