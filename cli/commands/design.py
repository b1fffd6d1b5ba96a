from pathlib import Path
from typing import Annotated, Literal

import typer

from loopwright.cli.options import JsonFlag, PeriodOption, PlantArgument
from loopwright.cli.output import console, print_json, print_warning
from loopwright.cli.progress import working
from loopwright.cli.tuning_options import (
    FilterOption,
    FormOption,
    MaxKsOption,
    MaxMsOption,
    MaxMtOption,
    PairingOption,
    parse_pairing,
    parse_weights,
)
from loopwright.cli.tuning_tables import design_fields, print_shaping
from loopwright.cli.verdicts import print_gains, print_verdict, verdict_line
from loopwright.config import InputError, load_plant, save_tuning
from loopwright.config.plant import plant_path

_SOME = "For some methods"


def command(
    plant_source: PlantArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="TUNING", help="The tuning file to write.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One that `compare` lists. Default: blt if it is robust, or etf."),
    ] = None,
    structure: Annotated[
        Literal["decentralized", "sparse", "full"] | None,
        typer.Option(case_sensitive=False, help="No cross terms (the default), those that matter, or all."),
    ] = None,
    form: FormOption = "pi",
    pairing: PairingOption = None,
    period: PeriodOption = None,
    derivative_filter: FilterOption = None,
    max_ms: MaxMsOption = None,
    max_mt: MaxMtOption = None,
    max_ks: MaxKsOption = None,
    feedforward: Annotated[
        bool, typer.Option("--feedforward", help="Add feed-forward from the plant's disturbances.")
    ] = False,
    detune: Annotated[
        float | None,
        typer.Option(metavar="X", help="Sets the method's knob; higher is gentler.", rich_help_panel=_SOME),
    ] = None,
    gain_margin: Annotated[
        float | None,
        typer.Option(metavar="X", help="etf's knob (default 3), or for gershgorin.", rich_help_panel=_SOME),
    ] = None,
    phase_margin: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="For gershgorin.", rich_help_panel=_SOME)
    ] = None,
    epsilon: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="The least interaction of a sparse term (0.15).", rich_help_panel=_SOME
        ),
    ] = None,
    lag_dominant: Annotated[
        bool,
        typer.Option("--lag-dominant", help="For etf: direct synthesis where T > 8L.", rich_help_panel=_SOME),
    ] = False,
    weights: Annotated[
        str | None,
        typer.Option(metavar="y1=1,y2=2", help="For blt: times each loop's F.", rich_help_panel=_SOME),
    ] = None,
    decoupling: Annotated[
        Literal["dynamic", "static"] | None,
        typer.Option(case_sensitive=False, help="For decoupler. Default dynamic.", rich_help_panel=_SOME),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Pair, tune and verify, then write the tuning. An unstable tuning is never written."""
    from loopwright.design import design

    plant = load_plant(plant_source)
    if output and output.is_file() and output.samefile(plant_path(plant_source)):
        raise InputError(f"{output}: is the plant file; give the tuning a file of its own")
    with working("tuning") as progress:
        made = design(
            plant,
            method=method and method.casefold(),
            structure=structure,
            form=form,
            pairing=parse_pairing(pairing, plant.outputs),
            period=period,
            derivative_filter=derivative_filter and derivative_filter * plant.unit_seconds,
            max_ms=max_ms,
            max_mt=max_mt,
            max_ks=max_ks,
            feedforward=feedforward,
            detune=detune,
            gain_margin=gain_margin,
            phase_margin=phase_margin,
            epsilon=epsilon,
            lag_dominant=lag_dominant,
            weights=parse_weights(weights, plant.outputs),
            decoupling=decoupling,
            progress=progress,
        )
    heading = "\n".join([f"{plant.name}: {made.structure} {form.upper()} by {made.method}", *made.notes])
    if output:
        save_tuning(made.tuning, output, "\n".join([heading, verdict_line(made.verdict), *made.warnings]))
    if as_json:
        print_json(design_fields(made))
        return
    console.print(heading)
    print_gains(made.tuning)
    print_shaping(made.tuning)
    print_verdict(made.verdict)
    for warning in made.warnings:
        print_warning(warning)
    console.print(f"wrote {output}" if output else "nothing was written; add -o TUNING to keep it")
