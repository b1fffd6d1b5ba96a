from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.commands.softplant import AllowRemoteFlag, SerialOption, serial_ports
from loopwright.cli.display.output import console, errors, print_json, print_warning
from loopwright.cli.options.common import JsonFlag
from loopwright.config import load_site
from loopwright.config.files import check_output_paths
from loopwright.config.scenario import load_scenario


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scenario file.")],
    junit: Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Write JUnit XML.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a plot.")] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the plant's true values.")
    ] = None,
    speed: Annotated[
        float | None, typer.Option(min=0.01, max=10_000, metavar="N", help="Overrides the file's speed.")
    ] = None,
    serial: SerialOption = None,
    allow_remote: AllowRemoteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Play timed events on the soft plant and the service. Exits with 1 if an expectation fails."""
    from loopwright.simulator import run_scenario

    scenario = load_scenario(file)
    site = load_site(scenario.site)
    check_output_paths([junit, plot, csv], [file, scenario.site, scenario.plant, site.tuning, site.plant])
    report = run_scenario(
        file, speed=speed, allow_remote=allow_remote, serial=serial_ports(serial), progress=errors.print
    )
    if junit:
        report.save_junit(junit)
    if plot:
        report.save_plot(plot)
    if csv:
        report.trace.save_csv(csv)
    if as_json:
        checks = [asdict(check) for check in report.checks]
        print_json(
            {"name": report.name, "passed": report.passed, "checks": checks, "warnings": report.warnings}
        )
    else:
        for check in report.checks:
            word, style = ("pass", None) if check.passed else ("FAIL", "red")
            console.print(f"{word}  {check.claim}: {check.finding}", style=style, soft_wrap=True)
    for warning in report.warnings:
        print_warning(warning)
    if not report.passed:
        for name, log in report.logs.items():
            if lines := log.splitlines()[-15:]:
                errors.print(f"--- the end of the log of the {name} ---", *lines, sep="\n", style="dim")
        raise typer.Exit(1)
