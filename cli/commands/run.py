import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.options.common import SpeedOption
from loopwright.config import Refusal, load_unit
from loopwright.config.errors import ResourceError


def command(
    sites: Annotated[
        list[Path], typer.Argument(metavar="SITE...", help="A site file for each unit, or a folder of them.")
    ],
    shadow: Annotated[bool, typer.Option("--shadow", help="Compute everything, and write nothing.")] = False,
    speed: SpeedOption = 1.0,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve HTTP here. Overrides the site files.")
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the state here. Overrides the site files.")
    ] = None,
    instance: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="This instance's name, for standby. Default: host name and port."),
    ] = None,
) -> None:
    """Run the loops until SIGTERM or Ctrl-C. SIGHUP reloads the files."""
    with _startup_signals(), _restartable():
        import asyncio

        from loopwright.cli.design_subprocess import (
            assess_health_in_subprocess,
            preflight_together,
            preview_in_subprocess,
        )
        from loopwright.config.site.unit import site_files
        from loopwright.runtime.design_services import DesignServices
        from loopwright.runtime.logs import logging_to
        from loopwright.runtime.scan.scanner import RunOptions
        from loopwright.runtime.scan.timing import Clock
        from loopwright.runtime.service import serve

        load = partial(load_unit, listen=listen, state_dir=state_dir)
        units = [load(site) for site in site_files(sites)]
        design_services = DesignServices(preview_in_subprocess, assess_health_in_subprocess)
        options = RunOptions(
            shadow, Clock(speed), instance=instance, load_unit=load, design_services=design_services
        )

        async def start() -> None:
            await serve(units, options, await preflight_together(units))

        with logging_to():
            asyncio.run(start())


@contextmanager
def _restartable() -> Iterator[None]:
    """Exit 2 tells the service manager not to restart, so it is kept for mistakes in the files."""
    try:
        yield
    except ResourceError as error:
        raise Refusal(str(error)) from None


@contextmanager
def _startup_signals() -> Iterator[None]:
    """Until the service takes the signals over, a stop is clean and there is nothing to reload."""
    early = {signal.SIGTERM: lambda *_: sys.exit(0), signal.SIGINT: lambda *_: sys.exit(0)}
    usual = {number: signal.signal(number, handler) for number, handler in early.items()}
    usual[signal.SIGHUP] = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
