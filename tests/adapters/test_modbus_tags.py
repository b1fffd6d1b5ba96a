"""What goes on the wire for a set of tags, and what a refusal spoils."""

import math
import random

import numpy as np
import pytest

from loopwright.adapters import Quality, TagInfo
from loopwright.adapters.codecs import encode
from loopwright.adapters.modbus import reader
from support.devices import connected, in_event_loop, modbus, tag, values
from support.modbus_mock import ModbusMock

SAMPLES = {"int16": -12345, "uint16": 54321, "int32": -(2**30) - 7, "uint32": 2**31 + 9, "bool": 1}
SAMPLES |= {"float32": 8800.75, "float64": math.pi}


@pytest.fixture
def plc():
    with ModbusMock() as mock:
        yield mock


def refuse(code, when):
    return lambda seen, reply: bytes([seen.function | 0x80, code]) if when(seen) else reply


@in_event_loop
async def test_every_type_and_order_in_any_order_of_tags(plc):
    kinds = [(type, order) for type in SAMPLES for order in ("ABCD", "CDAB", "BADC", "DCBA")]
    tags = [tag(4 * n, type, order=order) for n, (type, order) in enumerate(kinds)]
    random.Random(1).shuffle(tags)
    wanted = values(*(SAMPLES[each.type] for each in tags))
    async with connected(modbus(plc.port), tags) as device:
        assert await device.write(wanted) == {}
        assert (await device.read()).values.tolist() == wanted.tolist()
    for each in tags:
        held = tuple(plc.tables["holding"][each.address + n] for n in range(each.modbus.width))
        assert held == encode(SAMPLES[each.type], each.type, each.order)


@in_event_loop
async def test_bits_of_a_word_and_of_the_bit_tables(plc):
    plc.tables["input"][7] = 0x8002
    plc.tables["discrete"][65535] = plc.tables["coil"][9] = 1
    tags = [tag(7, "bool", "input", bit=bit) for bit in (0, 1, 15)] + [tag(7, "uint16", "input")]
    tags += [tag(65535, "bool", "discrete"), tag(0, "bool", "coil"), tag(9, "bool", "coil")]
    async with connected(modbus(plc.port), tags) as device:
        assert (await device.read()).values.tolist() == [0, 1, 1, 0x8002, 1, 0, 1]
        assert device.info[3:6] == (TagInfo("uint16", False), TagInfo("bool", False), TagInfo("bool", True))
        assert await device.write(values(None, 1, None, 5, 0, 1, 0)) == dict.fromkeys(
            (1, 3, 4), "is read-only"
        )
    assert (plc.tables["coil"][0], plc.tables["coil"][9]) == (1, 0)


@in_event_loop
async def test_blocks_are_as_large_as_allowed_and_split_no_value(plc):
    async with connected(modbus(plc.port), [tag(2 * n, "float32") for n in range(130)]) as device:
        plc.take()
        await device.read()
        assert plc.take() == [(3, 0, 124), (3, 124, 124), (3, 248, 12)]
        await device.write(np.ones(130))
        assert plc.take() == [(16, 0, 122), (16, 122, 122), (16, 244, 16)]


@pytest.mark.parametrize(
    ("keys", "requests"),
    [
        ({}, [(3, 0, 34), (3, 67, 1)]),
        ({"max_gap": 0}, [(3, 0, 1), (3, 33, 1), (3, 67, 1)]),
        ({"max_gap": 100, "max_registers": 40}, [(3, 0, 34), (3, 67, 1)]),
        ({"max_gap": 100}, [(3, 0, 68)]),
    ],
)
@in_event_loop
async def test_reads_bridge_small_gaps(plc, keys, requests):
    async with connected(modbus(plc.port, **keys), [tag(0), tag(33), tag(67)]) as device:
        plc.take()
        await device.read()
    assert plc.take() == requests


@in_event_loop
async def test_writes_bridge_nothing_and_go_by_address_with_coils_last(plc):
    tags = [tag(0, "bool", "coil"), tag(5), tag(3), tag(2), tag(1), tag(0)]
    async with connected(modbus(plc.port), tags) as device:
        plc.take()
        await device.write(values(1, 1, 1, None, 1, 1))
        await device.write(values(*[None] * 6))
    assert plc.take() == [(16, 0, 2), (16, 3, 1), (16, 5, 1), (15, 0, 1)]


@in_event_loop
async def test_values_that_do_not_fit_are_refused_one_by_one(plc):
    tags = [tag(0, "int16"), tag(1), tag(2, "float32"), tag(4, "float32"), tag(6, "int16")]
    async with connected(modbus(plc.port), tags) as device:
        plc.take()
        refused = await device.write(values(32767.6, -0.6, math.inf, 1e39, 6.6))
    assert sorted(refused) == [0, 1, 2, 3]
    assert refused[0] == "32767.6 does not fit int16"
    assert (plc.take(), plc.tables["holding"][6]) == ([(16, 6, 1)], 7)


@pytest.mark.filterwarnings("error")
@in_event_loop
async def test_readings_that_are_not_finite_are_bad(plc):
    plc.tables["holding"].update({0: 0x7FC0, 2: 0xFF80, 4: 0x7F80, 5: 1, 6: 0x4000})
    async with connected(modbus(plc.port), [tag(2 * n, "float32") for n in range(4)]) as device:
        readings = await device.read()
    np.testing.assert_equal(readings.values, [math.nan] * 3 + [2])
    assert readings.quality.tolist() == [Quality.BAD] * 3 + [Quality.GOOD]
    assert readings.faults == {0: "reads as nan", 1: "reads as -inf", 2: "reads as nan"}


@in_event_loop
async def test_a_refused_address_spoils_only_its_tag_and_is_not_asked_for_each_scan(plc, monkeypatch):
    monkeypatch.setattr(reader, "RECHECK_INTERVAL", math.inf)
    plc.unmapped = {37}
    plc.tables["holding"].update({n: n for n in range(100)})
    async with connected(modbus(plc.port), [tag(n) for n in range(100)]) as device:
        plc.take()
        readings = await device.read()
    assert plc.take() == [(3, 0, 37), (3, 38, 62)]
    assert readings.faults == {37: "illegal data address (exception 2)"}
    np.testing.assert_equal(readings.values, [math.nan if n == 37 else n for n in range(100)])


@in_event_loop
async def test_addresses_that_fail_and_return_while_connected(plc, monkeypatch):
    monkeypatch.setattr(reader, "RECHECK_INTERVAL", 0)
    async with connected(modbus(plc.port), [tag(n) for n in range(8)]) as device:
        plc.unmapped = {2, 5}
        assert sorted((await device.read()).faults) == [2, 5]
        plc.unmapped = {2}
        await device.read()
        assert sorted((await device.read()).faults) == [2]
        plc.unmapped = set()
        assert not (await device.read()).faults
        plc.take()
        await device.read()
    assert plc.take() == [(3, 0, 8)]


@pytest.mark.parametrize("seed", range(12))
@in_event_loop
async def test_any_map_with_holes_and_a_size_limit_is_learnt_at_connect(plc, seed, monkeypatch):
    monkeypatch.setattr(reader, "RECHECK_INTERVAL", math.inf)
    chance = random.Random(seed)
    addresses = chance.sample(range(0, 400, 2), 60)
    plc.unmapped = set(chance.sample(range(400), 12))
    plc.tables["holding"].update({address + 1: address for address in addresses})
    plc.tamper = refuse(3, lambda seen: seen.count > 32)
    async with connected(modbus(plc.port), [tag(address, "uint32") for address in addresses]) as device:
        plc.take()
        readings = await device.read()
    expected = [math.nan if plc.unmapped & {address, address + 1} else address for address in addresses]
    np.testing.assert_equal(readings.values, expected)
    for _, address, count in plc.take():
        assert count <= 32 and plc.unmapped.isdisjoint(range(address, address + count))


@in_event_loop
async def test_a_busy_device_spoils_one_scan_and_is_not_pestered(plc):
    async with connected(modbus(plc.port), [tag(0), tag(1), tag(0, table="input")]) as device:
        plc.take()
        plc.tamper = refuse(6, lambda seen: seen.function == 3)
        assert (await device.read()).quality.tolist() == [Quality.BAD, Quality.BAD, Quality.GOOD]
        plc.tamper = lambda seen, reply: reply
        assert not (await device.read()).faults
    assert plc.take() == [(3, 0, 2), (4, 0, 1)] * 2


@in_event_loop
async def test_a_refused_write_spoils_only_its_tag(plc):
    async with connected(modbus(plc.port), [tag(n) for n in range(16)]) as device:
        plc.unmapped = {5}
        assert await device.write(np.full(16, 9.0)) == {5: "illegal data address (exception 2)"}
        assert [plc.tables["holding"][n] for n in range(16)] == [9] * 5 + [0] + [9] * 10
        plc.take()
        assert list(await device.write(np.full(16, 8.0))) == [5]
        assert plc.take() == [(16, 0, 5), (16, 5, 1), (16, 6, 10)]
        plc.unmapped = set()
        for _ in range(2):
            assert await device.write(np.full(16, 7.0)) == {}
    assert plc.take()[3:] == [(16, 0, 16)]


@in_event_loop
async def test_a_hiccup_costs_one_scan_at_most_and_leaves_the_blocks_whole(plc, monkeypatch):
    monkeypatch.setattr(reader, "RECHECK_INTERVAL", math.inf)
    async with connected(modbus(plc.port), [tag(0), tag(1), tag(0, table="input")]) as device:
        for function, spoilt in ((4, [2]), (3, [])):
            hiccups = [function]
            plc.tamper = refuse(4, lambda seen, due=hiccups: seen.function in due and due.pop())
            assert list((await device.read()).faults) == spoilt
            assert not (await device.read()).faults
        plc.take()
        await device.read()
    assert plc.take() == [(3, 0, 2), (4, 0, 1)]


@in_event_loop
async def test_a_device_with_only_the_single_write_functions(plc):
    plc.functions -= {15, 16}
    tags = [tag(0), tag(1), tag(2, "float32"), tag(0, "bool", "coil")]
    async with connected(modbus(plc.port), tags) as device:
        for _ in range(2):  # the first sets the float apart, the second learns that the rest go singly
            assert await device.write(values(3, 4, 1.1, 1)) == {2: "illegal function (exception 1)"}
        plc.take()
        assert await device.write(values(5, 6, None, 1)) == {}
        assert plc.take() == [(6, 0, 1), (6, 1, 1), (5, 0, 1)]
        assert (await device.read()).values.tolist() == [5, 6, 0, 1]


@pytest.mark.parametrize(
    ("identity", "speed"),
    [
        (("Loopwright", "softplant", "12.5"), 12.5),
        (("Acme", "softplant", "12.5"), None),
        (("Loopwright", "softplant", "fast"), None),
        (None, None),
    ],
)
@in_event_loop
async def test_the_soft_plant_is_known_by_its_identity(plc, identity, speed):
    plc.identity = identity
    async with connected(modbus(plc.port), []) as device:
        assert await device.softplant_speed() == speed
