"""Our Modbus client against libmodbus, with mbpoll as a second witness."""

import numpy as np
import pytest

from loopwright.adapters import DeviceError, open_device
from support import peers
from support.devices import PATIENT, connected, in_event_loop, modbus, tag, values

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
