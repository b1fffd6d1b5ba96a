"""Browses an OPC UA server's variables, and fetches its certificate, for `browse` and `cert trust`."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from cryptography import x509

from loopwright.adapters.device import DeviceError, TagInfo
from loopwright.adapters.opcua import nodes
from loopwright.adapters.opcua.connection import OpcUaConnection, as_device_error
from loopwright.adapters.opcua.credentials import OpcUaCredentials
from loopwright.adapters.opcua.datatypes import DataTypes
from loopwright.adapters.opcua.session import OpcUaSession, good_value, standard_node, target_node
from loopwright.config import OpcUaSettings, Refusal


@dataclass(frozen=True)
class BrowsedNode:
    """A node below the one browsed. Only a variable has `info`, and only a good number a `value`."""

    path: tuple[str, ...]
    node: str
    info: TagInfo | None = None
    value: float | None = None
    status: str = ""
    shape: str = ""  # of a variable that is an array or a structure


@dataclass(frozen=True)
class Listing:
    entries: list[BrowsedNode]
    complete: bool  # false if the limit cut it short


async def server_certificate(settings: OpcUaSettings) -> x509.Certificate:
    """Return the certificate that a server presents, trusted or not."""
    async with _connection(settings) as connection:
        return await connection.offered_certificate()


async def browse(settings: OpcUaSettings, start: str | None, depth: int, limit: int) -> Listing:
    """List up to `limit` nodes, nearest first, within `depth` levels of `start` or of the Objects folder."""
    credentials = OpcUaCredentials(settings)
    async with _connection(settings, credentials) as connection:
        await connection.log_in(credentials)
        session = await OpcUaSession.on(connection)
        namespaces = await session.namespaces()
        root = nodes.resolve(start, namespaces) if start else standard_node(ObjectIds.ObjectsFolder)
        if root is None:
            raise DeviceError(
                f"the server has no such namespace; its NamespaceArray is {', '.join(namespaces)}"
            )
        found = await _walk(session, root, depth, limit + 1)
        shown = dict(list(found.items())[:limit])
        variables = [node for node, (_, is_variable) in shown.items() if is_variable]
        descriptions = await nodes.describe(session, DataTypes(session), [(node, None) for node in variables])
        details = dict(zip(variables, descriptions, strict=True))
    entries = [
        _entry(path, nodes.to_text(node, namespaces), details.get(node)) for node, (path, _) in shown.items()
    ]
    return Listing(sorted(entries, key=lambda entry: entry.path), complete=len(found) <= limit)


@asynccontextmanager
async def _connection(
    settings: OpcUaSettings, credentials: OpcUaCredentials | None = None
) -> AsyncIterator[OpcUaConnection]:
    connection = OpcUaConnection(settings)
    try:
        with as_device_error(settings.address, credentials.password if credentials else None):
            yield connection
    except DeviceError as error:
        raise Refusal(str(error)) from None
    finally:
        await connection.close()


async def _walk(
    session: OpcUaSession, root: ua.NodeId, depth: int, limit: int
) -> dict[ua.NodeId, tuple[tuple[str, ...], bool]]:
    """Each node's path, and whether it is a variable. References may form cycles."""
    found: dict[ua.NodeId, tuple[tuple[str, ...], bool]] = {}
    skipped = {root, standard_node(ObjectIds.Server)}  # hundreds of diagnostics, and no process values
    most = limit + len(skipped)
    queue: deque[tuple[ua.NodeId, tuple[str, ...]]] = deque([(root, ())])
    while queue and len(found) < limit:
        parent, path = queue.popleft()
        status, children = await session.references(parent, ObjectIds.HierarchicalReferences, limit=most)
        if not path:
            status.check()
        for child in children:
            if (node := target_node(child)) not in found and node not in skipped:
                child_path = (*path, child.BrowseName.Name or "")
                found[node] = child_path, child.NodeClass == ua.NodeClass.Variable
                if len(child_path) < depth:
                    queue.append((node, child_path))
    return found


def _entry(path: tuple[str, ...], node: str, details: nodes.NodeDescription | None) -> BrowsedNode:
    if details is None:
        return BrowsedNode(path, node)
    value, variant = good_value(details.value), details.value.Value or ua.Variant()
    status = (details.value.StatusCode or ua.StatusCode()).name
    shape = "structure" if variant.VariantType == ua.VariantType.ExtensionObject else ""
    if isinstance(value, list):
        shape = f"{shape or nodes.TYPE_NAMES.get(variant.VariantType, 'array')}[{len(value)}]"
    number = float(value) if isinstance(value, int | float) else None
    return BrowsedNode(path, node, details.info, number, status, shape)
