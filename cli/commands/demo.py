from typing import Annotated

import typer

from loopwright.config import InputError

_LONGEST = 3600


def command(
    seconds: Annotated[
        float | None,
        typer.Option(metavar="N", help="Run the live demonstration for N seconds. Default: 40."),
    ] = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="Then keep running until Ctrl-C, to play with the operator page.")
    ] = False,
    browser: Annotated[bool, typer.Option(help="Open the operator page, if there is a display.")] = True,
) -> None:
    """Design for the Wood-Berry column, and run it live over Modbus and OPC UA."""
    if seconds is not None and not 0.1 <= seconds <= _LONGEST:
        raise InputError(f"--seconds must be from 0.1 to {_LONGEST}")
    from loopwright.cli.demo.show import run_demo

    run_demo(seconds, stay=stay, browser=browser)
