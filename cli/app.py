"""Gathers the commands, and turns refusals and bad input into exit codes."""

import importlib
import io
import pkgutil
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from loopwright.cli import commands
from loopwright.cli.display.output import print_error, print_json
from loopwright.config import InputError, Refusal


def _show_version(asked: bool) -> None:
    if asked:
        print(f"loopwright {version('loopwright')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Pair, tune and run PID loops that interact.

    Exit codes: 0 done, 1 refused or failed (an unstable tuning, say), 2 bad input.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=found.name)
        else:
            app.command(found.name)(module.command)
    return app


def run_command(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(words, prog_name="loopwright")
    except Refusal as error:
        _fail(error, 1, as_json="--json" in words)
    except InputError as error:
        _fail(error, 2, as_json="--json" in words)
    except SystemExit as ending:
        if ending.code == 2 and "--json" in words:  # typer has explained a wrong flag
            print_json({"error": "wrong arguments; standard error says which"})
        raise


def _fail(error: Exception, code: int, *, as_json: bool) -> NoReturn:
    print_error(str(error))
    if as_json:
        print_json({"error": str(error)})
    sys.exit(code)
