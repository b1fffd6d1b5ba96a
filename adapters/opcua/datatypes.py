"""Looks up how a server's DataTypes are encoded: as a built-in type, or as a structure of fields."""

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from loopwright.adapters.opcua.session import OpcUaSession, good_value, item, target_node
from loopwright.adapters.opcua.structures import Layout, StructureField, Unusable

_LAST_BUILT_IN = ObjectIds.DiagnosticInfo  # up to here, a type's node has the number of its variant type
_MAX_SUPERTYPES = 16
_MAX_STRUCTURES = 1000
# A small server may leave out the nodes of the standard's own types.
_STANDARD_BASES = {
    ObjectIds.Duration: ObjectIds.Double,
    ObjectIds.UtcTime: ObjectIds.DateTime,
    ObjectIds.LocaleId: ObjectIds.String,
    ObjectIds.Counter: ObjectIds.UInt32,
    ObjectIds.IntegerId: ObjectIds.UInt32,
}
_ABSTRACT_NUMBERS = {
    ObjectIds.BaseDataType: ua.VariantType.Double,
    ObjectIds.Number: ua.VariantType.Double,
    ObjectIds.Integer: ua.VariantType.Int32,
    ObjectIds.UInteger: ua.VariantType.UInt32,
    ObjectIds.Enumeration: ua.VariantType.Int32,
}
_SUBTYPED = (ua.StructureType.StructureWithSubtypedValues, ua.StructureType.UnionWithSubtypedValues)


def built_in(data_type: ua.NodeId | None) -> int | None:
    """The number of a type that is built in, or is one of the abstract numeric types."""
    number = data_type.Identifier if data_type and data_type.NamespaceIndex == 0 else None
    if not isinstance(number, int):
        return None
    return number if 0 < number <= ObjectIds.Enumeration else _STANDARD_BASES.get(number)


class DataTypes:
    """Asks the server about each type once."""

    def __init__(self, session: OpcUaSession) -> None:
        self._session = session
        self._bases: dict[ua.NodeId, int | None] = {}
        self._encoded: dict[ua.NodeId, ua.NodeId | None] = {}
        self._layouts: dict[ua.NodeId, Layout] = {}

    async def to_write(self, data_type: ua.NodeId | None) -> ua.VariantType | None:
        """Return the Variant type to write to a node of this DataType, for a node that has no value yet."""
        base = await self._base(data_type) if data_type else None
        return _ABSTRACT_NUMBERS.get(base) or ua.VariantType(base) if base else None

    async def of_encoding(self, encoding: ua.NodeId) -> ua.NodeId | None:
        if encoding not in self._encoded:
            self._encoded[encoding] = await self._source(encoding, ObjectIds.HasEncoding)
        return self._encoded[encoding]

    async def layout(self, data_type: ua.NodeId) -> Layout:
        """Return the fields of a structure, from its DataTypeDefinition. Raises Unusable."""
        if data_type in self._layouts:
            return self._layouts[data_type]
        [result] = await self._session.inspect([item(data_type, AttributeIds.DataTypeDefinition)])
        definition = good_value(result)
        if not hasattr(definition, "StructureType") or len(self._layouts) > _MAX_STRUCTURES:
            raise Unusable(
                "the member is not a variable under the node, and the server gives no StructureDefinition "
                f"to decode the node's DataType {data_type.to_string()}; check the member key"
            )
        # Listed before its fields are, because a structure may hold an array of itself.
        self._layouts[data_type] = layout = Layout(definition.StructureType, definition.DefaultEncodingId)
        try:
            for each in definition.Fields or []:
                kind = await self._field_type(each.DataType, each.IsOptional and layout.kind in _SUBTYPED)
                rank = max(each.ValueRank, 0)
                layout.fields.append(StructureField(each.Name or "", kind, rank, each.IsOptional))
        except Unusable:
            self._layouts.clear()  # others may refer to this unfinished one
            raise
        return layout

    async def _field_type(self, data_type: ua.NodeId, subtyped: bool) -> ua.VariantType | Layout:
        base = await self._base(data_type)
        if base == ObjectIds.Enumeration:
            return ua.VariantType.Int32
        if base and base != ObjectIds.Structure:
            return ua.VariantType(base) if base <= _LAST_BUILT_IN else ua.VariantType.Variant
        [abstract] = await self._session.inspect([item(data_type, AttributeIds.IsAbstract)])
        if subtyped or built_in(data_type) or good_value(abstract):
            return ua.VariantType.ExtensionObject
        return await self.layout(data_type)

    async def _base(self, data_type: ua.NodeId) -> int | None:
        if data_type not in self._bases:
            ancestor: ua.NodeId | None = data_type
            for _ in range(_MAX_SUPERTYPES):
                if ancestor is None or built_in(ancestor):
                    break
                ancestor = await self._source(ancestor, ObjectIds.HasSubtype)
            self._bases[data_type] = built_in(ancestor)
        return self._bases[data_type]

    async def _source(self, node: ua.NodeId, reference: int) -> ua.NodeId | None:
        _, found = await self._session.references(node, reference, inverse=True)
        return target_node(found[0]) if found else None
