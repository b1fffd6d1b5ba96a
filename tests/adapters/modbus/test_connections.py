"""Sockets that close, gateways that stall, and lines that echo."""

import asyncio
import struct
import threading
import time
from contextlib import suppress

import pytest

from loopwright.adapters import DeviceError, open_device
from loopwright.adapters.modbus import shared_connection, transport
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
from support.modbus_mock import ModbusMock, crc

SOCKETS = ("modbus-tcp", "modbus-rtu-over-tcp", "modbus-ascii-over-tcp")
TWO_BLOCKS = [tag(0), tag(1000)]


@pytest.fixture
def plc(request):
    with ModbusMock(getattr(request, "param", "modbus-tcp")) as mock:
        mock.tables["holding"].update({0: 11, 1000: 22})
        yield mock


def on(*protocols):
    return pytest.mark.parametrize("plc", protocols, indirect=True)


def settings(plc, **keys):
    return modbus(plc.port, plc.protocol, **keys)


def writes(plc):
    return [request for request in plc.take() if request[0] > 4]


def close_under_next_requests(plc, count):
    left = [count]

    def tamper(seen, reply):
        left[0] -= 1
        if left[0] >= 0:
            raise ConnectionError
        return reply

    plc.tamper = tamper


@on(*SOCKETS)
@in_event_loop
async def test_a_socket_that_closes_before_or_under_a_request_costs_nothing(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        for value, close in enumerate((plc.close_connections, lambda: close_under_next_requests(plc, 1))):
            close()
            assert await device.write(values(value, None)) == {}
            close()
            assert (await device.read()).values.tolist() == [value, 22]
    assert len(plc.sockets) == 5


@in_event_loop
async def test_the_next_reading_says_that_the_socket_was_reopened(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        assert not (await device.read()).reconnected
        plc.close_connections()
        await device.write(values(1, 2))
        assert [(await device.read()).reconnected for _ in range(2)] == [True, False]


@in_event_loop
async def test_a_write_is_tried_on_two_connections_at_most(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        close_under_next_requests(plc, 2)
        with pytest.raises(DeviceError, match="closed the connection"):
            await device.write(values(1, 2))
        await device.connect()
    assert writes(plc) == [(16, 0, 1)] * 2


@in_event_loop
async def test_a_write_is_dropped_if_reopening_outlasts_its_timeout(plc):
    async with connected(settings(plc, pause_after_connect=f"{2 * SHORT}s"), TWO_BLOCKS) as device:
        plc.close_connections()
        await eventually(lambda: not device._line._transport.is_open)
        device._timeout = SHORT
        refused = await device.write(values(1, 2))
        assert list(refused) == [0, 1] and refused[1].startswith("the write was not sent")
        device._timeout = PATIENT
        assert (await device.read()).values.tolist() == [11, 22]
    assert not writes(plc)


@in_event_loop
async def test_with_a_connection_for_each_request_the_pause_may_outlast_the_timeout(plc):
    keys = {"connection_per_request": True, "pause_after_connect": "600ms"}
    async with connected(settings(plc, **keys), [tag(0)]) as device:
        device._timeout = 0.5
        assert await device.write(values(7)) == {}
    assert plc.tables["holding"][0] == 7


@in_event_loop
async def test_a_request_has_its_whole_timeout_however_soon_after_another_it_starts(plc):
    async with connected(settings(plc), [tag(0)]) as device:
        device._timeout = 0.4
        await device.read()
        await asyncio.sleep(0.2)
        plc.tamper, started = lambda seen, reply: None, time.monotonic()
        with pytest.raises(DeviceError, match=r"no answer within 0\.4 s"):
            await device.read()
        assert time.monotonic() - started >= 0.4


@on("modbus-rtu-over-tcp")
@in_event_loop
async def test_the_second_reply_to_a_request_that_was_sent_twice_is_not_taken_for_the_next(plc):
    async with connected(settings(plc), TWO_BLOCKS) as device:
        device._line._history.units[1].latency = 0.2
        frame, script = b"\1\3\2\0\x0b", ["close", "answer on the new connection, and then again"]

        def tamper(seen, reply):
            if script and script.pop(0) == "close":
                raise ConnectionError
            if seen.address == 0:
                plc.sockets[-1].sendall(frame + crc(frame))
                time.sleep(0.02)
            return reply

        plc.tamper = tamper
        assert (await device.read()).values.tolist() == [11, 22]


@in_event_loop
async def test_each_request_gets_a_connection_if_any_device_there_asks_for_that(plc):
    async with (
        connected(settings(plc, connection_per_request=True), TWO_BLOCKS) as first,
        connected(settings(plc, unit=2), TWO_BLOCKS) as second,
    ):
        await asyncio.gather(first.read(), second.write(values(1, 2)))
    assert len(plc.sockets) == len(plc.seen) == 10


@on("modbus-tcp", "modbus-rtu-over-tcp")
@pytest.mark.parametrize("ending", ["timeout", "cancelled"])
@in_event_loop
async def test_an_unanswered_write_resets_a_shared_socket_and_the_others_do_not_notice(plc, ending):
    async with (
        connected(settings(plc), [tag(0)]) as writer,
        connected(settings(plc, unit=2), [tag(1000)]) as other,
    ):
        release = threading.Event()
        plc.tamper = lambda seen, reply: reply if seen.unit == 2 or release.wait(PATIENT) else None
        if ending == "timeout":
            with timing_out(writer):
                await writer.write(values(1))
        else:
            writing = asyncio.create_task(writer.write(values(1)))
            await eventually(lambda: plc.seen[-1].function == 16)
            writing.cancel()
        assert (await other.read()).values[0] == 22
        with pytest.raises(ConnectionResetError):
            plc.sockets[0].recv(1)
        release.set()


@in_event_loop
async def test_a_write_that_is_cancelled_while_it_waits_its_turn_never_goes_out(plc):
    async with (
        connected(settings(plc), [tag(0)]) as writer,
        connected(settings(plc, unit=2), [tag(0)]) as slow,
    ):
        release = threading.Event()
        plc.tamper = lambda seen, reply: release.wait(PATIENT) and reply
        reading = asyncio.create_task(slow.read())
        await asyncio.sleep(0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(writer.write(values(1)), 0.01)
        release.set()
        await reading
        assert (await writer.read()).values[0] == 11
    assert not writes(plc)


@in_event_loop
async def test_a_gateway_that_reports_a_dead_unit_after_our_timeout_fails_no_other_unit(plc, monkeypatch):
    def dead_after(event):
        plc.tamper = lambda seen, reply: event.wait(PATIENT) and b"\x83\x0b" if seen.unit == 2 else reply
        asyncio.get_running_loop().call_later(4 * SHORT, event.set)

    monkeypatch.setattr(transport, "LONGEST_GATEWAY_TIMEOUT", PATIENT)
    async with connected(settings(plc), [tag(0)]) as healthy:
        for call in (healthy.read, lambda: healthy.write(values(1))):
            plc.tamper, healthy._timeout = lambda seen, reply: reply, PATIENT
            async with connected(settings(plc, unit=2), [tag(0)]) as dead:
                dead_after(threading.Event())
                with timing_out(dead):
                    await dead.read()
            healthy._timeout = SHORT
            outcome = await call()
            assert (
                outcome.values[0] == 11
                if call == healthy.read
                else outcome[0].startswith("the write was not sent")
            )
    assert not writes(plc) and len(plc.sockets) == 1


@in_event_loop
async def test_a_unit_that_the_gateway_reports_dead_is_probed_with_a_back_off(plc):
    def calls():
        return [seen.time for seen in plc.seen if seen.unit == 2]

    plc.tamper = lambda seen, reply: time.sleep(0.05) or b"\x83\x0b" if seen.unit == 2 else reply
    async with connected(settings(plc), [tag(0)]) as healthy:
        dead = open_device(settings(plc, unit=2), [tag(0)], PATIENT)
        for _ in range(3):
            with pytest.raises(DeviceError):
                await dead.connect()
            assert (await healthy.read()).values[0] == 11
    assert calls()[2] - calls()[1] > 6 * 0.05


@in_event_loop
async def test_a_shared_socket_that_has_gone_mute_is_replaced_while_the_other_device_rests(plc, monkeypatch):
    monkeypatch.setattr(transport, "LONGEST_GATEWAY_TIMEOUT", 0.05)
    monkeypatch.setattr(shared_connection, "_BACKOFF_FACTOR", 0)
    async with connected(settings(plc), [tag(0)]) as device, connected(settings(plc, unit=2), [tag(0)]):
        plc.tamper = lambda seen, reply: reply if len(plc.sockets) > 1 else None
        with timing_out(device):
            await device.read()
        for _ in range(3):
            with suppress(DeviceError):
                await device.connect()
        assert (await device.read()).values[0] == 11


ECHOES = {
    "whole": lambda frame: [frame],
    "byte by byte": lambda frame: [frame[n : n + 1] for n in range(len(frame))],
    "after a stray byte": lambda frame: [b"\0" + frame[:3], frame[3:]],
}


@on("modbus-rtu", "modbus-ascii")
@pytest.mark.parametrize("echo", ECHOES)
@in_event_loop
async def test_an_echo_is_never_taken_for_the_reply(plc, echo):
    plc.echo = ECHOES[echo]
    plc.functions -= {15, 16}
    tags = [tag(0), tag(0, "bool", "coil"), tag(1, "bool", bit=0)]
    async with connected(settings(plc), tags) as device:
        assert await device.write(values(800, 1, 1)) == {}
        assert (await device.read()).values.tolist() == [800, 1, 1]
        plc.tamper = lambda seen, reply: bytes([seen.function | 0x80, 3])
        assert await device.write(values(900, 0, 0)) == dict.fromkeys(
            range(3), "illegal data value (exception 3)"
        )
        plc.tamper = lambda seen, reply: None
        with timing_out(device):
            await device.write(values(900, None, None))


@on("modbus-rtu")
@in_event_loop
async def test_an_echo_that_begins_misses_once_and_ends(plc):
    async with connected(settings(plc, write_functions=[6]), [tag(0)]) as device:
        for echoes in ([1], [1, 0], [0, 0, 0]):
            for echo in echoes:
                plc.echo = lambda frame, echo=echo: [frame] * echo
                assert not (await device.read()).faults
            plc.echo = lambda frame, echo=echoes[0]: [frame] * echo
            assert await device.write(values(1)) == {}
            plc.unmapped = {0}
            assert await device.write(values(2))
            plc.unmapped = set()


@on("modbus-rtu")
@in_event_loop
async def test_a_reply_that_starts_like_its_request_is_not_an_echo(plc):
    request = bytes.fromhex("01 03 0800 0004")
    words = struct.unpack(">4H", (request + crc(request))[3:] + b"\1\2\3")
    plc.tables["holding"].update(enumerate(words, 0x0800))
    async with connected(settings(plc), [tag(0x0800 + n) for n in range(4)]) as device:
        assert tuple((await device.read()).values) == words


@on("modbus-rtu")
@in_event_loop
async def test_an_echo_alone_is_a_silent_line_whose_hint_names_parity(plc):
    plc.echo, plc.tamper = ECHOES["whole"], lambda seen, reply: None
    with pytest.raises(DeviceError, match=r"no answer.*19200 baud, 8N1, and .* default is even parity"):
        await open_device(settings(plc, timeout=None), [tag(0)], SHORT).connect()


@on("modbus-ascii", "modbus-ascii-over-tcp")
@in_event_loop
async def test_ascii_carries_the_longest_frames(plc):
    async with connected(settings(plc), [tag(n) for n in range(125)]) as device:
        plc.take()
        assert await device.write(values(*range(125))) == {}
        assert (await device.read()).values.tolist() == list(range(125))
    assert plc.take() == [(16, 0, 123), (16, 123, 2), (3, 0, 125)]


@in_event_loop
async def test_seven_data_bits_reach_the_port():
    keys = {"data_bits": 7, "parity": "even"}  # which a pseudo-terminal cannot do
    opened = []
    with pytest.MonkeyPatch.context() as patch, pytest.raises(DeviceError):
        patch.setattr("serial.serial_for_url", lambda port, **options: opened.append(options))
        await open_device(modbus("line", "modbus-ascii", **keys), [], PATIENT).connect()
    assert (opened[0]["bytesize"], opened[0]["parity"]) == (7, "E")
