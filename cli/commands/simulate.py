from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.cli.display.output import console, print_error, print_json, print_warning
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag, PeriodOption, PlantArgument, TuningArgument, duration
from loopwright.config import InputError, Plant, Unit, format_duration, load_plant, load_site, load_tuning
from loopwright.config.files import check_output_paths
from loopwright.config.plant.plant import plant_path

if TYPE_CHECKING:
    from loopwright.simulator import Simulation


def command(
    plant_file: PlantArgument,
    tuning_file: TuningArgument,
    until: Annotated[float, typer.Option(metavar="T", help="When to stop, in the plant's time unit.")],
    step: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=SIZE@T",
            help="Change a set point or a disturbance by SIZE, or add a load to an input. Repeatable.",
        ),
    ] = None,
    period: PeriodOption = None,
    delay: Annotated[
        float | None, typer.Option(parser=duration, metavar="D", help="Apply outputs this long after a scan.")
    ] = None,
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this site's period, limits, rates and filters.")
    ] = None,
    noise: Annotated[bool, typer.Option(help="Add the plant file's measurement noise.")] = True,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the noise.")] = 0,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write every signal.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a plot.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate the closed loop, and report IAE, ISE and ITAE. Exits with 1 if the loop diverges."""
    from loopwright.simulator import Step, simulate

    plant, tuning = load_plant(plant_file), load_tuning(tuning_file)
    check_output_paths([csv, plot], [plant_path(plant_file), tuning_file, site])
    tuning.check_against(plant, str(tuning_file))
    if not step and not (noise and any(signal.noise for signal in plant.outputs.values())):
        raise InputError(f"nothing would move; give a step, such as --step {tuning.loops[0].pv}=1@0")
    unit = Unit(site, load_site(site), tuning) if site else None
    period = period or (unit.site.period if unit else None)
    result = simulate(
        plant,
        tuning,
        [Step.parse(text, plant.unit_seconds) for text in step or ()],
        until * plant.unit_seconds,
        period=period,
        delay=delay or 0.0,
        loops=unit.loops if unit else None,
        noise=noise,
        seed=seed,
    )
    failure = result.divergence and f"the loop diverges: {result.divergence}. Try `loopwright verify`"
    if csv:
        result.trace.save_csv(csv)
    if plot:
        result.trace.save_plot(plot, notes=[failure] if failure else result.warnings)
    if as_json:
        shown = ("iae", "ise", "itae", "period", "divergence", "unreachable", "warnings")
        print_json({"time_unit": plant.time_unit} | {key: getattr(result, key) for key in shown})
    elif not failure:
        _print_integrals(plant, result, continuous=not period)
    for warning in result.warnings:
        print_warning(warning)
    if failure:
        print_error(failure)
        raise typer.Exit(1)


def _print_integrals(plant: Plant, result: "Simulation", *, continuous: bool) -> None:
    rows = []
    for name, values in result.trace.outputs.items():
        target = result.trace.setpoints.get(name, [plant.outputs[name].nominal])[-1]
        figures = [f"{each[name]:.4g}" for each in (result.iae, result.ise, result.itae)]
        if name in result.unreachable:
            figures = ["unreachable", "", ""]
        rows.append((name, *figures, f"{target - values[-1]:.3g}"))
    console.print(make_table(("output", "IAE", "ISE", "ITAE", "final error"), rows))
    timing = "Continuous control, in steps of" if continuous else "A scan every"
    console.print(f"{timing} {format_duration(result.period)}. Integrals are over time in {plant.time_unit}.")
