"""The soft plant's Modbus servers, asked by pymodbus's client and in plain bytes."""

import socket
import struct
import time
from contextlib import suppress

import pytest
from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from loopwright.simulator import Rig
from support.modbus_mock import crc
from support.waiting import wait_until


def many_devices(site):
    site["devices"] |= {
        "meter": {**site["devices"]["plc"], "unit": 7},
        "line": {"protocol": "modbus-rtu", "port": "/no/such/line", "unit": 3, "baud": 9600},
        "text": {"protocol": "modbus-ascii", "port": "/no/other/line", "data_bits": 7},
    }
    holding = {"device": "plc", "table": "holding"}
    site["tags"] |= {
        "swapped": {**holding, "address": 4, "type": "float32", "order": "CDAB"},
        "word": {**holding, "address": 6, "type": "uint16"},
        "third": {**holding, "address": 6, "bit": 3},
        "count": {
            **holding,
            "device": "meter",
            "address": 0,
            "type": "int16",
            "raw": [0, 1000],
            "range": [5, 15],
        },
        "swapped_bit": {**holding, "device": "text", "address": 4, "bit": 0, "order": "BADC"},
        "lamp": {"device": "line", "table": "coil", "address": 9},
    }
    return site


@pytest.fixture(scope="module")
def running(saved, tank):
    with Rig(saved(many_devices(tank())), speed=200, service=False) as rig:
        yield rig


@pytest.fixture
def rig(running):
    yield running
    running.do("repair")


def connect(rig, device="plc", timeout=10):
    framer = FramerType.RTU if device == "line" else FramerType.SOCKET
    return ModbusTcpClient(
        "127.0.0.1", port=rig.site.devices[device].port, framer=framer, timeout=timeout, retries=0
    )


def exchange(rig, *pieces):
    with socket.create_connection(("127.0.0.1", rig.site.devices["plc"].port), timeout=10) as peer:
        for piece in pieces:
            peer.sendall(bytes.fromhex(piece))
        return peer.recv(300).hex(" ")


def as_float(registers):
    return struct.unpack(">f", struct.pack(">2H", *registers))[0]


def test_addresses_are_not_shifted_and_each_unit_has_its_own(rig):
    with connect(rig) as client:
        assert as_float(client.read_holding_registers(2, count=2).registers) == 5.0
        assert client.read_holding_registers(0, device_id=7).registers == [500]
        assert client.read_holding_registers(0, device_id=8).exception_code == 11
        client.write_registers(4, [0x8300, 0x4609])
        client.write_register(6, 0b1001)
        client.write_register(500, 42)
        assert client.read_holding_registers(499, count=3).registers == [0, 42, 0]
    assert (rig.read("swapped"), rig.read("word"), rig.read("third")) == (8800.75, 9, 1)
    rig.do("write", tag="third", value=0)
    with connect(rig) as client:
        assert client.read_holding_registers(6).registers == [1]


def test_a_reading_is_the_exact_response_at_an_instant_within_its_request(rig):
    with connect(rig) as client:
        before = rig.now()
        client.write_registers(0, [0x428C, 0])  # 70.0
        (write,) = rig.writes("valve")
        assert before <= write.time <= rig.now()
        rig.wait(5)
        asked, registers, answered = rig.now(), client.read_input_registers(0, count=2).registers, rig.now()
    low, high = (
        54 - 14 * 2.718281828 ** -((instant - write.time - 1.5) / 20) for instant in (asked, answered)
    )
    assert low - 1e-5 <= as_float(registers) <= high + 1e-5


def test_it_says_what_it_is_and_how_fast_it_runs(rig):
    for device, unit in (("plc", 1), ("line", 3)):
        with connect(rig, device) as client:
            identity = client.read_device_information(device_id=unit).information
        assert identity == {0: b"Loopwright", 1: b"softplant", 2: b"200.0"}


def test_rtu_frames_and_silence_for_another_unit(rig):
    with connect(rig, "line") as client:
        client.write_coil(9, True, device_id=3)
        assert client.read_coils(8, count=3, device_id=3).bits[:3] == [False, True, False]
    with connect(rig, "line", timeout=0.2) as client, pytest.raises(ModbusException):
        client.read_coils(9, device_id=4)


def test_wrong_requests_get_the_exceptions_of_the_standard(rig):
    assert exchange(rig, "0001 0000 0006 01", "03 ffff 0002") == "00 01 00 00 00 03 01 83 02"
    assert exchange(rig, "0002 0000 0006 01 03 0000 007e") == "00 02 00 00 00 03 01 83 03"
    assert exchange(rig, "0003 0000 0002 01 63") == "00 03 00 00 00 03 01 e3 01"
    assert exchange(rig, "0004 0000 0004 01 03 0000") == "00 04 00 00 00 03 01 83 03"
    assert rig.logs()["soft plant"] == ""


def test_a_single_write_is_echoed_though_the_plc_overrules_it(rig):
    rig.do("freeze", tag="count")
    assert exchange(rig, "0005 0000 0006 07 06 0000 01f4") == "00 05 00 00 00 06 07 06 00 00 01 f4"
    assert exchange(rig, "0005 0000 0006 07 06 0000 0001").endswith("00 01")
    rig.do("write", tag="count", value=10)


def test_a_bad_sensor_reads_as_nan_or_as_the_top_count(rig):
    rig.do("bad", tag="level")
    rig.do("bad", tag="count")
    with connect(rig) as client:
        assert client.read_input_registers(0, count=2).registers == [0x7FC0, 0]
        assert client.read_holding_registers(0, device_id=7).registers == [0x7FFF]


def test_slow_and_lost_replies(rig):
    rig.do("slow", device="plc", delay="150ms")
    with connect(rig) as client:
        start = time.monotonic()
        client.read_coils(0)
        assert time.monotonic() - start >= 0.15
    rig.do("lose", device="plc")
    with connect(rig, timeout=0.3) as client, pytest.raises(ModbusException):
        client.write_register(6, 77)
    wait_until(lambda: rig.read("word") == 77)  # it was the reply that was lost


def test_a_restart_closes_the_port_once_every_unit_on_it_is_down(rig):
    def listens():
        with socket.socket() as peer:
            return peer.connect_ex(("127.0.0.1", rig.site.devices["plc"].port)) == 0

    rig.do("restart", device="meter", lasting="99h")
    with connect(rig) as client:
        assert client.read_holding_registers(0, device_id=7).exception_code == 11
        rig.do("restart", device="plc", lasting="99h")
        wait_until(lambda: not listens())
    rig.do("repair")
    wait_until(listens)


def test_a_strict_unit_refuses_gaps_and_halves(saved, tank):
    with Rig(saved(tank(watchdog=True)), service=False, strict=True) as rig, connect(rig) as client:
        assert not client.read_holding_registers(0, count=4).isError()
        assert client.read_holding_registers(0, count=11).exception_code == 2
        assert client.write_register(0, 0).exception_code == 2
        assert client.write_register(14, 1).exception_code == 2  # active is the PLC's to set
        assert not rig.writes()
        assert client.read_device_information().information[2] == b"1.0"  # not the other soft plant's


READ = "0001 0000 0006 01 03 0100 0001"


def open_socket(rig, device="plc"):
    return socket.create_connection(("127.0.0.1", rig.site.devices[device].port), timeout=10)


def answers(peer):
    with suppress(ConnectionError):
        peer.sendall(bytes.fromhex(READ))
        return bool(peer.recv(300))
    return False


def test_a_busy_unit_and_one_that_ignores_writes_obey_nothing(rig):
    before = len(rig.writes("word"))
    rig.do("busy", device="plc")
    with connect(rig) as client:
        assert client.write_register(6, 1).exception_code == 6
        assert not client.read_coils(0, device_id=7).isError()
        rig.do("busy", device="plc", share=0.5)
        assert 20 < sum(client.read_coils(0).isError() for _ in range(100)) < 80
    rig.do("repair")
    rig.do("ignore-writes", device="plc")
    with open_socket(rig) as peer:
        peer.sendall(bytes.fromhex("0009 0000 0006 01 06 0006 0001" + READ))
        assert peer.recv(300).hex(" ") == "00 01 00 00 00 05 01 03 02 00 00"
    assert len(rig.writes("word")) == before


def test_a_gateway_error_keeps_a_request_from_its_unit_alone(rig):
    before = len(rig.writes("word"))
    rig.do("gateway-error", device="plc")
    with connect(rig) as client:
        assert client.write_register(6, 1).exception_code == 11
        assert not client.read_coils(0, device_id=7).isError()
        rig.do("gateway-error", device="plc", share=0.5)
        assert 20 < sum(client.read_coils(0).isError() for _ in range(100)) < 80
    assert len(rig.writes("word")) == before


def test_a_unit_with_few_functions_still_says_what_it_is(rig):
    rig.do("functions", device="plc", codes=[3, 6])
    with connect(rig) as client:
        assert client.write_registers(6, [1]).exception_code == 1
        assert not client.write_register(6, 1).isError()
        assert client.read_device_information().information[1] == b"softplant"


def test_function_22_writes_only_the_tags_of_its_bits(rig):
    with connect(rig) as client:
        client.write_register(6, 0x0012)
        before = len(rig.writes("third"))
        client.mask_write_register(address=6, and_mask=0x00FA, or_mask=0x0025)
        assert (rig.read("word"), len(rig.writes("third"))) == (0x0017, before)
        client.mask_write_register(address=6, and_mask=0xFFF7, or_mask=0x0008)
        assert (rig.read("word"), rig.read("third")) == (0x001F, 1)


def test_ascii_frames(rig):
    with open_socket(rig, "text") as peer:
        peer.sendall(b":010600040102F2\r\n")
        assert peer.recv(300) == b":010600040102F2\r\n"
    assert (rig.read("swapped_bit"), rig.site.devices["text"].protocol) == (1, "modbus-ascii-over-tcp")


def test_an_echo_comes_before_the_reply_and_for_any_unit(rig):
    rig.do("echo", device="line")
    absent, present = (frame + crc(frame) for frame in (b"\4\3\0\0\0\1", b"\3\3\0\0\0\1"))
    with open_socket(rig, "line") as peer, peer.makefile("rb") as replies:
        for request in (absent, present):
            peer.sendall(request)
            assert replies.read(8) == request
        assert replies.read(5) == b"\3\3\2\0\0"


@pytest.mark.parametrize(
    ("action", "keys"), [("disconnect", {}), ("idle-timeout", {"delay": "30ms"}), ("one-request", {})]
)
def test_faults_that_close_a_connection(rig, action, keys):
    with open_socket(rig) as peer:
        assert answers(peer) and answers(peer)
        rig.do(action, device="meter", **keys)
        assert action != "one-request" or answers(peer)
        assert peer.recv(1) == b""
    rig.do("repair")
    with open_socket(rig) as peer:
        assert answers(peer)


def test_one_connection_keeps_the_oldest(rig):
    with open_socket(rig) as first, open_socket(rig) as second:
        assert answers(first) and answers(second)
        rig.do("one-connection", device="plc")
        assert second.recv(1) == b""
        with open_socket(rig) as third:
            assert answers(first) and not answers(third)


def test_a_slow_start_ignores_early_requests(rig):
    rig.do("slow-start", device="plc", delay="200ms")
    start = time.monotonic()
    with open_socket(rig) as peer:
        peer.settimeout(0.02)
        while time.monotonic() < start + 10:
            with suppress(TimeoutError):
                if answers(peer):
                    break
    assert 0.2 <= time.monotonic() - start < 10


@pytest.mark.parametrize("protocol", ["modbus-tcp", "modbus-ascii-over-tcp"])
def test_the_service_controls_through_a_port_with_every_limit(saved, tank, protocol):
    site = tank()
    site["period"], site["devices"]["plc"]["protocol"] = "4s", protocol
    site["devices"]["plc"]["timeout"] = "10s"
    site["devices"]["sensor"] = site["devices"]["plc"] | {"unit": 2}
    site["tags"]["level"]["device"] = "sensor"
    site["tags"]["valve"] |= {"type": "int16", "raw": [0, 10000]}
    with Rig(saved(site), speed=40, service=False) as rig:
        rig.do("one-connection", device="plc")
        rig.do("idle-timeout", device="plc", delay="40ms")
        rig.do("functions", device="plc", codes=[3, 6])
        if protocol != "modbus-tcp":
            rig.do("echo", device="plc")
        rig.start_service()
        rig.wait_for_auto()
        rig.command("level", setpoint=50.0)
        rig.wait_for(lambda: abs(rig.read("level") - 50) < 0.5 and abs(rig.read("valve") - 68) < 0.5)
