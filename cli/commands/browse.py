from typing import Annotated

import typer

from loopwright.cli.display.output import print_json, print_warning
from loopwright.cli.options.common import JsonFlag
from loopwright.config import InputError
from loopwright.config.site.protocols import find_server
from loopwright.config.site.tags import checked_node_id

ServerArgument = Annotated[
    str, typer.Argument(metavar="SERVER", help="An opc.tcp:// endpoint, or a site file that has the device.")
]
DeviceOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which of the site file's OPC UA devices.")
]


def command(
    server: ServerArgument,
    device: DeviceOption = None,
    node: Annotated[str | None, typer.Option(metavar="ID", help="Start here, not at Objects.")] = None,
    depth: Annotated[int, typer.Option(min=1, max=32, help="Levels to descend.")] = 4,
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="The most nodes to list.")] = 500,
    as_json: JsonFlag = False,
) -> None:
    """List an OPC UA server's nodes, with ids to paste into a site file."""
    import asyncio

    from loopwright.adapters.opcua.browse import browse
    from loopwright.cli.display.connection_check import ACCESS, number_text
    from loopwright.cli.display.tables import print_columns

    try:
        start = None if node is None else checked_node_id(node)
    except InputError as error:
        raise InputError(f"--node {error}") from None
    listing = asyncio.run(browse(find_server(server, device), start, depth, limit))
    if as_json:
        nodes = [
            {"path": each.path, "node": each.node}
            | ({"value": each.value, "status": each.status} if each.info else {})
            | ({"type": each.info.type, "writable": each.info.writable} if each.info else {})
            | ({"shape": each.shape} if each.shape else {})
            for each in listing.entries
        ]
        print_json({"nodes": nodes, "complete": listing.complete})
        return
    rows = [("name", "node", "type", "access", "value")]
    for each in listing.entries:
        name = "  " * (len(each.path) - 1) + each.path[-1]
        if each.info and each.info.type == "unknown":
            rows.append((name, each.node, each.shape or "not a number", "", ""))
        elif each.info:
            value = each.status if each.value is None else number_text(each.value)
            rows.append((name, each.node, each.info.type, ACCESS[each.info.writable], value))
        else:
            rows.append((f"{name}/", each.node, "", "", ""))
    print_columns(rows)
    if not listing.complete:
        print_warning(f"stopped at {limit} nodes; browse one branch with --node, or raise --limit")
