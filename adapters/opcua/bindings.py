"""Maps each tag to an OPC UA node's value, to an element of an array, or to a member of a structure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import extensionobject_to_binary, struct_from_binary, variant_to_binary

from loopwright.adapters.device import TagInfo
from loopwright.adapters.opcua import nodes
from loopwright.adapters.opcua.datatypes import DataTypes
from loopwright.adapters.opcua.session import (
    BAD,
    NUMBER_SIZE,
    OVER_LIMIT,
    OpcUaSession,
    code_of,
    good_value,
    item,
    number_size,
    target_node,
)
from loopwright.adapters.opcua.structures import Layout, Members, Unusable
from loopwright.config.site.opcua import Step

NO_INDEX_RANGES = {
    StatusCodes.BadIndexRangeInvalid,
    StatusCodes.BadWriteNotSupported,
    StatusCodes.BadNotSupported,
    StatusCodes.BadNotImplemented,
}

_PAST_ANY_END = 2**31 - 2
_WRITE_FULL_ARRAY_ONLY = 1 << 10  # of AccessLevelEx

Place = tuple[ua.NodeId, tuple[Step, ...]]


@dataclass
class Binding:
    """How one tag is read and written. `element` indexes the node's value, then `member` picks from that."""

    node: ua.NodeId
    element: int | None = None
    member: tuple[Step, ...] = ()
    info: TagInfo = nodes.UNKNOWN
    size: int = NUMBER_SIZE  # bytes of the value that a read brings
    reads_range: bool = False  # the server reads the element alone
    writes_range: bool = False
    is_bytes: bool = False  # an array of Byte may travel as a ByteString
    layout: Layout | None = None
    fault: str | None = None

    @property
    def is_part(self) -> bool:
        return self.element is not None or bool(self.member)

    @property
    def rewrites(self) -> str | None:
        """The kind of value that a write must read, modify and write whole. None if there is no need."""
        if self.member:
            return "structure"
        return "array" if self.element is not None and not self.writes_range else None

    def variant(self, number: float) -> ua.Variant:
        """Return the Variant for a write of the number alone."""
        kind, value = nodes.VARIANT_TYPES[self.info.type], self.cast(number)
        if self.element is None:
            return ua.Variant(value, kind, None, False)
        if self.is_bytes:
            return ua.Variant(bytes([int(value)]), ua.VariantType.ByteString)
        return ua.Variant([value], kind, None, True)

    def cast(self, number: float) -> float:
        return number if self.info.type[0] == "f" else int(number)


class Container:
    """An array or a structure as it was read, with an index range if `ranged`. Methods raise Unusable."""

    def __init__(self, variant: ua.Variant | None, ranged: bool) -> None:
        self._variant, self._ranged = variant or ua.Variant(), ranged
        value = self._variant.Value
        self._is_array = isinstance(value, list | bytes)
        self._elements: list[Any] = list(value) if self._is_array else [value]
        self._structures: dict[int, Members] = {}

    def get(self, binding: Binding) -> Any:
        n = self.index(binding)
        return self._members(n, binding).get(binding.member) if binding.member else self._elements[n]

    def set(self, binding: Binding, number: float) -> None:
        n = self.index(binding)
        if binding.member:
            members = self._members(n, binding)
            members.set(binding.member, binding.cast(number))
            self._elements[n] = ua.ExtensionObject(self.structure(n).TypeId, ua.ByteString(members.body))
        elif self.element_type != nodes.VARIANT_TYPES[binding.info.type]:
            raise Unusable("the node's DataType has changed")
        else:
            self._elements[n] = binding.cast(number)

    @property
    def element_type(self) -> ua.VariantType:
        return ua.VariantType.Byte if isinstance(self._variant.Value, bytes) else self._variant.VariantType

    def variant(self) -> ua.Variant:
        if not self._is_array:
            return replace(self._variant, Value=self._elements[0])
        return replace(self._variant, Value=type(self._variant.Value)(self._elements))

    def index(self, binding: Binding) -> int:
        count = len(self._elements)
        if self._variant.Value is None:
            raise Unusable("the node has no value")
        if binding.element is None:
            if self._is_array:
                raise Unusable("the node is an array; set the element key as well as member")
            return 0
        if not self._is_array:
            raise Unusable("the node is not an array; remove the element key")
        if len(self._variant.Dimensions or ()) > 1:
            raise Unusable("the node is a multi-dimensional array, which is not supported")
        if self._ranged and count != 1:
            raise Unusable(f"the server returned {count} elements when asked for one (IndexRange)")
        if not self._ranged and binding.element >= count:
            raise Unusable(f"element is past the end: the array has {count} elements, counted from 0")
        return 0 if self._ranged else binding.element

    def structure(self, n: int) -> ua.ExtensionObject:
        if self._variant.VariantType != ua.VariantType.ExtensionObject:
            raise Unusable("the node is not a structure; remove the member key")
        value = self._elements[n]
        if isinstance(value, ua.ExtensionObject):
            return value
        # The library decodes the standard's own structures, such as Range.
        return struct_from_binary(ua.ExtensionObject, Buffer(extensionobject_to_binary(value)))

    def _members(self, n: int, binding: Binding) -> Members:
        if n not in self._structures:
            value = self.structure(n)
            if binding.layout is None or value.TypeId != binding.layout.encoding:
                raise Unusable("the structure that the server sent is not of the node's declared DataType")
            self._structures[n] = Members(binding.layout, value.Body or b"")
        return self._structures[n]


async def bind(session: OpcUaSession, places: Sequence[Place]) -> list[Binding]:
    """Find out how to read and write each place. An unusable one gets a `fault`; the rest still work."""
    types, children = DataTypes(session), _Children(session)
    bindings = []
    for place in places:
        node, steps = await children.follow(*place)
        element = steps[0] if steps and isinstance(steps[0], int) else None
        bindings.append(Binding(node, element, steps if element is None else steps[1:]))
    await _test_index_ranges(session, [each for each in bindings if each.element is not None])
    sources = [(each.node, each.element if each.reads_range else None) for each in bindings]
    distinct = list(dict.fromkeys(sources))
    found = dict(zip(distinct, await nodes.describe(session, types, distinct), strict=True))
    for binding, source in zip(bindings, sources, strict=True):
        description = found[source]
        binding.size = number_size(description.value)
        if code_of(description.value) in OVER_LIMIT:
            binding.size = session.connection.largest_request  # so that it is asked for alone
        elif (variant := description.value.Value) and not isinstance(variant.Value, int | float):
            binding.size += len(variant_to_binary(variant))
        try:
            binding.info = await _tag_info(binding, description, types)
        except Unusable as error:
            binding.fault = str(error)
    return bindings


class _Children:
    """Finds member variables. Many servers give each member its own node, which can be written alone."""

    def __init__(self, session: OpcUaSession) -> None:
        self._session = session
        self._known: dict[ua.NodeId, dict[Step, ua.NodeId]] = {}

    async def follow(self, node: ua.NodeId, steps: tuple[Step, ...]) -> Place:
        """Return the deepest node on the path, and the steps left. A last index is left to an IndexRange."""
        while any(isinstance(step, str) for step in steps) and (
            child := (await self._of(node)).get(steps[0])
        ):
            node, steps = child, steps[1:]
        return node, steps

    async def _of(self, node: ua.NodeId) -> dict[Step, ua.NodeId]:
        if node not in self._known:
            _, found = await self._session.references(node, ObjectIds.Aggregates)
            self._known[node] = {each.BrowseName.Name or "": target_node(each) for each in found}
            # Some servers number elements as the PLC's program does, and `element` counts from 0.
            numbered = {_number_in(each.BrowseName.Name or ""): target_node(each) for each in found}
            if 0 in numbered and all(n is None or n >= 0 for n in numbered):
                self._known[node] |= {n: child for n, child in numbered.items() if n is not None}
        return self._known[node]


def _number_in(name: str) -> int | None:
    """The index in the name of an element's variable.

    >>> [_number_in(name) for name in ("3", "Zones[3]", "Zones[-1]", "Zone3")]
    [3, 3, -1, None]
    """
    digits = name.rpartition("[")[2].removesuffix("]")
    return int(digits) if digits.removeprefix("-").isdecimal() and len(digits) < 12 else None


async def _test_index_ranges(session: OpcUaSession, bindings: Sequence[Binding]) -> None:
    """Test for IndexRange support. If a server ignores it, writing one element replaces the whole array."""
    arrays = {each.node: each.element for each in bindings}
    items = [
        each
        for node, element in arrays.items()
        for each in (
            item(node, element=element),
            item(node, element=_PAST_ANY_END),
            item(node, AttributeIds.AccessLevelEx),
        )
    ]
    results = await session.inspect(items)
    outcomes = {node: results[3 * n : 3 * n + 3] for n, node in enumerate(arrays)}
    for binding in bindings:
        inside, outside, access = outcomes[binding.node]
        value = inside.Value and inside.Value.Value
        one_element = isinstance(value, list | bytes) and len(value) == 1
        ignored = outside.Value and outside.Value.Value not in (None, [], b"")
        refused = code_of(inside) in NO_INDEX_RANGES or code_of(inside) in OVER_LIMIT
        knows_the_end = code_of(outside) == StatusCodes.BadIndexRangeNoData and not refused
        if not ignored and (one_element or knows_the_end):
            binding.reads_range = True
            binding.writes_range = not (good_value(access) or 0) & _WRITE_FULL_ARRAY_ONLY
        elif code_of(inside) & BAD and not (ignored or refused):
            binding.fault = "the array had a Bad status, so single-element access could not be tested"


async def _tag_info(binding: Binding, description: nodes.NodeDescription, types: DataTypes) -> TagInfo:
    if not binding.is_part:
        return description.info
    container = Container(description.value.Value, binding.reads_range)
    value = description.value.Value and description.value.Value.Value
    n = None if value is None else container.index(binding)
    if binding.member:
        encoding = None if n is None else container.structure(n).TypeId
        # The value may be of a subtype of what the node declares.
        data_type = (encoding and await types.of_encoding(encoding)) or description.data_type
        if data_type is None:
            raise Unusable("the node has no such member; check the member key")
        layout = await types.layout(data_type)
        binding.layout = replace(layout, encoding=encoding or layout.encoding)
        kind: ua.VariantType | None = layout.type_at(binding.member)
    else:
        kind = await types.to_write(description.data_type) if n is None else container.element_type
        binding.is_bytes = isinstance(value, bytes)
    if kind not in nodes.TYPE_NAMES:
        raise Unusable("the value is not a number")
    return TagInfo(nodes.TYPE_NAMES[kind], description.writable)
