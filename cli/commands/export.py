from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.display.output import console, print_error, print_json, print_warning, working
from loopwright.cli.options.common import JsonFlag, PeriodOption
from loopwright.config import InputError, Plant, Site, Tuning, load_plant, load_tuning, load_unit
from loopwright.config.files import check_output_paths, printable
from loopwright.config.plant.plant import plant_path
from loopwright.config.schema import load_document


def command(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="A tuning file, or a site file.")],
    plant_source: Annotated[
        str | None,
        typer.Option(
            "--plant",
            metavar="PLANT",
            help="A plant file. The settings are verified on its model, and its ranges supply spans.",
        ),
    ] = None,
    site_path: Annotated[
        Path | None,
        typer.Option("--site", metavar="SITE", help="A site file, for spans, raw counts and the period."),
    ] = None,
    forms: Annotated[
        list[str] | None,
        typer.Option("--form", metavar="NAME", help="parallel, ideal, series or series-exact. Default: all."),
    ] = None,
    units: Annotated[
        str | None, typer.Option(metavar="NAME", help="engineering (the default), percent (of span) or raw.")
    ] = None,
    band: Annotated[
        bool, typer.Option("--band", help="Give proportional band (%) in place of gain.")
    ] = False,
    time_unit: Annotated[
        str | None, typer.Option("--time", metavar="UNIT", help="s, min or h. Default: the tuning's.")
    ] = None,
    repeats: Annotated[
        bool, typer.Option("--repeats", help="Give repeats per minute in place of ti.")
    ] = False,
    spans: Annotated[
        list[str] | None, typer.Option("--span", metavar="NAME=LOW:HIGH", help="A signal's span in the PLC.")
    ] = None,
    period: PeriodOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Also write a .csv or an .xlsx.")
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Write the file even if the tuning is unstable or does not fit --form."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Convert a tuning for PLC PID blocks. Exits with 1 if it is unstable, or cannot be put in a --form."""
    from dataclasses import asdict

    from loopwright.cli.display.settings_sheet import print_sheet
    from loopwright.design.export import save_sheet, settings_sheet
    from loopwright.design.export.saving import writer_for

    if output:
        writer_for(output)
        check_output_paths([output], [source, site_path, plant_source and plant_path(plant_source)])
    words: dict[str, Any] = {"units": units and units.lower(), "time_unit": time_unit and time_unit.lower()}
    if forms:
        words["forms"] = [form.strip().lower() for each in forms for form in each.split(",")]
    files, given = _load(source, site_path, plant_source), dict(map(_span, spans or ()))
    with working("Converting"):
        sheet = settings_sheet(*files, **words, band=band, repeats=repeats, spans=given, period=period)

    gaps = any(each.impossible for loop in sheet.loops.values() for each in loop.forms.values())
    usable = not (forms and gaps) and (sheet.verdict is None or sheet.verdict.stable)
    written = output if usable or force else None
    if written:
        save_sheet(sheet, written)
    if as_json:
        print_json({"format": 1, "usable": usable, **asdict(sheet), "written": written and str(written)})
    else:
        print_sheet(sheet)
        for warning in sheet.warnings:
            print_warning(printable(warning))
        if written:
            console.print(f"wrote {written}", soft_wrap=True)
        elif output:
            print_error(f"{output} was not written; give --force to write it anyway")
    raise typer.Exit(0 if usable else 1)


def _load(
    source: Path, site_path: Path | None, plant_source: str | None
) -> tuple[Tuning, Plant | None, Site | None]:
    is_site = not load_document(source).keys().isdisjoint(("tuning", "devices", "tags"))
    if is_site and site_path:
        raise InputError(f"{source}: is a site file; leave out --site, or give a tuning file here")
    if not (is_site or site_path):
        tuning, site, plant = load_tuning(source), None, None
    else:
        unit = load_unit(site_path or source)
        tuning, site, plant = unit.tuning if is_site else load_tuning(source), unit.site, unit.plant
    return tuning, load_plant(plant_source) if plant_source else plant, site


def _span(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise InputError(f'--span "{text}" must be like level=0:100') from None
    return name, (low, high)
