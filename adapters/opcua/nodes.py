"""Node ids as site files write them, and what a server says of each node."""

from base64 import b64decode
from collections.abc import Sequence
from urllib.parse import unquote

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from loopwright.adapters.device import TagInfo
from loopwright.adapters.opcua.session import Session, item, plain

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
# A built-in type's node has the number of its variant type.
_TYPE_NAMES = {variant.value: name for name, variant in VARIANT_TYPES.items()}
_ATTRIBUTES = (
    AttributeIds.Value,
    AttributeIds.DataType,
    AttributeIds.AccessLevel,
    AttributeIds.UserAccessLevel,
)
_CURRENT_WRITE = 0b10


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


def spell(node: ua.NodeId, namespaces: Sequence[str]) -> str:
    """A node's id in the form that survives a change of namespace indexes."""
    text = ua.NodeId(node.Identifier, node.NamespaceIndex, node.NodeIdType).to_string()
    if not 0 < node.NamespaceIndex < len(namespaces) or not namespaces[node.NamespaceIndex]:
        return text
    uri = namespaces[node.NamespaceIndex].replace("%", "%25").replace(";", "%3B")
    return f"nsu={uri};{text.partition(';')[2]}"


async def describe(session: Session, nodes: Sequence[ua.NodeId]) -> list[tuple[TagInfo, ua.DataValue]]:
    """Each node's type and access, with its present value."""
    results = await session.inspect([item(node, attribute) for node in nodes for attribute in _ATTRIBUTES])
    step = len(_ATTRIBUTES)
    return [(_info(*results[n : n + step]), results[n]) for n in range(0, len(results), step)]


def _info(value: ua.DataValue, data_type: ua.DataValue, *access_levels: ua.DataValue) -> TagInfo:
    variant, declared = value.Value or ua.Variant(), plain(data_type)
    built_in = declared.Identifier if declared and declared.NamespaceIndex == 0 else None
    # For a subtype, an enumeration or an abstract type, the value shows what travels.
    name = _TYPE_NAMES.get(built_in or 0) or _TYPE_NAMES.get(variant.VariantType.value)
    if name is None or variant.is_array:
        return UNKNOWN
    levels = [level for level in map(plain, access_levels) if isinstance(level, int)]
    return TagInfo(name, writable=bool(levels) and all(level & _CURRENT_WRITE for level in levels))
