"""Our Modbus client against libmodbus, with mbpoll as a second witness."""

import numpy as np
import pytest

from loopwright.adapters import DeviceError, open_device
from support import peers
from support.devices import PATIENT, connected, eventually, in_event_loop, modbus, tag, values

REGISTERS = 1000
SERVERS = {
    "modbus-tcp": peers.libmodbus_tcp,
    "modbus-rtu": peers.libmodbus_rtu,
    "modbus-rtu-over-tcp": peers.libmodbus_behind_gateway,
}


@pytest.fixture(scope="module", params=SERVERS)
def settings(request):
    with SERVERS[request.param](REGISTERS) as port:
        yield modbus(port, request.param)


@in_event_loop
async def test_all_tables_and_byte_orders(settings):
    orders = ("ABCD", "CDAB", "BADC", "DCBA")
    tags = [tag(100 + 2 * n, "float32", "input", order=order) for n, order in enumerate(orders)]
    tags += [tag(998, "uint32", "input"), tag(999, "bool", "discrete"), tag(998, "bool", "discrete")]
    tags += [tag(5, "bool", "input", bit=bit) for bit in range(3)] + [tag(REGISTERS, "int16", "input")]
    async with connected(settings, tags) as device:
        readings = await device.read()
    np.testing.assert_equal(
        readings.values, [np.float32(123.456)] * 4 + [998 << 16 | 999, 1, 0, 1, 0, 1, np.nan]
    )
    assert readings.faults == {10: "illegal data address (exception 2)"}


@in_event_loop
async def test_writes_of_many_blocks_stop_only_at_the_end_of_the_map(settings):
    tags = [tag(address, "int16") for address in range(700, REGISTERS + 1)]
    tags += [tag(address, "bool", "coil") for address in range(3, 40)]
    wanted = np.concatenate([np.arange(-150.0, 151), np.arange(37) % 2])
    async with connected(settings, tags) as device:
        assert list(await device.write(wanted)) == [300]
        readings = await device.read()
    wanted[300] = np.nan
    np.testing.assert_equal(readings.values, wanted)


@in_event_loop
async def test_mbpoll_reads_what_we_wrote():
    tags = [
        tag(10, "float32"),
        tag(12, "float32", order="CDAB"),
        tag(14, "int32"),
        tag(65535, "bool", "coil"),
    ]
    with peers.libmodbus_tcp() as port:
        async with connected(modbus(port), tags) as device:
            assert await device.write(values(31.43, 8800.75, -70000, 1)) == {}
            assert await device.softplant_speed() is None
        server = ("-p", port, "127.0.0.1")
        assert peers.mbpoll("-t", "4:float", "-B", "-r", 10, *server) == {10: 31.43}
        assert peers.mbpoll("-t", "4:float", "-r", 12, *server) == {12: 8800.75}
        assert peers.mbpoll("-t", "4:int", "-B", "-r", 14, *server) == {14: -70000}
        assert peers.mbpoll("-t", "0", "-r", 65535, *server) == {65535: 1}


@in_event_loop
async def test_a_serial_line_that_is_unplugged():
    with peers.libmodbus_rtu() as line:
        device = open_device(modbus(line, "modbus-rtu"), [tag(7, table="input")], PATIENT)
        await device.connect()
        assert (await device.read()).values[0] == 7
    with pytest.raises(DeviceError):
        await device.read()
    with pytest.raises(DeviceError, match="no such file"):
        await device.connect()


async def scan_five_times(*devices):
    """Each has one holding register, and an input register that holds 7."""
    for value in range(5):
        for device in devices:
            assert await device.write(values(value, None)) == {}
            assert (await device.read()).values.tolist() == [value, 7]


TAGS = [tag(0), tag(7, table="input")]


@pytest.mark.parametrize(
    ("faults", "keys"),
    [
        ({"one_request": True}, {}),
        ({"one_request": True, "one_connection": True}, {"connection_per_request": True}),
        ({"one_connection": True}, {"connection_per_request": True}),
        ({"slow_start_ms": 20}, {"pause_after_connect": "300ms"}),
        ({"functions": (3, 4, 6)}, {}),
        ({"functions": (3, 4, 6)}, {"write_functions": [6]}),
        ({"functions": (3, 4, 16)}, {"write_functions": [16]}),
    ],
    ids=str,
)
@in_event_loop
async def test_a_device_with_limits_loses_no_scan(faults, keys):
    with peers.libmodbus_tcp(**faults) as port:
        async with connected(modbus(port, **keys), TAGS) as device:
            await scan_five_times(device)


@in_event_loop
async def test_a_socket_closed_for_being_idle_is_reopened_by_a_write_and_by_a_read():
    with peers.libmodbus_tcp(idle_ms=50) as port:
        async with connected(modbus(port), TAGS) as device:
            await eventually(lambda: not device._line._transport.is_open)
            assert await device.write(values(42, None)) == {}
            await eventually(lambda: not device._line._transport.is_open)
            assert (await device.read()).values.tolist() == [42, 7]


@in_event_loop
async def test_units_behind_a_gateway_with_one_connection_share_it_unless_told_not_to():
    with peers.libmodbus_tcp(one_connection=True) as port:
        by_name = modbus(port, unit=2).model_copy(update={"host": "LocalHost"})
        async with connected(modbus(port), TAGS) as first, connected(by_name, TAGS) as second:
            await scan_five_times(first, second)
            with pytest.raises(DeviceError, match="connection"):
                await open_device(modbus(port, unit=3, share_connection=False), TAGS, PATIENT).connect()


@in_event_loop
async def test_a_device_that_is_busy_now_and_then_fails_just_those_requests():
    with peers.libmodbus_tcp(busy_every=5) as port:
        async with connected(modbus(port), TAGS) as device:  # three requests
            faults = [list((await device.read()).faults) for _ in range(6)]
    assert faults == [[1], [], [], [0], [], [1]]


@pytest.mark.parametrize("functions", [(3, 6, 22), (3, 6), (3, 16)])
@in_event_loop
async def test_a_command_bit_leaves_its_neighbours_alone(functions):
    program = ("-t", "4", "-r", 5, "-p", exempt := peers.free_port(), "127.0.0.1")
    with peers.libmodbus_tcp(functions=functions, exempt_port=exempt) as port:
        async with connected(modbus(port), [tag(5, "bool", bit=0), tag(5, "bool", bit=14)]) as device:
            peers.mbpoll(*program, 0x0FF1)
            assert await device.write(values(0, 1)) == {}
        assert peers.mbpoll(*program) == {5: 0x4FF0}


@pytest.mark.parametrize("protocol", SERVERS)
@in_event_loop
async def test_an_echo_does_not_confirm_a_write_that_the_device_refuses(protocol):
    tags = [tag(9), tag(10), tag(9, "bool", "coil"), tag(10, "bool", "coil")]
    tags += [tag(8, "bool", bit=3), tag(11, "bool", bit=3)]
    with SERVERS[protocol](10, echo=True) as port:
        async with connected(modbus(port, protocol, write_functions=[5, 6, 22]), tags) as device:
            refused = await device.write(values(900, 900, 1, 1, 1, 1))
            assert refused == dict.fromkeys((1, 3, 5), "illegal data address (exception 2)")
            assert (await device.read()).values[::2].tolist() == [900, 1, 1]
