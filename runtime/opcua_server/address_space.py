"""The address space: a folder for each unit, and an object for each loop."""

from collections.abc import Mapping, Sequence

from asyncua import ua
from asyncua.server.address_space import AttributeValue
from asyncua.server.internal_server import InternalServer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from loopwright.runtime.opcua_server.messages import LoopLayout, Scale, ServerPlan
from loopwright.runtime.opcua_server.variables import (
    LOOP_VARIABLES,
    UNIT_VARIABLES,
    LatestState,
    PublishedVariable,
    data_value,
)

NAMESPACE, _INDEX = "urn:loopwright:loops", ua.Int16(2)
READ, READ_WRITE = 1, 3  # access levels

_ESCAPES = str.maketrans({letter: f"%{ord(letter):02X}" for letter in "%/#;"})
_HEALTHY, _NO_DATA = 255, 1  # service levels: OPC 10000-4, 6.6.2.4.2


class AddressSpace:
    """Builds the nodes. A node's id is its path, so it survives restarts and changes to other loops."""

    def __init__(self, server: InternalServer, plan: ServerPlan, latest: LatestState) -> None:
        self._server, self._plan, self._latest = server, plan, latest
        self.points: dict[ua.NodeId, PublishedVariable] = {}
        for unit, loops in plan.units.items():
            self._add_unit(unit, loops)
        for node in self.points:
            server.set_attribute_value_callback(node, lambda node, _: latest.value(self.points[node]))
        level = _standard(ObjectIds.Server_ServiceLevel)
        server.set_attribute_value_callback(level, lambda *_: self._service_level())
        self._changing: Mapping[ua.NodeId, AttributeValue] = {
            node: server.aspace[node].attributes[AttributeIds.Value] for node in (level, *self.points)
        }

    async def notify(self) -> None:
        """Send the values to subscribers. asyncua does so only for written values, and these are computed."""
        for node, attribute in self._changing.items():
            if attribute.datachange_callbacks:
                value = self._server.read_attribute_value(node)
                for handle, notify in list(attribute.datachange_callbacks.items()):
                    await notify(handle, value)

    def _service_level(self) -> ua.DataValue:
        """Return the ServiceLevel. A SCADA with redundant servers uses the one with the highest."""
        live = sum(not self._latest.unit_status(unit) for unit in self._plan.units)
        level = _HEALTHY if live == len(self._plan.units) else _NO_DATA + 198 * live // len(self._plan.units)
        return data_value(ua.Variant(level, ua.VariantType.Byte))

    def _add_unit(self, unit: str, loops: Sequence[LoopLayout]) -> None:
        folder = unit.translate(_ESCAPES)
        self._add(
            _standard(ObjectIds.ObjectsFolder), folder, unit, ua.ObjectAttributes(), ObjectIds.FolderType
        )
        for name, variable in UNIT_VARIABLES.items():
            self._add_variable(folder, f"{folder}#{name}", name, PublishedVariable(variable, unit))
        for position, loop in enumerate(loops):
            path = f"{folder}/{loop.name.translate(_ESCAPES)}"
            attributes = ua.ObjectAttributes(Description=ua.LocalizedText(f"Moves {loop.mv}"))
            self._add(_node(folder), path, loop.name, attributes, ObjectIds.BaseObjectType)
            for name, variable in LOOP_VARIABLES.items():
                scale = getattr(loop, variable.scale) if variable.scale else None
                point = PublishedVariable(variable, unit, loop.name, position)
                self._add_variable(path, f"{path}/{name}", name, point, scale)

    def _add_variable(
        self, parent: str, path: str, name: str, point: PublishedVariable, scale: Scale | None = None
    ) -> None:
        variable = point.variable
        access = READ_WRITE if variable.command and self._plan.settings.writable else READ
        attributes = _scalar(variable.type.value, ua.Variant(), access)
        attributes.Description = ua.LocalizedText(variable.description)
        kind = ObjectIds.BaseDataVariableType
        if scale:  # only AnalogItemType promises a range
            kind = ObjectIds.AnalogItemType if scale.range else ObjectIds.BaseAnalogType
        self._add(_node(parent), path, name, attributes, kind)
        self.points[_node(path)] = point
        if scale and scale.range:
            self._add_property(path, "EURange", ObjectIds.Range, ua.Range(*map(ua.Double, scale.range)))
        if scale and scale.unit:
            units = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(scale.unit))
            self._add_property(path, "EngineeringUnits", ObjectIds.EUInformation, units)

    def _add_property(self, parent: str, name: str, data_type: int, value: object) -> None:
        attributes = _scalar(data_type, ua.Variant(value), READ)
        self._add(_node(parent), f"{parent}/{name}", name, attributes, ObjectIds.PropertyType)

    def _add(
        self,
        parent: ua.NodeId,
        path: str,
        name: str,
        attributes: ua.ObjectAttributes | ua.VariableAttributes,
        kind: int,
    ) -> None:
        is_object, is_property = isinstance(attributes, ua.ObjectAttributes), kind == ObjectIds.PropertyType
        part = ObjectIds.HasProperty if is_property else ObjectIds.HasComponent
        attributes.DisplayName = ua.LocalizedText(name)
        item = ua.AddNodesItem()
        item.ParentNodeId, item.RequestedNewNodeId = parent, _node(path)
        item.ReferenceTypeId = _standard(ObjectIds.Organizes if is_object else part)
        item.BrowseName = ua.QualifiedName(name, 0 if is_property else _INDEX)
        item.NodeClass = ua.NodeClass.Object if is_object else ua.NodeClass.Variable
        item.NodeAttributes, item.TypeDefinition = attributes, _standard(kind)
        self._server.node_mgt_service.add_nodes([item])[0].StatusCode.check()


def _scalar(data_type: int, value: ua.Variant, access: int) -> ua.VariableAttributes:
    attributes = ua.VariableAttributes(Value=value, DataType=_standard(data_type), ValueRank=ua.Int32(-1))
    attributes.AccessLevel = attributes.UserAccessLevel = ua.Byte(access)
    return attributes


def _node(path: str) -> ua.NodeId:
    return ua.NodeId(ua.String(path), _INDEX)


def _standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))
