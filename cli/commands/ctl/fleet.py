"""Who owns which unit, and changing that."""

import time
from typing import Annotated, Any

import typer

from loopwright.cli.display.output import console, print_json
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag, SiteArgument
from loopwright.config import Refusal
from loopwright.runtime.client.unit import RemoteUnit, user_name, using_address

app = typer.Typer()

_POLL = 0.2  # seconds


@app.command()
def owners(site: SiteArgument, as_json: JsonFlag = False) -> None:
    """Show the instances that share this site's etcd, and which owns each unit."""
    _show(RemoteUnit(site).client.get("/api/fleet"), as_json)


@app.command()
def handover(
    site: SiteArgument,
    to: Annotated[
        str | None,
        typer.Option(metavar="INSTANCE", help="The new owner. Default: the standby with fewest units."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Have the unit's owner hand it to a standby, without a bump."""
    unit = RemoteUnit(site)
    standby = unit.status()["standby"]
    if standby and standby["role"] == "standby" and standby["owner"]:
        with using_address(standby["owner"]["url"]):
            unit = RemoteUnit(site)
    answer = unit.client.post(f"{unit.route}/handover", {"by": user_name(), **({"to": to} if to else {})})
    if as_json:
        print_json(answer)
    else:
        console.print(f'"{unit.name}" is now owned by "{answer["owner"]}".')


@app.command()
def drain(
    site: SiteArgument,
    instance: Annotated[str, typer.Argument(metavar="INSTANCE", help="Its name, as `ctl owners` shows it.")],
    undo: Annotated[bool, typer.Option("--undo", help="Let it own units again.")] = False,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the units to move.")
    ] = 30.0,
    as_json: JsonFlag = False,
) -> None:
    """Move every unit off an instance, and keep it drained through restarts. Exits with 1 if one remains."""
    client, deadline = RemoteUnit(site).client, time.monotonic() + wait
    fleet = client.post("/api/fleet/drain", {"instance": instance, "drain": not undo, "by": user_name()})
    while not undo and (left := fleet["instances"].get(instance, {}).get("owns")):
        if time.monotonic() >= deadline:
            raise Refusal(
                f'"{instance}" is drained, but still owns {", ".join(left)}. A unit cannot move during a '
                "step test. It also needs an undrained standby that can reach its devices"
            )
        time.sleep(_POLL)
        fleet = client.get("/api/fleet")
    _show(fleet, as_json)


def _show(fleet: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(fleet)
        return
    instances = [
        (name, each["url"] or "not running", str(len(each["owns"])), "drained" if each["draining"] else "")
        for name, each in fleet["instances"].items()
    ]
    units = [
        (name, each["owner"] or "none", str(each["epoch"] or "-"), ", ".join(each["standbys"]) or "none")
        for name, each in fleet["units"].items()
    ]
    styles = (None if each["owner"] and each["standbys"] else "yellow" for each in fleet["units"].values())
    console.print(make_table(("instance", "address", "units", ""), instances), "", sep="\n")
    console.print(make_table(("unit", "owner", "epoch", "standbys"), units, styles=styles))
