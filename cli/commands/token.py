import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.display.output import console, errors, print_json
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag, SiteArgument
from loopwright.config import InputError
from loopwright.config.errors import suggest
from loopwright.config.site.site import load_site_access
from loopwright.config.site.tokens import NamedToken, digest, load_tokens, save_tokens
from loopwright.runtime.token_files import new_token, token_file

app = typer.Typer(no_args_is_help=True, help="Add, list and revoke named tokens. No restart is needed.")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The holder's name, for the audit trail.")]


@app.command()
def add(
    site: SiteArgument,
    name: NameArgument,
    role: Annotated[str, typer.Option(help="viewer, operator or engineer.")] = "viewer",
    all_units: Annotated[
        bool, typer.Option("--all-units", help="For every unit that reads the same token file.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a token and print it. This is the only time that it is shown."""
    access, token = load_site_access(site), new_token()
    entry = {"name": name, "role": role, "sha256": digest(token.encode())}
    added = NamedToken.parse(entry | ({} if all_units else {"units": [access.name]}), "token")
    with _editing(path := token_file(access)) as tokens:
        if any(each.name.casefold() == name.casefold() for each in tokens):
            raise InputError(f'{path}: has a token "{name}" already; revoke it, or choose another name')
        tokens.append(added)
    if as_json:
        print_json({**_facts(added), "token": token})
    else:
        errors.print(f"The {added.role} token of {name}. Save it now, since {path} stores only its hash:")
        print(token)


@app.command("list")
def show(site: SiteArgument, as_json: JsonFlag = False) -> None:
    """Show the names and roles in the site's token file."""
    tokens = load_tokens(path := token_file(load_site_access(site)))
    if as_json:
        print_json({"file": str(path), "tokens": [_facts(each) for each in tokens]})
        return
    rows = [
        (each.name, each.role, "(all)" if each.units is None else ", ".join(each.units)) for each in tokens
    ]
    console.print(make_table(("name", "role", "units"), rows) if tokens else f"{path} has no tokens.")


@app.command()
def revoke(site: SiteArgument, name: NameArgument, as_json: JsonFlag = False) -> None:
    """Take a token out of the file. Every unit that reads it refuses the token within a second."""
    with _editing(path := token_file(load_site_access(site))) as tokens:
        by_name = {each.name: each for each in tokens}
        if name not in by_name:
            raise InputError(f'{path}: has no token "{name}"; {suggest(name, by_name)}')
        tokens.remove(by_name[name])
    if as_json:
        print_json({"revoked": _facts(by_name[name])})
    else:
        console.print(f"The token of {name} is revoked.")


def _facts(token: NamedToken) -> dict[str, object]:
    return token.model_dump(exclude={"sha256"})


@contextmanager
def _editing(path: Path) -> Iterator[list[NamedToken]]:
    """One editor at a time, or an add could bring back a token that is being revoked."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = os.open(path.resolve().parent, os.O_RDONLY)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', error)}") from None
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield (tokens := list(load_tokens(path)))
        save_tokens(tokens, path)
    finally:
        os.close(folder)
