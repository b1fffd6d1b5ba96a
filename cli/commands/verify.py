import typer

from loopwright.cli.options import JsonFlag, PeriodOption, PlantArgument, TuningArgument
from loopwright.cli.output import print_json, print_warning
from loopwright.cli.verdicts import print_verdict, verdict_fields
from loopwright.config import load_plant, load_tuning


def command(
    plant_source: PlantArgument,
    tuning_path: TuningArgument,
    period: PeriodOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Judge a tuning: stability, integrity and robustness. Exits with 1 if it is unstable."""
    from loopwright.design import verify, wrong_signs

    plant, tuning = load_plant(plant_source), load_tuning(tuning_path)
    tuning.check_against(plant, str(tuning_path))
    verdict, signs = verify(plant, tuning, period=period), wrong_signs(plant, tuning)
    if as_json:
        print_json({**verdict_fields(verdict), "wrong_signs": signs})
    else:
        print_verdict(verdict)
        for loop, reason in signs.items():
            print_warning(f"{loop}: {reason}")
    if not verdict.stable:
        raise typer.Exit(1)
