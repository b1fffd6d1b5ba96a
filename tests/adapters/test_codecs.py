import math
import struct
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

from loopwright.adapters.codecs import INTEGER_TYPES, Scaling, decode, encode, limits
from loopwright.config import Tag

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")


@pytest.mark.parametrize(
    ("registers", "type", "order", "value"),
    [
        ((0xDA77, 0xFB41), "float32", "DCBA", pytest.approx(31.43, abs=0.005)),
        ((0x8300, 0x4609), "float32", "CDAB", 8800.75),
        ((0x0946, 0x0083), "float32", "BADC", 8800.75),
        ((0x4609, 0x8300), "float32", "ABCD", 8800.75),
        ((0xFFFE,), "int16", "CDAB", -2),
        ((0x3412,), "uint16", "BADC", 0x1234),
        ((0x5678, 0x1234), "uint32", "CDAB", 0x12345678),
        ((0x2D18, 0x5444, 0x21FB, 0x4009), "float64", "CDAB", math.pi),
        ((1,), "bool", "ABCD", 1),
    ],
)
def test_known_registers(registers, type, order, value):
    assert decode(registers, type, order) == value
    assert encode(decode(registers, type, order), type, order) == registers


@given(st.floats(allow_nan=False))
def test_the_plain_orders_are_big_and_little_endian(value):
    assert struct.pack(">4H", *encode(value, "float64", "ABCD")) == struct.pack(">d", value)
    assert struct.pack(">4H", *encode(value, "float64", "DCBA")) == struct.pack("<d", value)


@pytest.mark.parametrize(("value", "count"), [(2.6, 3), (-2.6, -3), (2.4, 2), (32767.4, 32767)])
def test_integers_are_rounded_to_nearest(value, count):
    assert decode(encode(value, "int16"), "int16") == count


@pytest.mark.parametrize(
    ("value", "type"),
    [
        (32767.6, "int16"),
        (-1, "uint16"),
        (2**32, "uint32"),
        (1e39, "float32"),
        (2, "bool"),
        (math.nan, "int16"),
    ],
)
def test_what_does_not_fit_is_refused(value, type):
    with pytest.raises(ValueError, match=f"does not fit {type}"):
        encode(value, type)


@pytest.mark.parametrize("type", INTEGER_TYPES[1:])
def test_limits_fit_their_type(type):
    low, high = map(int, limits(type))
    assert low == np.iinfo(type).min
    assert high <= np.iinfo(type).max < int(math.nextafter(high, math.inf)) + 1


def test_scaling_rises_falls_or_is_absent_and_never_clamps():
    tags = [
        Tag(device="plc", raw=(5530, 27648), range=(-50, 150)),
        Tag(device="plc", raw=(27648, 0), range=(0, 100)),
        Tag(device="plc", range=(0, 100)),
    ]
    scaling = Scaling(tags)
    assert scaling.to_engineering([27648, 6912, 0.1]).tolist() == [150, 75, 0.1]
    assert scaling.to_raw([50, 125, -3]).tolist() == [16589, -6912, -3]
    assert np.isnan(scaling.to_raw(scaling.to_engineering([math.nan] * 3))).all()
    assert scaling.resolution(["float32", "int16", "uint8"]).tolist() == [0, 100 / 27648, 1]


def test_importing_the_codecs_loads_no_protocol_library():
    program = "import sys, loopwright.adapters.codecs; print({'asyncua', 'pymodbus'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
