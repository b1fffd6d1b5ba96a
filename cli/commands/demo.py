from typing import Annotated

import typer

from loopwright.config import InputError

_LONGEST = 3600


def command(
    seconds: Annotated[
        float | None, typer.Option(metavar="N", help="End after N seconds of live control. Default: 40.")
    ] = None,
) -> None:
    """Design for the Wood-Berry column, and run it live over Modbus and OPC UA."""
    if seconds is not None and not 0.1 <= seconds <= _LONGEST:
        raise InputError(f"--seconds must be from 0.1 to {_LONGEST}")
    from loopwright.cli.demo.show import run_demo

    run_demo(seconds)
