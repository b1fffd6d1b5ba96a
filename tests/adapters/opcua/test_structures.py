"""Finding members in bytes that are written out here by the standard's rules."""

import struct

import pytest
from asyncua import ua

from loopwright.adapters.opcua.structures import Layout, Members, StructureField, Unusable

TYPE, KIND = ua.VariantType, ua.StructureType


def layout(*fields, kind=KIND.Structure):
    return Layout(kind, ua.NodeId(), [StructureField(name, type, rank, False) for name, type, rank in fields])


def test_a_write_changes_only_its_own_bytes():
    loop = layout(
        ("Name", TYPE.String, 0), ("Grid", TYPE.Byte, 2), ("Odd", TYPE.Float, 0), ("Out", TYPE.Int16, 0)
    )
    # Text that is not UTF-8, and a signalling NaN, would not survive being decoded and encoded.
    before = struct.pack("<i2s", 2, b"\xff\xfe") + struct.pack("<3i", 2, 2, 3) + bytes(6) + b"\1\0\x80\x7f"
    members = Members(loop, before + struct.pack("<h", 5))
    assert members.get(("Out",)) == 5
    members.set(("Out",), -2)
    assert members.body == before + b"\xfe\xff"


def test_a_union_has_only_its_chosen_member():
    either = layout(("Count", TYPE.Int32, 0), ("Level", TYPE.Float, 0), kind=KIND.Union)
    members = Members(either, struct.pack("<If", 2, 1.5))
    assert members.get(("Level",)) == 1.5
    with pytest.raises(Unusable, match="is absent"):
        members.set(("Count",), 1)


@pytest.mark.parametrize("body", [b"", bytes(7), bytes(9), struct.pack("<if", 2**31 - 1, 0)])
def test_a_value_that_the_definition_does_not_account_for_gives_no_number(body):
    with pytest.raises(Unusable, match="does not match"):
        Members(layout(("Counts", TYPE.Int16, 1), ("Level", TYPE.Float, 0)), body)
