"""Alarms, and acknowledging them."""

from typing import Annotated

import typer

from loopwright.cli.display.output import console, print_json, print_warning
from loopwright.cli.display.status import print_alarms
from loopwright.cli.options.common import JsonFlag, SiteArgument
from loopwright.config import InputError
from loopwright.runtime.client.unit import RemoteUnit

app = typer.Typer()


@app.command()
def alarms(site: SiteArgument, as_json: JsonFlag = False) -> None:
    """Show the active alarms, and those that cleared without being acknowledged."""
    listed = RemoteUnit(site).alarms()
    if as_json:
        print_json({"alarms": listed})
    elif listed:
        print_alarms(listed)
    else:
        console.print("There are no alarms.")


@app.command()
def acknowledge(
    site: SiteArgument,
    kind: Annotated[
        str | None, typer.Argument(metavar="[KIND]", help="The kind, as `ctl alarms` shows.")
    ] = None,
    subject: Annotated[
        str | None, typer.Argument(metavar="[SUBJECT]", help="A loop or a device. Default: the unit.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Acknowledge every listed alarm.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Acknowledge an alarm. It stays listed while it is active."""
    if every == (kind is not None):
        raise InputError("give an alarm's KIND and SUBJECT, or else --all")
    unit = RemoteUnit(site)
    answer = (
        unit.acknowledge(all=True) if every else unit.acknowledge(kind=kind, subject=subject or unit.name)
    )
    if as_json:
        print_json(answer)
        return
    print_alarms(answer["acknowledged"])
    if not answer["acknowledged"]:
        console.print("There was nothing left to acknowledge.")
    if not answer["durable"]:
        print_warning("acknowledged, but the audit trail cannot be stored just now")
