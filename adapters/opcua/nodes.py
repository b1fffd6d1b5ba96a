"""Converts NodeIds to and from a site file's text, and reads each node's type and access level."""

from base64 import b64decode
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from loopwright.adapters.device import TagInfo
from loopwright.adapters.opcua.datatypes import DataTypes, built_in
from loopwright.adapters.opcua.session import OpcUaSession, good_value, item

UNKNOWN = TagInfo("unknown", writable=False)

VARIANT_TYPES = {
    "bool": ua.VariantType.Boolean,
    "int8": ua.VariantType.SByte,
    "uint8": ua.VariantType.Byte,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "int64": ua.VariantType.Int64,
    "uint64": ua.VariantType.UInt64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
}
TYPE_NAMES: dict[int | None, str] = {variant: name for name, variant in VARIANT_TYPES.items()}
_ATTRIBUTES = (AttributeIds.DataType, AttributeIds.AccessLevel, AttributeIds.UserAccessLevel)
_CURRENT_WRITE = 0b10


class NodeDescription(NamedTuple):
    """`type` is None unless the node holds one number."""

    type: str | None
    writable: bool
    value: ua.DataValue
    data_type: ua.NodeId | None

    @property
    def info(self) -> TagInfo:
        return TagInfo(self.type, self.writable) if self.type else UNKNOWN


def resolve(text: str, namespaces: Sequence[str]) -> ua.NodeId | None:
    """The node on a server with these namespaces, or None if it lacks the one that is named.

    >>> resolve("nsu=urn:plant;s=Level", ["http://opcfoundation.org/UA/", "urn:plant"]).to_string()
    'ns=1;s=Level'
    """
    if text.startswith("nsu="):
        uri, _, identifier = text.removeprefix("nsu=").partition(";")
        known = next((each for each in (uri, unquote(uri)) if each in namespaces), None)
        if known is None:
            return None
        text = f"ns={namespaces.index(known)};{identifier}"
    namespace, _, identifier = text.partition(";") if text.startswith("ns=") else ("ns=0", "", text)
    if identifier.startswith("b="):  # the library would take base64 that begins with 0x for hexadecimal
        text = f"{namespace};b=0x{b64decode(identifier[2:]).hex()}"
    return ua.NodeId.from_string(text)


def to_text(node: ua.NodeId, namespaces: Sequence[str]) -> str:
    """Return a NodeId as text with its namespace URI, which survives a change of namespace indexes."""
    text = ua.NodeId(node.Identifier, node.NamespaceIndex, node.NodeIdType).to_string()
    if not 0 < node.NamespaceIndex < len(namespaces) or not namespaces[node.NamespaceIndex]:
        return text
    uri = namespaces[node.NamespaceIndex].replace("%", "%25").replace(";", "%3B")
    return f"nsu={uri};{text.partition(';')[2]}"


async def describe(
    session: OpcUaSession, types: DataTypes, nodes: Sequence[tuple[ua.NodeId, int | None]]
) -> list[NodeDescription]:
    """Each node's type and access, with its present value, or that of one element."""
    values = await session.inspect([item(node, element=element) for node, element in nodes])
    attributes = await session.inspect([item(node, each) for node, _ in nodes for each in _ATTRIBUTES])
    step = len(_ATTRIBUTES)
    found = [_description(value, *attributes[step * n : step * (n + 1)]) for n, value in enumerate(values)]
    unset = [n for n, each in enumerate(found) if each.data_type and not _variant_type(each.value)]
    ranks = await session.inspect([item(nodes[n][0], AttributeIds.ValueRank) for n in unset])
    for n, rank in zip(unset, ranks, strict=True):
        kind = None if (good_value(rank) or 0) > 0 else await types.to_write(found[n].data_type)
        found[n] = found[n]._replace(type=TYPE_NAMES.get(kind))
    return found


def _variant_type(value: ua.DataValue) -> int:
    return value.Value.VariantType.value if value.Value else 0


def _description(
    value: ua.DataValue, data_type: ua.DataValue, *access_levels: ua.DataValue
) -> NodeDescription:
    declared = good_value(data_type) if isinstance(good_value(data_type), ua.NodeId) else None
    # A built-in type's node has the number of its variant type. For any other, the value's own type is used.
    name = TYPE_NAMES.get(built_in(declared)) or TYPE_NAMES.get(_variant_type(value))
    levels = [level for level in map(good_value, access_levels) if isinstance(level, int)]
    writable = bool(levels) and all(level & _CURRENT_WRITE for level in levels)
    return NodeDescription(None if value.Value and value.Value.is_array else name, writable, value, declared)
