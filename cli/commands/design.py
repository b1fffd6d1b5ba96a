import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal

import typer

from loopwright.cli.options import JsonFlag, PeriodOption, PlantArgument
from loopwright.cli.output import console, print_json, print_warning
from loopwright.cli.verdicts import print_gains, print_verdict, verdict_fields, verdict_line
from loopwright.config import InputError, load_plant, save_tuning
from loopwright.config.plant import plant_path


def command(
    plant_source: PlantArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="TUNING", help="The tuning file to write.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="blt or etf. Default: the first that is robust.")
    ] = None,
    structure: Annotated[
        Literal["decentralized", "sparse", "full"],
        typer.Option(case_sensitive=False, help="No cross terms, those that matter, or all."),
    ] = "decentralized",
    form: Annotated[Literal["pi", "pid"], typer.Option(case_sensitive=False, help="PI or PID terms.")] = "pi",
    pairing: Annotated[
        str | None, typer.Option(metavar="y1=u2,y2=u1", help="Default: the best that `analyze` finds.")
    ] = None,
    period: PeriodOption = None,
    gain_margin: Annotated[float | None, typer.Option(metavar="X", help="For etf. Default 3.")] = None,
    epsilon: Annotated[
        float | None,
        typer.Option(metavar="X", help="The least interaction that earns a sparse term. Default 0.15."),
    ] = None,
    derivative_filter: Annotated[
        float | None,
        typer.Option("--filter", metavar="T", help="Derivative filter, in the plant's time unit."),
    ] = None,
    max_ms: Annotated[float | None, typer.Option(metavar="X", help="The highest sensitivity peak.")] = None,
    max_mt: Annotated[float | None, typer.Option(metavar="X", help="The highest closed-loop peak.")] = None,
    max_ks: Annotated[float | None, typer.Option(metavar="X", help="The highest noise gain.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Pair, tune and verify, then write the tuning. An unstable tuning is never written."""
    from loopwright.design import design

    plant = load_plant(plant_source)
    if output and output.is_file() and output.samefile(plant_path(plant_source)):
        raise InputError(f"{output}: is the plant file; give the tuning a file of its own")
    made = design(
        plant,
        method=method and method.casefold(),
        structure=structure,
        form=form,
        pairing=None if pairing is None else _parse_pairing(pairing, plant.outputs),
        period=period,
        gain_margin=gain_margin,
        epsilon=epsilon,
        derivative_filter=None if derivative_filter is None else derivative_filter * plant.unit_seconds,
        max_ms=max_ms,
        max_mt=max_mt,
        max_ks=max_ks,
    )
    heading = f"{plant.name}: {structure} {form.upper()} by {made.method}; {'; '.join(made.notes)}"
    if output:
        save_tuning(made.tuning, output, "\n".join([heading, verdict_line(made.verdict), *made.warnings]))
    if as_json:
        print_json(
            verdict_fields(made.verdict)
            | {"method": made.method, "structure": structure, "pairing": made.tuning.pairing}
            | {"tuning": made.tuning.model_dump(mode="json", exclude_defaults=True)}
            | {"notes": (*made.notes, *made.verdict.notes), "warnings": made.warnings}
        )
        return
    console.print(heading)
    print_gains(made.tuning)
    print_verdict(made.verdict)
    for warning in made.warnings:
        print_warning(warning)
    console.print(f"wrote {output}" if output else "nothing was written; add -o TUNING to keep it")


def _parse_pairing(text: str, outputs: Collection[str]) -> dict[str, str]:
    """Names may hold commas and equals signs, so known outputs mark where each pair begins."""
    known = "|".join(map(re.escape, sorted(outputs, key=len, reverse=True)))
    pairs: dict[str, str] = {}
    pieces = re.split(rf",(?=\s*(?:{known})\s*=|[^,=]*=[^,=]*(?:,|$))", text)
    for piece in pieces:
        match = re.fullmatch(rf"\s*({known}|[^=]+?)\s*=\s*(.+?)\s*", piece)
        if not match:
            raise InputError(f'--pairing: "{piece}" is not OUTPUT=INPUT; write it as y1=u2,y2=u1')
        if match[1] in pairs:
            raise InputError(f'--pairing: "{match[1]}" is paired twice')
        pairs[match[1]] = match[2]
    return pairs
