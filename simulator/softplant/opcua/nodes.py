"""The soft plant's tags as OPC UA nodes: their ids, their types, and their reads and writes."""

import base64
import math
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError

from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, limits
from loopwright.config import InputError, Tag
from loopwright.config.site.opcua import value_path
from loopwright.simulator.softplant.model import SoftPlant
from loopwright.simulator.softplant.opcua import shapes
from loopwright.simulator.softplant.opcua.shapes import Array, Number, Path, Shape
from loopwright.simulator.softplant.tag_roles import TagRoles

STRICT_BATCH = 100  # nodes in one read or write

_THE_SERVER = User(UserRole.Admin)
_Type = ua.VariantType
_COUNTS = {_Type.Int16: limits("int16"), _Type.Int32: limits("int32"), _Type.Float: limits("float32")}
_IDENTIFIERS: dict[str, Callable[[str, int], ua.NodeId]] = {
    "i": lambda text, index: ua.NumericNodeId(ua.Int32(int(text)), ua.Int16(index)),
    "s": lambda text, index: ua.StringNodeId(ua.String(text), ua.Int16(index)),
    "g": lambda text, index: ua.GuidNodeId(ua.Guid(str(uuid.UUID(text))), ua.Int16(index)),
    "b": lambda text, index: ua.ByteStringNodeId(ua.ByteString(base64.b64decode(text)), ua.Int16(index)),
}


def place_nodes(tags: Mapping[str, Tag], namespaces: list[str]) -> dict[str, ua.NodeId]:
    """Each tag's node. `namespaces` grows to hold them, with the soft plant's own at index 2."""
    parts = {}
    for name, tag in tags.items():
        node = tag.node or ""
        parts[name] = node.split(";", 1) if node.startswith("ns") else ["ns=0", node]
    highest = max((int(space[3:]) for space, _ in parts.values() if space.startswith("ns=")), default=0)
    namespaces.append(SOFTPLANT_NAMESPACE)
    namespaces += [f"{SOFTPLANT_NAMESPACE}:{n}" for n in range(len(namespaces), highest + 1)]
    nodes = {}
    for name, (space, identifier) in parts.items():
        kind, _, where = space.partition("=")
        if kind == "nsu" and where not in namespaces:
            namespaces.append(where)
        index = namespaces.index(where) if kind == "nsu" else int(where)
        nodes[name] = _IDENTIFIERS[identifier[0]](identifier[2:], index)
    return nodes


def node_types(roles: TagRoles, strict: bool) -> dict[str, ua.VariantType]:
    """Derive each tag's type from its role, as a site file gives none. `strict` uses a PLC's narrow types."""
    whole, real = (_Type.Int16, _Type.Float) if strict else (_Type.Int32, _Type.Double)
    counters = {name for each in roles.site.watchdogs.values() for name in (each.heartbeat, each.echo)}
    flags, types = roles.flags, {}
    for name, tag in roles.site.tags.items():
        low, high = _COUNTS[whole]
        counted = tag.raw and all(low <= end <= high and end % 1 == 0 for end in tag.raw)
        counted = counted and tag.raw and abs(tag.raw[1] - tag.raw[0]) >= 255  # not 4 to 20 mA
        types[name] = _Type.Boolean if name in flags else whole if counted or name in counters else real
    for each in roles.site.watchdogs.values():  # a seal has 23 bits
        types |= {name: _Type.Int32 for name in (each.epoch, each.seal, each.accepted_epoch) if name}
    return types


@dataclass(frozen=True)
class Variable:
    """What a node shows: the value of a node that tags name, or the part of it at `path`."""

    shape: Shape
    tags: Mapping[Path, str]
    spare: dict[Path, float]  # the numbers that no tag names
    path: Path = ()

    def part(self, step: str | int) -> "Variable":
        return Variable(shapes.inner(self.shape, step), self.tags, self.spare, (*self.path, step))

    @property
    def own_tags(self) -> dict[Path, str]:
        return {path: tag for path, tag in self.tags.items() if path[: len(self.path)] == self.path}


def variables(
    tags: Mapping[str, Tag], nodes: Mapping[str, ua.NodeId], types: Mapping[str, ua.VariantType]
) -> dict[ua.NodeId, Variable]:
    paths: dict[ua.NodeId, dict[Path, str]] = {}
    for name, tag in tags.items():
        if paths.setdefault(nodes[name], {}).setdefault(value_path(tag.element, tag.member), name) != name:
            raise InputError(f'the tag "{name}" names the same node as another tag: {tag.node}')
    found = {}
    for node, named in paths.items():
        cells = [(path, types[name]) for path, name in named.items()]
        found[node] = Variable(shapes.shape_of(cells, tags[next(iter(named.values()))].node or ""), named, {})
    return found


class TagService(AttributeService):
    """Serves each Read or Write at one instant. A `strict` one refuses what PLCs are known to refuse."""

    def __init__(self, space: AddressSpace, plant: SoftPlant, strict: bool) -> None:
        super().__init__(space)
        self.variables: dict[ua.NodeId, Variable] = {}
        self._plant, self._strict = plant, strict
        self._read_only = plant.roles.read_only
        self._devices: dict[ua.NodeId, set[str]] = {}
        self._writable: set[ua.NodeId] = set()

    def serve(self, node: ua.NodeId, variable: Variable) -> bool:
        """Add a node. Return whether clients may write to it."""
        tags = variable.own_tags.values()
        self.variables[node] = variable
        self._devices[node] = {self._plant.site.tags[tag].device for tag in tags}
        if not tags or not self._read_only.issuperset(tags):
            self._writable.add(node)
        return node in self._writable

    def devices_of(self, nodes: Iterable[ua.NodeId]) -> list[str]:
        return sorted({device for node in nodes for device in self._devices.get(node, ())})

    def value(
        self, node: ua.NodeId, _attribute: object = None, index_range: str | None = None
    ) -> ua.DataValue:
        """An array or a structure has one status: the worst among the numbers that are read."""
        variable, statuses = self.variables[node], [StatusCodes.Good]

        def number(path: Path, shape: Number) -> float:
            tag, kind = variable.tags.get(path), shape.type
            value = self._plant.read(tag) if tag else variable.spare.get(path, 0.0)
            if tag and self._plant.is_bad(tag):
                statuses.append(StatusCodes.BadSensorFailure)
            elif tag and self._plant.faults.get("override", tag):
                statuses.append(StatusCodes.GoodLocalOverride)
            if kind in _COUNTS and not math.isnan(value):
                value = min(max(value, _COUNTS[kind][0]), _COUNTS[kind][1])
            if kind not in (_Type.Int16, _Type.Int32):
                return bool(value) if kind == _Type.Boolean else value
            if math.isnan(value):
                statuses.append(StatusCodes.BadOutOfRange)
            return 0 if math.isnan(value) else round(value)

        try:
            variant = shapes.encode(variable.shape, variable.path, number, self._picked(node, index_range))
        except ServiceError as error:
            return ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(error.code)))
        status, now = ua.StatusCode(ua.UInt32(max(statuses))), ua.DateTime.now(UTC)
        return ua.DataValue(variant, status, SourceTimestamp=now, ServerTimestamp=now)

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        self._limit(len(params.NodesToRead))
        return [
            self.value(item.NodeId, index_range=item.IndexRange)
            if item.AttributeId == AttributeIds.Value and item.NodeId in self.variables
            else self._aspace.read_attribute_value(item.NodeId, AttributeIds(item.AttributeId))
            for item in params.NodesToRead
        ]

    async def write(self, params: ua.WriteParameters, user: User = _THE_SERVER) -> list[ua.StatusCode]:
        if user.role == UserRole.Admin:  # no client is given that role
            return await super().write(params, user)
        self._limit(len(params.NodesToWrite))
        results, taken = [], {}
        for item in params.NodesToWrite:
            try:
                numbers = self._numbers_in(item)
            except ServiceError as error:
                results.append(ua.StatusCode(ua.UInt32(error.code)))
                continue
            results.append(ua.StatusCode())
            variable = self.variables[item.NodeId]
            for path, number in numbers.items():
                if (tag := variable.tags.get(path)) is None:
                    variable.spare[path] = number
                elif tag not in self._read_only:  # else the PLC's program overwrites it at once
                    taken[tag] = number
        self._plant.write(taken)
        return results

    def _limit(self, count: int) -> None:
        if self._strict and count > STRICT_BATCH:
            raise ServiceError(StatusCodes.BadTooManyOperations)

    def _picked(self, node: ua.NodeId, index_range: str | None) -> range:
        if index_range and self._plant.faults.first("no-index-ranges", self._devices[node]):
            raise ServiceError(StatusCodes.BadIndexRangeInvalid)
        return _indexes(self.variables[node].shape, index_range)

    def _numbers_in(self, item: ua.WriteValue) -> Mapping[Path, float]:
        """Raises ServiceError with the status of a write that is refused."""
        data, variant = item.Value, item.Value.Value or ua.Variant()
        if item.NodeId not in self._aspace:
            raise ServiceError(StatusCodes.BadNodeIdUnknown)
        if item.NodeId not in self._writable or item.AttributeId != AttributeIds.Value:
            raise ServiceError(StatusCodes.BadNotWritable)
        variable = self.variables[item.NodeId]
        indexes, each = self._picked(item.NodeId, item.IndexRange), shapes.scalar(variable.shape)
        try:
            numbers = shapes.decode(variable.shape, variable.path, variant, indexes)
        except (ValueError, UaError):
            raise ServiceError(StatusCodes.BadTypeMismatch) from None
        if self._strict and isinstance(each, Number) and variant.VariantType != each.type:
            raise ServiceError(StatusCodes.BadTypeMismatch)
        if self._strict and (data.SourceTimestamp or data.ServerTimestamp):
            raise ServiceError(StatusCodes.BadWriteNotSupported)
        if data.StatusCode is not None and not data.StatusCode.is_good():
            raise ServiceError(StatusCodes.BadWriteNotSupported)
        return numbers


def _indexes(shape: Shape, index_range: str | None) -> range:
    """The elements that an index range such as "3" or "2:5" picks. Raises ServiceError."""
    every = range(shape.length if isinstance(shape, Array) else 0)
    if not index_range:
        return every
    ends = re.fullmatch(r"([0-9]{1,10})(?::([0-9]{1,10}))?", index_range)
    if not ends or (ends[2] and int(ends[2]) <= int(ends[1])):
        raise ServiceError(StatusCodes.BadIndexRangeInvalid)
    if picked := every[int(ends[1]) : int(ends[2] or ends[1]) + 1]:
        return picked
    raise ServiceError(StatusCodes.BadIndexRangeNoData)
