from pathlib import Path
from typing import Annotated, Literal

import typer

from loopwright.cli.display.design import design_fields, print_shaping, print_trade_off
from loopwright.cli.display.output import console, print_json, print_warning, working
from loopwright.cli.display.verdict import print_gains, print_verdict, verdict_line
from loopwright.cli.options.common import JsonFlag
from loopwright.cli.options.tuning import ErrorOption, TuningFlags, parse_weights, with_tuning_flags
from loopwright.config import load_plant, save_tuning
from loopwright.config.files import check_output_paths
from loopwright.config.plant.plant import plant_path

_OPTIMAL = "For the optimal method"
_SOME = "For some methods"


@with_tuning_flags
def command(
    plant_sources: Annotated[
        list[str],
        typer.Argument(
            metavar="PLANT...", help="A plant file or a bundled plant's name. Give one per operating point."
        ),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="TUNING", help="The tuning file to write.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The tuning method, as `compare` lists. Default: optimal."),
    ] = None,
    structure: Annotated[
        Literal["decentralized", "sparse", "full"] | None,
        typer.Option(case_sensitive=False, help="Cross terms: none (the default), the useful ones, or all."),
    ] = None,
    *,
    flags: TuningFlags,
    objective: Annotated[
        Literal["balanced", "setpoint", "load", "low-frequency"] | None,
        typer.Option(
            case_sensitive=False, help="What to minimise. Default: balanced.", rich_help_panel=_OPTIMAL
        ),
    ] = None,
    max_cross: Annotated[
        int | None,
        typer.Option(metavar="N", help="The most cross terms, if sparse.", rich_help_panel=_OPTIMAL),
    ] = None,
    waive_integrity: Annotated[
        bool,
        typer.Option(
            "--waive-integrity", help="Allow instability with loops in manual.", rich_help_panel=_OPTIMAL
        ),
    ] = False,
    gain_error: ErrorOption = None,
    lag_error: ErrorOption = None,
    delay_error: ErrorOption = None,
    alike: Annotated[
        bool,
        typer.Option("--alike", help="Apply the same errors to every element.", rich_help_panel=_OPTIMAL),
    ] = False,
    ignore_uncertainty: Annotated[
        bool,
        typer.Option(
            "--ignore-uncertainty", help="Ignore the plant file's uncertainty.", rich_help_panel=_OPTIMAL
        ),
    ] = False,
    feedforward: Annotated[
        bool, typer.Option("--feedforward", help="Add feed-forward from the plant's disturbances.")
    ] = False,
    detune: Annotated[
        float | None,
        typer.Option(metavar="X", help="Detuning factor; higher is more robust.", rich_help_panel=_SOME),
    ] = None,
    gain_margin: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Gain margin for etf (default 3) or gershgorin.", rich_help_panel=_SOME
        ),
    ] = None,
    phase_margin: Annotated[
        float | None,
        typer.Option(metavar="DEGREES", help="Phase margin for gershgorin.", rich_help_panel=_SOME),
    ] = None,
    epsilon: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="Minimum interaction index of a cross term, if sparse. Default: 0.15.",
            rich_help_panel=_SOME,
        ),
    ] = None,
    lag_dominant: Annotated[
        bool,
        typer.Option(
            "--lag-dominant",
            help="For etf: tune by direct synthesis where the lag exceeds 8 times the dead time.",
            rich_help_panel=_SOME,
        ),
    ] = False,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="y1=1,y2=2",
            help="For blt: each loop's weight on the detuning factor.",
            rich_help_panel=_SOME,
        ),
    ] = None,
    decoupling: Annotated[
        Literal["dynamic", "static"] | None,
        typer.Option(case_sensitive=False, help="For decoupler. Default: dynamic.", rich_help_panel=_SOME),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write an HTML report, with plots.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Pair, tune and verify, then write the tuning. An unstable tuning is never written."""
    from loopwright.design import design, save_report

    plant, *others = map(load_plant, plant_sources)
    check_output_paths([output], map(plant_path, plant_sources))
    with working("tuning") as progress:
        made = design(
            plant,
            method=method and method.casefold(),
            structure=structure,
            objective=objective,
            max_cross=max_cross,
            waive_integrity=waive_integrity,
            also=others,
            gain_error=gain_error,
            lag_error=lag_error,
            delay_error=delay_error,
            alike=alike,
            ignore_uncertainty=ignore_uncertainty,
            feedforward=feedforward,
            detune=detune,
            gain_margin=gain_margin,
            phase_margin=phase_margin,
            epsilon=epsilon,
            lag_dominant=lag_dominant,
            weights=parse_weights(weights, plant.outputs),
            decoupling=decoupling,
            progress=progress,
            **flags.keywords(plant),
        )
    title = f"{plant.name}: {made.structure} {flags.form.upper()} by {made.method}"
    heading = "\n".join([title, *made.notes])
    comment = "\n".join([heading, verdict_line(made.verdict), *made.warnings])
    if report:
        with working("writing the report"):
            tuning_file = {output: made.tuning.to_toml(comment)} if output else None
            save_report(
                report,
                plant,
                made,
                also=others,
                sources=map(plant_path, plant_sources),
                alongside=tuning_file,
            )
    elif output:
        save_tuning(made.tuning, output, comment)
    if as_json:
        print_json(design_fields(made))
        return
    console.print(heading)
    print_trade_off(made)
    print_gains(made.tuning)
    print_shaping(made.tuning)
    print_verdict(made.verdict)
    for warning in made.warnings:
        print_warning(warning)
    unkept = f"{'no tuning' if report else 'nothing'} was written; add -o TUNING to keep it"
    console.print(f"wrote {output}" if output else unkept)
