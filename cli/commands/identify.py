from itertools import combinations
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.identification import identification_fields, print_identification
from loopwright.cli.display.output import console, print_json, working
from loopwright.cli.options import records as reading
from loopwright.cli.options.common import JsonFlag
from loopwright.cli.options.records import signal_names
from loopwright.config import InputError, load_site, save_plant
from loopwright.config.files import check_output_paths, same_file, write_atomically


def command(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Records, each a separate experiment.")
    ],
    inputs: Annotated[str, typer.Option(metavar="A,B", help="The inputs (mvs) that were moved in the test.")],
    outputs: Annotated[str, typer.Option(metavar="C,D", help="The outputs (pvs) that responded.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PLANT", help="The plant file to write.")
    ] = None,
    disturbances: Annotated[
        str | None, typer.Option(metavar="E,F", help="Measured signals that also act on the outputs.")
    ] = None,
    integrating: Annotated[
        str | None, typer.Option(metavar="C,D", help="Integrating outputs, such as levels.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="Ignore data before this: 10min, or a date and time."),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--until", metavar="TIME", help="Ignore data after this.")
    ] = None,
    validate: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Also validate the model on this record. Repeatable."),
    ] = None,
    site: Annotated[
        Path | None, typer.Option("--site", metavar="SITE", help="Take units and ranges from this site file.")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write an HTML report that plots the data against the model."),
    ] = None,
    time_column: reading.TimeColumnOption = None,
    time_unit: reading.TimeUnitOption = None,
    date_order: reading.DateOrderOption = None,
    time_zone: reading.TimeZoneOption = None,
    sample_period: reading.SamplePeriodOption = None,
    decimal: reading.DecimalOption = None,
    encoding: reading.EncodingOption = None,
    separator: reading.SeparatorOption = None,
    sheet: reading.SheetOption = None,
    columns: reading.ColumnsOption = None,
    good_quality: reading.GoodQualityOption = None,
    where: reading.WhereOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a plant model to recorded tests, and report its uncertainty."""
    from loopwright.design.identification import identify
    from loopwright.design.identification.tables import file_heading
    from loopwright.design.records import ReadOptions, read_record

    records = [*data, *(validate or [])]
    check_output_paths([output, report], [*records, site])
    for first, second in combinations(records, 2):
        if same_file(first, second):
            raise InputError(f"{second}: is given twice; give each record once")
    options = ReadOptions(
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        time_zone=time_zone,
        sample_period=sample_period,
        decimal=decimal,
        encoding=encoding,
        separator=separator,
        sheet=sheet,
        columns=reading.column_names(columns),
        good_quality=good_quality,
        where=tuple(where or ()),
    )
    moved, measured = signal_names(inputs, "--inputs"), signal_names(outputs, "--outputs")
    others = signal_names(disturbances, "--disturbances")
    names = list(dict.fromkeys([*moved, *measured, *others]))
    with working("identifying") as progress:
        found = identify(
            [read_record(path, names, options) for path in data],
            moved,
            measured,
            disturbances=others,
            integrating=signal_names(integrating, "--integrating"),
            start=start,
            end=end,
            validate=[read_record(path, names, options) for path in validate or []],
            site=load_site(site) if site else None,
            name=(output or data[0]).stem,
            progress=progress,
        )
    if report:
        from loopwright.design.identification.report import page

        write_atomically(report, page(found))
    if output:
        save_plant(found.plant, output, file_heading(found))
    if as_json:
        print_json(identification_fields(found))
        return
    print_identification(found)
    console.print(f"wrote {output}" if output else "no plant was written; add -o PLANT to keep it")
