"""What goes on the wire for a set of tags, and which tags a refusal affects."""

import asyncio
import math
import random

import numpy as np
import pytest

from loopwright.adapters import DeviceError, Quality, TagInfo
from loopwright.adapters.codecs import encode
from loopwright.adapters.modbus import reader
from support.devices import SHORT, connected, in_event_loop, modbus, tag, values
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
    assert readings.faults == {
        0: "the device returned nan",
        1: "the device returned -inf",
        2: "the device returned nan",
    }


@in_event_loop
async def test_a_refused_address_affects_only_its_tag_and_is_not_asked_for_each_scan(plc, monkeypatch):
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


@pytest.mark.parametrize(("code", "reason"), [(5, "busy"), (6, "busy"), (10, "gateway"), (11, "gateway")])
@in_event_loop
async def test_busy_or_a_gateway_error_makes_its_own_tags_bad_for_one_scan(plc, code, reason):
    async with connected(modbus(plc.port), [tag(0), tag(1), tag(0, table="input")]) as device:
        plc.take()
        plc.tamper = refuse(code, lambda seen: seen.function != 4)
        readings = await device.read()
        assert readings.quality.tolist() == [Quality.BAD, Quality.BAD, Quality.GOOD]
        refused = await device.write(values(1, 2, None))
        assert refused == readings.faults and reason in refused[0]
        plc.tamper = lambda seen, reply: reply
        assert not (await device.read()).faults
        assert await device.write(values(1, 2, None)) == {}
    assert plc.take() == [(3, 0, 2), (4, 0, 1), (16, 0, 2)] * 2
    assert len(plc.sockets) == 1


@in_event_loop
async def test_a_device_that_stays_busy_stays_connected(plc):
    plc.tamper = refuse(6, lambda seen: True)
    async with connected(modbus(plc.port), [tag(0), tag(1)]) as device:
        for _ in range(10):
            assert (await device.read()).faults == dict.fromkeys((0, 1), "server device busy (exception 6)")
        with pytest.raises(DeviceError, match="busy"):  # and is not said to be another product
            await device.softplant_speed()


@in_event_loop
async def test_only_a_persistent_gateway_error_fails_the_device(plc):
    async with connected(modbus(plc.port), [tag(1000 * n) for n in range(6)]) as device:
        for _ in range(2):
            plc.tamper = lambda seen, reply: reply
            assert not (await device.read()).faults
            plc.take()
            plc.tamper = refuse(11, lambda seen: True)
            for _ in range(2):
                assert len((await device.read()).faults) == len(await device.write(np.ones(6))) == 6
            assert len(plc.take()) == 5  # not 24, each of which would hold up the gateway
        for call in (device.read, device.connect):
            with pytest.raises(DeviceError, match=r"exception 11\); check the unit id"):
                await call()


@in_event_loop
async def test_busy_is_no_evidence_about_the_map(plc, monkeypatch):
    def answer(*codes):
        script = list(codes)
        plc.tamper = lambda seen, reply: bytes([0x83, code]) if script and (code := script.pop(0)) else reply

    monkeypatch.setattr(reader, "RECHECK_INTERVAL", math.inf)
    async with connected(modbus(plc.port), [tag(0), tag(1)]) as device:
        answer(4, 0, 0, 6)  # one failure, both halves pass, and the second try at the whole finds it busy
        await device.read()
        plc.take()
        await device.read()
        assert plc.take() == [(3, 0, 2)]
        answer(4, 4, 0, 6)  # the first tag is set aside, and asking for it again finds the device busy
        assert [list((await device.read()).faults) for _ in range(3)] == [[0], [0], []]


@in_event_loop
async def test_a_refused_write_affects_only_its_tag(plc):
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
async def test_a_transient_fault_costs_one_scan_at_most_and_leaves_the_blocks_whole(plc, monkeypatch):
    monkeypatch.setattr(reader, "RECHECK_INTERVAL", math.inf)
    async with connected(modbus(plc.port), [tag(0), tag(1), tag(0, table="input")]) as device:
        for function, spoilt in ((4, [2]), (3, [])):
            failures = [function]
            plc.tamper = refuse(4, lambda seen, due=failures: seen.function in due and due.pop())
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
    ("functions", "requests"),
    [((6, 5), [(6, 0, 1), (6, 1, 1), (5, 0, 1), (5, 1, 1)]), ((16, 15), [(16, 0, 2), (15, 0, 2)])],
)
@in_event_loop
async def test_only_the_listed_write_functions_are_sent(plc, functions, requests):
    tags = [tag(0), tag(1), tag(0, "bool", "coil"), tag(1, "bool", "coil")]
    async with connected(modbus(plc.port, write_functions=functions), tags) as device:
        plc.take()
        assert await device.write(values(3, 4, 1, 0)) == {}
        assert plc.take() == requests
        assert (await device.read()).values.tolist() == [3, 4, 1, 0]
        plc.functions -= set(functions)
        plc.take()
        assert len(await device.write(values(3, None, 1, None))) == 2
    assert [request[0] for request in plc.take()] == list(functions)


@in_event_loop
async def test_a_value_of_two_registers_is_never_written_by_halves(plc):
    async with connected(modbus(plc.port, write_functions=[6]), [tag(0, "float32")]) as device:
        plc.take()
        assert "needs function 16" in (await device.write(values(1.5)))[0]
        assert not device.info[0].writable and not plc.take()


@in_event_loop
async def test_a_write_function_that_is_never_answered_names_the_key(plc):
    async with connected(modbus(plc.port), [tag(0)]) as device:
        plc.tamper, device._timeout = lambda seen, reply: None, SHORT
        with pytest.raises(DeviceError, match="ignores function code 16, remove it from write_functions"):
            await device.write(values(1))


@in_event_loop
async def test_bits_of_a_register_go_together_after_the_registers_and_before_the_coils(plc):
    plc.tables["holding"][0] = 0x00F3
    tags = [tag(0, "bool", "coil"), *(tag(0, "bool", bit=bit) for bit in (0, 1, 15)), tag(9)]
    tags.append(tag(0, "bool", bit=2, order="BADC"))
    async with connected(modbus(plc.port), tags) as device:
        plc.take()
        assert await device.write(values(1, 0, None, 1, 7, 1)) == {}
        assert plc.take() == [(16, 9, 1), (22, 0, 1), (15, 0, 1)]
        assert (await device.read()).values.tolist() == [1, 0, 1, 1, 7, 1]
    assert plc.tables["holding"][0] == 0x84F2


@in_event_loop
async def test_without_function_22_a_bit_is_set_in_a_fresh_reading_and_only_to_change_it(plc):
    plc.functions -= {22}
    async with connected(modbus(plc.port), [tag(0, "bool", bit=0)]) as device:
        plc.tables["holding"][0] = 0x0100  # since the scan's read
        plc.take()
        for value in (1, 1, 0):
            assert await device.write(values(value)) == {}
            assert plc.tables["holding"][0] == 0x0100 + value
        assert [request[0] for request in plc.take()] == [22, 3, 16, 3, 3, 16]
        plc.tamper = refuse(6, lambda seen: True)
        assert await device.write(values(1)) == {0: "server device busy (exception 6)"}
        assert plc.take() == [(3, 0, 1)]


@pytest.mark.parametrize("shared", [True, False])
@in_event_loop
async def test_two_devices_do_not_undo_each_other_s_bits(plc, shared):
    settings = modbus(plc.port, write_functions=[6], share_connection=shared)
    async with (
        connected(settings, [tag(0, "bool", bit=0)]) as first,
        connected(settings, [tag(0, "bool", bit=1)]) as second,
    ):
        for value in (1, 0, 1):
            await asyncio.gather(first.write(values(value)), second.write(values(value)))
            assert plc.tables["holding"][0] == 3 * value
    assert len(plc.sockets) == (1 if shared else 2)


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
