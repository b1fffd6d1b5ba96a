"""Retuning a running unit, and undoing a retune."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.display.output import console, print_error, print_json, print_warning
from loopwright.cli.display.retune_preview import print_changes, print_preview
from loopwright.cli.display.status import moment
from loopwright.cli.options.common import JsonFlag, SiteArgument, TuningArgument
from loopwright.config import InputError, Refusal, Tuning, load_tuning, save_tuning
from loopwright.config.files import check_output_paths
from loopwright.runtime.client.unit import RemoteUnit

app = typer.Typer()


@app.command()
def retune(
    site: SiteArgument,
    tuning: TuningArgument,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Apply it without asking.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what it would do, and stop.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Preview new gains, ask for confirmation, and apply them bumplessly to the running loops."""
    unit, proposed = RemoteUnit(site), load_tuning(tuning)
    in_force, preview = unit.tuning(), unit.preview(proposed)
    if not as_json:
        print_changes(_tuning_of(in_force), proposed)
        print_preview(preview)
    if preview["refusal"]:
        print_error(preview["refusal"])
        if as_json:
            print_json({**preview, "applied": False, "error": preview["refusal"]})
        raise typer.Exit(1)
    answer: dict[str, Any] = {"changed": False}
    if not dry_run:
        if not yes:
            _confirm(f"Apply these gains to {unit.name}?", as_json)
        answer = unit.retune(proposed, replaces=in_force["revision"])
    if as_json:
        print_json({**preview, **answer, "applied": not dry_run})
    elif dry_run:
        console.print(f"{tuning} would be accepted. Nothing was changed.")
    elif answer["changed"]:
        console.print(f"{tuning} is in force. `loopwright ctl undo {site}` restores the old gains.")
    else:
        console.print(f"{tuning} was in force already.")


@app.command()
def undo(site: SiteArgument, as_json: JsonFlag = False) -> None:
    """Go back to the gains from before the last retune. A second undo brings the retune back."""
    unit = RemoteUnit(site)
    before = unit.tuning()
    answer = unit.undo(replaces=before["revision"])
    if as_json:
        print_json({**answer, "undone": before["undo"]})
        return
    last = before["undo"]
    console.print(f"The retune of {moment(last['time'])} by {last['who']} is undone." if last else "Undone.")
    if answer["warning"]:
        print_warning(answer["warning"])


@app.command("tuning")
def show(
    site: SiteArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="TUNING", help="Write it as a tuning file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the tuning in force, or save it: to edit, or to make a retune permanent."""
    check_output_paths([output], [site])
    answer = RemoteUnit(site).tuning()
    tuning = _tuning_of(answer)
    if output:
        save_tuning(tuning, output)
    if as_json:
        print_json(answer)
    elif output:
        console.print(f"wrote {output}")
    else:
        print(tuning.to_toml(), end="")


def _tuning_of(answer: dict[str, Any]) -> Tuning:
    return Tuning.parse(answer["tuning"], "the service's answer")


def _confirm(question: str, as_json: bool) -> None:
    if as_json or not sys.stdin.isatty():
        raise InputError("nothing was changed, as there is no terminal to ask on; give --yes or --dry-run")
    if not typer.confirm(question):
        raise Refusal("nothing was changed")
