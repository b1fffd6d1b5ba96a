"""Watching and operating the loops."""

from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.output import console, print_json, print_warning
from loopwright.cli.display.status import audit_table, loop_table, print_unit
from loopwright.cli.options.common import JsonFlag, SiteArgument, duration
from loopwright.runtime.client.unit import RemoteUnit, wait_until_ready

app = typer.Typer()

LoopArgument = Annotated[str, typer.Argument(metavar="LOOP", help="A loop, by the name of its pv.")]
ValueArgument = Annotated[float, typer.Argument(metavar="VALUE", help="The value, in engineering units.")]
_WAIT = "First wait, for at most this long, until the service answers and each loop is in its target mode."
WaitOption = Annotated[float | None, typer.Option(parser=duration, metavar="D", help=_WAIT)]

_NEGATIVE_NUMBERS = {"ignore_unknown_options": True}


@app.command()
def status(site: SiteArgument, as_json: JsonFlag = False, wait: WaitOption = None) -> None:
    """Show the loops, the devices and the alarms."""
    if wait is not None:
        wait_until_ready(site, wait)
    unit = RemoteUnit(site)
    if as_json:
        print_json(unit.status())
    else:
        print_unit(unit.name, unit.status())


@app.command()
def auto(site: SiteArgument, loop: LoopArgument, as_json: JsonFlag = False) -> None:
    """Put a loop in auto. This also resets a latched loop."""
    _send(site, loop, as_json, mode="auto")


@app.command()
def manual(site: SiteArgument, loop: LoopArgument, as_json: JsonFlag = False) -> None:
    """Put a loop in manual. Its output stays where it is."""
    _send(site, loop, as_json, mode="manual")


@app.command(context_settings=_NEGATIVE_NUMBERS)
def setpoint(site: SiteArgument, loop: LoopArgument, value: ValueArgument, as_json: JsonFlag = False) -> None:
    """Change a loop's set point."""
    _send(site, loop, as_json, setpoint=value)


@app.command(context_settings=_NEGATIVE_NUMBERS)
def output(site: SiteArgument, loop: LoopArgument, value: ValueArgument, as_json: JsonFlag = False) -> None:
    """Move the output of a loop that is in manual."""
    _send(site, loop, as_json, output=value)


@app.command()
def reload(site: SiteArgument, as_json: JsonFlag = False) -> None:
    """Have the unit read its files again. If they are refused, the old ones keep running."""
    answer = RemoteUnit(site).reload()
    if as_json:
        print_json(answer)
        return
    console.print("The files are reloaded.")
    for warning in answer["warnings"]:
        print_warning(warning)


@app.command()
def audit(
    site: SiteArgument,
    count: Annotated[int, typer.Option(min=1, max=10_000, help="How many of the newest entries.")] = 30,
    as_json: JsonFlag = False,
) -> None:
    """Show who changed what, from what, and when."""
    entries = RemoteUnit(site).audit(count)
    if as_json:
        print_json({"entries": entries})
    else:
        console.print(audit_table(entries))


def _send(site: Path, loop: str, as_json: bool, **changes: float | str) -> None:
    answer = RemoteUnit(site).command(loop, **changes)
    if as_json:
        print_json(answer)
        return
    console.print(loop_table({loop: answer}))
    if not answer["durable"]:
        print_warning("applied, but not stored: it will not survive a restart, or a takeover by a standby")
