from typing import Annotated

import typer

from loopwright.cli.display.output import console, print_json, print_warning
from loopwright.cli.options.common import JsonFlag, SiteArgument
from loopwright.config import format_duration, load_unit


def command(
    site: SiteArgument,
    connect: Annotated[
        bool,
        typer.Option(
            "--connect",
            help="Also read every tag, and check certificates, passwords and etcd. Nothing is written.",
        ),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Validate a site with its tuning, and verify the tuning as the site will run it."""
    from dataclasses import asdict

    from loopwright.design.verification.preflight import preflight, warnings_of

    unit = load_unit(site)
    verdict = preflight(unit)
    warnings = [*unit.warnings, *warnings_of(verdict)]
    devices, members = None, {}
    if connect:
        from loopwright.cli.display.connection_check import connection_report
        from loopwright.runtime.secrets_check import ask_etcd, check_secrets

        warnings += check_secrets(unit.site)
        members, devices = ask_etcd(unit.site), connection_report(unit)
    ok = (devices is None or devices.ok) and not any(members.values())
    sealed = {
        device: [each.tags["epoch"], each.tags["heartbeat"], each.tags["ready"], *unit.sealed_outputs(device)]
        for device, each in unit.site.watchdogs.items()
        if each.epoch
    }

    if as_json:
        print_json(
            {
                "verdict": verdict and asdict(verdict),
                **(devices.as_json() if devices else {}),
                "etcd": members,
                "sealed": sealed,
                "ok": ok,
                "warnings": warnings,
            }
        )
    else:
        sizes = f"loops {len(unit.loops)}, tags {len(unit.site.tags)}, devices {len(unit.site.devices)}"
        console.print(f'The files of "{unit.site.name}" are valid: {sizes}.')
        if verdict:
            period = format_duration(unit.site.period)
            console.print(
                f"The tuning is stable at {period}, with Ms {verdict.ms:.2f} and Mt {verdict.mt:.2f}."
            )
        for device, tags in sealed.items():
            console.print(f'The seal of "{device}" covers, in this order: {", ".join(tags)}.')
        if devices:
            devices.print()
        for member, fault in members.items():
            console.print(f"etcd {member}: {fault or 'answers'}", style="red" if fault else None)
        for warning in warnings:
            print_warning(warning)
    raise typer.Exit(0 if ok else 1)
