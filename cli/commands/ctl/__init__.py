from typing import Annotated

import typer

from loopwright.cli.commands.ctl import alarms, fleet, history, loops, tuning
from loopwright.runtime.client.unit import using_address

app = typer.Typer(no_args_is_help=True)
for topic in (loops, alarms, tuning, history, fleet):
    app.add_typer(topic.app)


@app.callback()
def _choose_instance(
    context: typer.Context,
    at: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Ask another instance: HOST, HOST:PORT or a URL.")
    ] = None,
) -> None:
    """Operate a running unit. Its site file says where it listens."""
    context.with_resource(using_address(at))
