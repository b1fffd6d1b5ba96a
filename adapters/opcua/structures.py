"""Where each member lies in an encoded structure (OPC 10000-6, 5.2.6 to 5.2.8).

asyncua's own loader runs code made from the server's names, and registers the classes for the whole process
by node id, so that two servers' types collide. Offsets also let a write keep every other byte as it was.
"""

import math
import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, unpack_uatype, unpack_uatype_array
from asyncua.ua.uaerrors import UaError

from loopwright.config.site.opcua import Step

_Type = ua.VariantType
_UNIONS = (ua.StructureType.Union, ua.StructureType.UnionWithSubtypedValues)


class Unusable(Exception):
    """A tag's element or member cannot be read or written. The message is shown as the tag's fault."""


@dataclass(frozen=True)
class StructureField:
    name: str
    type: "ua.VariantType | Layout"
    rank: int  # the number of array dimensions
    optional: bool


@dataclass(eq=False)
class Layout:
    kind: ua.StructureType
    encoding: ua.NodeId
    fields: list[StructureField] = field(default_factory=list)

    def type_at(self, steps: tuple[Step, ...]) -> ua.VariantType:
        """The type of the member that the steps lead to. Raises Unusable."""
        here: ua.VariantType | Layout = self
        name, rank = "the value", 0
        for step in steps:
            if isinstance(step, int):
                if rank != 1:
                    raise Unusable(f"member has an index, but {name} is not a one-dimensional array")
                rank = 0
            elif rank or not isinstance(here, Layout):
                raise Unusable(f'there is no member "{step}": {name} is not a single structure')
            elif found := next((each for each in here.fields if each.name == step), None):
                here, name, rank = found.type, step, found.rank
            else:
                names = ", ".join(each.name for each in here.fields)
                raise Unusable(f'there is no member "{step}"; {name} has {names}')
        if rank or isinstance(here, Layout):
            raise Unusable(f"the member is {'an array' if rank else 'a structure'}, not one number")
        return here


class Slot(NamedTuple):
    type: ua.VariantType
    offset: int


class Members:
    """One encoded value. Raises Unusable unless the layout accounts for exactly its bytes."""

    def __init__(self, layout: Layout, body: bytes) -> None:
        self.body = bytearray(body)
        self._data = Buffer(body)
        try:
            self._slots = self._structure(layout)
            fits = not len(self._data)
        except (UaError, struct.error, ValueError, TypeError, OverflowError, RecursionError):
            fits = False
        if not fits:
            raise Unusable("the value does not match the server's StructureDefinition")

    def get(self, steps: tuple[Step, ...]) -> Any:
        slot = self._find(steps)
        return unpack_uatype(slot.type, Buffer(bytes(self.body[slot.offset : slot.offset + 8])))

    def set(self, steps: tuple[Step, ...], number: float) -> None:
        slot = self._find(steps)
        packed = getattr(Primitives, slot.type.name).pack(number)
        self.body[slot.offset : slot.offset + len(packed)] = packed

    def _find(self, steps: tuple[Step, ...]) -> Slot:
        here: Any = self._slots
        try:
            for step in steps:
                here = here[step]
        except LookupError:
            raise Unusable("the member is absent from the structure's current value") from None
        slot: Slot = here
        return slot

    def _structure(self, layout: Layout) -> dict[str, Any]:
        fields = layout.fields
        if layout.kind in _UNIONS:
            chosen = Primitives.UInt32.unpack(self._data)
            fields = fields[chosen - 1 : chosen] if chosen else []
        elif layout.kind == ua.StructureType.StructureWithOptionalFields:
            mask = Primitives.UInt32.unpack(self._data)
            optional = (each for each in fields if each.optional)
            absent = {each.name for bit, each in enumerate(optional) if not mask >> bit & 1}
            fields = [each for each in fields if each.name not in absent]
        return {each.name: self._array(each) if each.rank else self._value(each.type) for each in fields}

    def _array(self, array: StructureField) -> list[Any]:
        if array.rank == 1:
            count = Primitives.Int32.unpack(self._data)
        else:
            count = math.prod(unpack_uatype_array(_Type.Int32, self._data) or [0])
        if count > len(self._data):
            raise ValueError("more elements than bytes")
        return [self._value(array.type) for _ in range(count)]

    def _value(self, kind: ua.VariantType | Layout) -> Slot | dict[str, Any]:
        if isinstance(kind, Layout):
            return self._structure(kind)
        slot = Slot(kind, len(self.body) - len(self._data))
        unpack_uatype(kind, self._data)
        return slot
