"""Devices that are slow, mute, wrong or gone, alone and on a shared line."""

import asyncio
import select
import threading
import time
from contextlib import suppress
from itertools import pairwise

import pytest
import serial
from hypothesis import given, strategies as st

from loopwright.adapters import DeviceError, open_device
from loopwright.adapters.modbus import device as modbus_device
from loopwright.adapters.modbus.transport import LineHistory, Transport
from support.devices import (
    PATIENT,
    SHORT,
    connected,
    eventually,
    in_event_loop,
    modbus,
    tag,
    timing_out,
    values,
)
from support.modbus_mock import ModbusMock
from support.peers import free_port

SERIAL_FRAMES = ["modbus-rtu", "modbus-rtu-over-tcp", "modbus-ascii"]
TWO_BLOCKS = [tag(0), tag(1000)]  # whose replies look alike


@pytest.fixture(params=["modbus-tcp", *SERIAL_FRAMES])
def plc(request):
    with ModbusMock(request.param) as mock:
        mock.tables["holding"].update({0: 11, 1000: 22})
        yield mock


def on(*protocols):
    return pytest.mark.parametrize("plc", protocols, indirect=True)


def settings(plc, **keys):
    return modbus(plc.port, plc.protocol, **keys)


def delay_next_reply(plc):
    """Returns the event that lets it go. Later replies take a moment each, so that a backlog persists."""
    release = threading.Event()

    def tamper(seen, reply):
        release.wait(PATIENT)
        time.sleep(0.01)
        return reply

    plc.tamper = tamper
    return release


@in_event_loop
async def test_a_late_reply_is_not_taken_for_the_next_answer(plc):
    plc.transaction_id = 0
    async with connected(settings(plc), TWO_BLOCKS) as device:
        release = delay_next_reply(plc)
        with timing_out(device):
            await device.read()
        await device.close()
        reconnecting = asyncio.create_task(device.connect())
        await asyncio.sleep(0.05)  # the late reply should find a new request waiting
        release.set()
        await reconnecting
        for _ in range(3):
            assert (await device.read()).values.tolist() == [11, 22]


@in_event_loop
async def test_a_cancelled_request_leaves_the_connection_in_step(plc):
    plc.transaction_id = 0
    async with connected(settings(plc), TWO_BLOCKS) as device:
        plc.take()
        release = delay_next_reply(plc)
        abandoned = asyncio.create_task(device.read())
        await eventually(lambda: plc.seen)
        abandoned.cancel()
        asyncio.get_running_loop().call_later(0.05, release.set)
        assert (await device.read()).values.tolist() == [11, 22]


@in_event_loop
async def test_a_write_is_sent_once_and_its_timeout_closes_the_connection(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        plc.take()
        plc.tamper = lambda seen, reply: None if seen.function == 16 else reply
        with timing_out(device):
            await device.write(values(1, 2))
        await eventually(lambda: plc.seen)
        for call in (device.read(), device.write(values(1, 2))):
            with pytest.raises(DeviceError, match="not connected"):
                await call
        await device.connect()
    assert [request for request in plc.take() if request[0] == 16] == [(16, 0, 1)]


@pytest.mark.parametrize(
    ("function", "reply", "reason"),
    [
        (3, b"\x03\x02\x00\x01", "does not match"),
        (3, b"\x03\x06\x00\x01\x00\x02\x00\x03", "does not match"),
        (16, b"\x10\x00\x01\x00\x02", "does not match"),
        (16, b"\x10\x00\x00\x00\x01", "does not match"),
    ],
    ids=["short", "long", "echoes another address", "echoes another count"],
)
@on("modbus-tcp", "modbus-rtu")
@in_event_loop
async def test_a_reply_that_is_no_answer_fails_the_device(plc, function, reply, reason):
    async with connected(settings(plc), [tag(0), tag(1)]) as device:
        plc.tamper = lambda seen, _: reply
        with pytest.raises(DeviceError, match=reason):
            await (device.read() if function == 3 else device.write(values(1, 2)))


@on("modbus-tcp")
@in_event_loop
async def test_a_reply_to_another_transaction_is_ignored(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        plc.transaction_id = 999
        with timing_out(device):
            await device.read()


@on("modbus-tcp")
@in_event_loop
async def test_a_mute_peer_is_not_connected_however_long_the_timeout(plc):
    plc.tamper = lambda seen, reply: None
    with pytest.raises(DeviceError, match="no answer within 1 s; check the unit id"):
        await open_device(settings(plc, timeout=None), TWO_BLOCKS, timeout=3600).connect()


@in_event_loop
async def test_a_device_that_is_absent_then_present_then_restarted():
    port = free_port()
    device = open_device(modbus(port), [tag(0)], PATIENT)
    refused = f"127.0.0.1:{port} unit 1: cannot connect: connection refused; check host and port"
    with pytest.raises(DeviceError, match=refused):
        await device.connect()
    for generation in (1, 2):
        with ModbusMock(port=port) as plc:
            plc.tables["holding"][0] = generation
            await device.close()
            await device.connect()
            assert (await device.read()).values.tolist() == [generation]
        with pytest.raises(DeviceError):
            await device.read()


@on("modbus-tcp")
@in_event_loop
async def test_an_unanswered_write_is_not_left_for_the_kernel_to_deliver(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        release = delay_next_reply(plc)
        with timing_out(device):
            await device.write(values(1, None))
        await eventually(lambda: plc.seen[-1].function == 16)
        await asyncio.sleep(0)
        with pytest.raises(ConnectionResetError):
            plc.sockets[0].recv(1)
        release.set()


@on("modbus-rtu")
@in_event_loop
async def test_serial_ports_that_cannot_be_had(plc, tmp_path):
    (tmp_path / "file").touch()
    for port, reason in ((tmp_path / "absent", "no such file"), (tmp_path / "file", "cannot connect")):
        with pytest.raises(DeviceError, match=reason):
            await open_device(modbus(port, "modbus-rtu"), [], PATIENT).connect()
    with serial.Serial(plc.port, exclusive=True), pytest.raises(DeviceError, match="another program"):
        await open_device(settings(plc), [], PATIENT).connect()
    async with connected(settings(plc), []):
        with pytest.raises(DeviceError, match="at 19200 baud, 8N1, not 9600 baud"):
            await open_device(settings(plc, unit=2, baud=9600), [], PATIENT).connect()
    serial.Serial(plc.port, exclusive=True).close()  # the last one out let go of it


@pytest.mark.parametrize(("keys", "silence"), [({"pause": "40ms"}, 0.04), ({"baud": 1200}, 3.5 * 11 / 1200)])
@on("modbus-rtu")
@in_event_loop
async def test_frames_are_kept_apart(plc, keys, silence):
    async with connected(settings(plc, **keys), TWO_BLOCKS) as device:
        await device.read()
    assert min(later.time - earlier.time for earlier, later in pairwise(plc.seen)) >= silence


@in_event_loop
async def test_devices_on_one_line_take_turns(plc):
    async with (
        connected(settings(plc), [tag(0)]) as first,
        connected(settings(plc), [tag(1000)]) as same_unit,
        connected(settings(plc, unit=2), [tag(5)]) as other_unit,
    ):
        for _ in range(10):
            readings = await asyncio.gather(first.read(), same_unit.read(), other_unit.read())
            assert [each.values[0] for each in readings] == [11, 22, 0]
        await first.close()
        assert (await same_unit.read()).values[0] == 22
    assert len(plc.sockets) <= 1


@on("modbus-tcp", "modbus-rtu")
@in_event_loop
async def test_a_dead_unit_backs_off_and_is_found_when_it_returns(plc):
    async def supervise(device):
        while True:
            with suppress(DeviceError):
                return await device.connect()

    def calls():
        return [seen.time for seen in plc.seen if seen.unit == 2]

    async with (
        connected(settings(plc), [tag(0)]) as healthy,
        connected(settings(plc, unit=2), [tag(0)]) as dead,
    ):
        plc.take()
        plc.tamper = lambda seen, reply: reply if seen.unit == 1 else None
        with timing_out(dead):
            await dead.read()
        returned = asyncio.create_task(supervise(dead))
        while len(calls()) < 3:
            assert (await healthy.read()).values[0] == 11
        assert calls()[2] - calls()[1] > 0.5
        plc.tamper = lambda seen, reply: reply
        await returned
        assert (await dead.read()).values[0] == 11
    assert len(plc.sockets) <= 1


@on("modbus-rtu-over-tcp")
@in_event_loop
async def test_one_unit_s_timeout_warns_another_device_on_the_same_unit(plc):
    async with (
        connected(settings(plc), [tag(0)]) as first,
        connected(settings(plc), [tag(1000)]) as second,
    ):
        release = delay_next_reply(plc)
        with timing_out(first):
            await first.read()
        asyncio.get_running_loop().call_later(0.05, release.set)
        with pytest.raises(DeviceError, match="an earlier request to this unit id got no answer"):
            await second.read()


@on("modbus-tcp")
@in_event_loop
async def test_a_stalled_event_loop_is_not_a_timeout(plc):
    async with connected(settings(plc), [tag(0)]) as device:
        device._timeout = SHORT

        def stall_until_answered():
            select.select([device._line._transport._transport.get_extra_info("socket")], [], [], PATIENT)
            time.sleep(2 * SHORT)

        asyncio.get_running_loop().call_soon(stall_until_answered)
        assert (await device.read()).values[0] == 11


@on("modbus-tcp")
@in_event_loop
async def test_a_device_that_ignores_identification_is_not_the_soft_plant(plc, monkeypatch):
    monkeypatch.setattr(modbus_device, "connect_timeout", lambda settings: 0.05)
    plc.tamper = lambda seen, reply: None if seen.function == 43 else reply
    async with connected(settings(plc), [tag(0)]) as device:
        assert await device.softplant_speed() is None
        assert (await device.read()).values[0] == 11


@pytest.mark.parametrize("protocol", ["modbus-tcp", "modbus-rtu-over-tcp", "modbus-ascii-over-tcp"])
@given(noise=st.lists(st.binary(min_size=1, max_size=300), max_size=5))
def test_noise_on_the_wire_raises_nothing_and_is_not_buffered(protocol, noise):
    async def listen():
        wire = Transport(modbus(502, protocol), LineHistory())
        for burst in noise:
            wire.data_received(burst)
        return wire._received

    assert len(asyncio.run(listen())) <= (520 if "ascii" in protocol else 260)
