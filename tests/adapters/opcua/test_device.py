import asyncio
import contextlib
import logging
import math
import time

import numpy as np
import pytest
from asyncua import ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_to_binary
from structlog.testing import capture_logs

from loopwright.adapters import DeviceError, Quality, TagInfo, open_device
from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, SOFTPLANT_SPEED_NODE
from loopwright.adapters.opcua import device as opcua_device
from loopwright.adapters.opcua.nodes import resolve, to_text
from loopwright.config import Tag
from support.devices import PATIENT, connected, eventually, in_event_loop, nodes, opcua, timing_out, values
from support.opcua_mock import recorded_requests, shared_server
from support.peers import free_port

PASSWORD = "swordfish-4711"


@pytest.fixture
def server():
    mock = shared_server()
    mock.put("level", 1.5)
    yield mock
    mock.release()
    mock.set_status()


@pytest.fixture
def requests():
    with recorded_requests() as sent:
        yield sent


def of_kind(requests, kind):
    return [request for request in requests if isinstance(request, kind)]


@in_event_loop
async def test_each_value_comes_with_its_quality(server):
    server.put("failed", 42.0, status="BadSensorFailure")
    server.put("doubtful", 43.0, status="UncertainSensorNotAccurate")
    server.put("forced", 44.0, status="GoodLocalOverride")
    server.put("endless", math.inf)
    server.put("text", "12.5", "String")
    server.put("array", [1.0, 2.0])
    tags = nodes(server, "level", "doubtful", "forced", "failed", "endless", "text", "array", "absent")
    async with connected(opcua(server.endpoint), [*tags, Tag(device="plc", node="nsu=urn:x;i=1")]) as device:
        before = time.monotonic()
        readings = await device.read()
    assert before <= readings.time <= time.monotonic()
    np.testing.assert_equal(readings.values, [1.5, 43, 44] + [math.nan] * 6)
    assert readings.quality.tolist() == [Quality.GOOD, Quality.UNCERTAIN, Quality.GOOD] + [Quality.BAD] * 6
    assert readings.faults == {
        1: "UncertainSensorNotAccurate",
        2: "GoodLocalOverride: someone has forced this value at the device",
        3: "BadSensorFailure",
        4: "the device returned inf",
        5: "the value is not a number",
        6: "the node is an array; set element",
        7: "BadNodeIdUnknown",
        8: "the server has no such namespace; check node",
    }
    assert readings.overridden == {2}
    assert [info.type for info in device.info[4:]] == ["float64"] + ["unknown"] * 4


@in_event_loop
async def test_writes_are_bare_typed_in_order_and_refused_one_by_one(server, requests):
    server.put("fixed", 1.0, writable=False)
    server.put("count", 1, "Int16")
    server.put("wide", 1, "Int64")
    server.put("flag", False, "Boolean")
    tags = nodes(server, "count", "fixed", "wide", "absent", "flag", "level")
    async with connected(opcua(server.endpoint), tags) as device:
        refused = await device.write(values(-6.6, 2, 2**63, 1, 1, None))
        assert (await device.read()).values[[0, 1, 2, 4, 5]].tolist() == [-7, 1, 1, 1, 1.5]
    assert device.info[:2] == (TagInfo("int16", True), TagInfo("float64", False))
    assert sorted(refused) == [1, 2, 3]
    [write] = of_kind(requests, ua.WriteRequest)
    items = write.Parameters.NodesToWrite
    assert [item.NodeId.Identifier for item in items] == ["count", "fixed", "flag"]
    assert items[0].Value == ua.DataValue(ua.Variant(-7, ua.VariantType.Int16), StatusCode=None)


@in_event_loop
async def test_a_limit_that_the_server_does_not_publish_is_found(server, monkeypatch):
    sizes, send = [], UASocketProtocol.send_request
    levels = [f"level{n}" for n in range(5)]
    for name in levels:
        server.put(name, 1.5)

    async def limited(self, request, *rest):
        if isinstance(request, ua.ReadRequest):
            sizes.append(len(request.Parameters.NodesToRead))
            if sizes[-1] > 3:
                raise ua.uaerrors.BadTooManyOperations
        return await send(self, request, *rest)

    monkeypatch.setattr(UASocketProtocol, "send_request", limited)
    async with connected(opcua(server.endpoint), nodes(server, *levels)) as device:
        sizes.clear()
        assert (await device.read()).values.tolist() == [1.5] * 5
    assert sorted(sizes) == [2, 2, 3]  # one of them is for ServerState and ServiceLevel


@in_event_loop
async def test_a_write_that_timed_out_is_not_repeated_and_shows_in_the_readback(server, requests):
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        server.hold()
        with timing_out(device):
            await device.write(values(9))
        server.release()
        with pytest.raises(DeviceError, match="not connected"):
            await device.write(values(8))
        await device.connect()
        assert (await device.read()).values[0] == 9
    assert len(of_kind(requests, ua.WriteRequest)) == 1


@in_event_loop
async def test_a_pause_of_the_server_does_not_drop_the_session(server):
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        server.hold()
        await asyncio.sleep(2.3)  # the library's defaults give up after 2 s
        server.release()
        assert (await device.read()).values[0] == 1.5


@in_event_loop
async def test_the_session_is_short_polled_and_closed(server, requests):
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        await device.read()
    [create] = of_kind(requests, ua.CreateSessionRequest)
    assert 10_000 <= create.Parameters.RequestedSessionTimeout <= 30_000
    assert of_kind(requests, ua.CloseSessionRequest) and not of_kind(requests, ua.CreateSubscriptionRequest)


@pytest.mark.parametrize("steps", [1, 3, 5, 7])
@in_event_loop
async def test_a_cancelled_connect_leaves_no_socket_and_no_task(server, requests, steps):
    device = open_device(opcua(server.endpoint), nodes(server, "level"), PATIENT)
    connecting = asyncio.create_task(device.connect())
    while len(requests) < steps:
        await asyncio.sleep(0)
    connecting.cancel()
    with pytest.raises(asyncio.CancelledError):
        await connecting
    await device.close()
    await eventually(lambda: server.links == 0 and len(asyncio.all_tasks()) == 1)


@in_event_loop
async def test_closing_on_a_hung_server_leaves_no_task(server):
    async with connected(opcua(server.endpoint), nodes(server, "level")):
        server.hold()
    await eventually(lambda: len(asyncio.all_tasks()) == 1, timeout=3)


@in_event_loop
async def test_the_caller_s_timeout_works_when_the_reply_comes_at_the_same_moment(server):
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        for _ in range(2):
            asyncio.get_running_loop().call_soon(time.sleep, 0.1)
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.05):
                    await device.read()
        assert (await device.read()).values[0] == 1.5


@in_event_loop
async def test_an_absent_or_mute_server(server):
    with pytest.raises(DeviceError, match="connection refused"):
        await open_device(opcua(f"opc.tcp://127.0.0.1:{free_port()}"), [], PATIENT).connect()
    server.hold()
    with pytest.raises(DeviceError, match="no answer"):
        await open_device(opcua(server.endpoint, timeout=None), [], 3600).connect()


@in_event_loop
async def test_a_node_that_appears_later_is_read_at_once_and_learnt_when_written(server, monkeypatch):
    monkeypatch.setattr(opcua_device, "RECHECK_INTERVAL", 0)
    async with connected(opcua(server.endpoint), nodes(server, "late")) as device:
        server.put("late", 3, "Int16")
        assert (await device.read()).values[0] == 3
        assert list(await device.write(values(4))) == [0]
        with pytest.raises(DeviceError, match="address space has changed"):
            await device.read()
        assert await device.connect() == (TagInfo("int16", True),)


@in_event_loop
async def test_a_namespace_that_appears_later_is_found(server, monkeypatch):
    namespace = "urn:mock:later"
    monkeypatch.setattr(opcua_device, "RECHECK_INTERVAL", 0)
    async with connected(
        opcua(server.endpoint), [Tag(device="plc", node=f"nsu={namespace};s=late")]
    ) as device:
        assert (await device.read()).quality[0] == Quality.BAD
        server.put("late", 3, "Int16", namespace=namespace)
        with pytest.raises(DeviceError, match="address space has changed"):
            await device.read()
        assert await device.connect() == (TagInfo("int16", True),)


@in_event_loop
async def test_a_node_that_changes_type_is_learnt_again(server, monkeypatch):
    monkeypatch.setattr(opcua_device, "RECHECK_INTERVAL", 0)
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        server.put("level", 1.5, "Float")
        assert await device.write(values(2)) == {0: "BadTypeMismatch"}
        with pytest.raises(DeviceError, match="address space has changed"):
            await device.read()
        await device.connect()
        assert await device.write(values(2)) == {}


@in_event_loop
async def test_the_soft_plant_is_known_by_its_speed_node(server):
    async with connected(opcua(server.endpoint), []) as device:
        assert await device.softplant_speed() is None
        server.put(SOFTPLANT_SPEED_NODE, 20.0, namespace=SOFTPLANT_NAMESPACE)
        await device.connect()
        assert await device.softplant_speed() == 20


@in_event_loop
async def test_a_password_goes_in_clear_only_when_asked_and_reaches_no_log(server, monkeypatch, caplog):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    caplog.set_level(logging.DEBUG)
    login = {"user": "operator", "password_env": "PLC_PASSWORD"}
    with capture_logs() as events:
        device = open_device(opcua(server.endpoint, **login), [], PATIENT)
        with pytest.raises(DeviceError, match=r"password would be sent .*allow_clear_password") as refusal:
            await device.connect()
        assert PASSWORD.encode() not in server.sent
        async with connected(opcua(server.endpoint, **login, allow_clear_password=True), []):
            assert PASSWORD.encode() in server.sent
    shown = [caplog.text, events, refusal.value, vars(device), vars(device._credentials)]
    assert PASSWORD not in repr(shown)
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]


@pytest.mark.parametrize(
    "text",
    [
        "i=2258",
        "nsu=urn:plant;i=70000",
        'nsu=urn:plant;s="DB1".a;b=c ',
        "nsu=urn:a%3Bb;g=09087e75-8e5e-499b-954f-f2a9603db28a",
        "nsu=urn:plant;b=0xAB",
    ],
)
def test_node_ids_are_written_as_they_are_read(text):
    namespaces = ["http://opcfoundation.org/UA/", "urn:plant", "urn:a;b"]
    assert to_text(resolve(Tag(device="plc", node=text).node, namespaces), namespaces) == text


def element(server, name, index):
    return Tag(device="plc", node=server.node(name), element=index)


def value_of(server, node):
    return server.run(node.read_value())


@pytest.mark.parametrize(
    ("status", "keys", "reason"),
    [
        ({"level": None, "state": None}, {}, None),
        ({"level": 0}, {}, None),
        ({"level": 0, "redundancy": 0}, {}, None),
        ({"level": 0, "redundancy": 3}, {}, "ServiceLevel is 0"),
        ({"level": 0}, {"min_service_level": 2}, "ServiceLevel is 0"),
        ({"level": 1}, {}, "ServiceLevel is 1"),
        ({"level": 1}, {"min_service_level": 0}, None),
        ({"level": 2}, {}, None),
        ({"level": 199}, {"min_service_level": 200}, "199, below min_service_level = 200"),
        ({"state": 4}, {}, "ServerState is Shutdown"),
        ({"state": 99}, {}, "ServerState is 99"),
        ({"state": 5}, {"ignore_server_state": True}, None),
    ],
)
@in_event_loop
async def test_which_servers_are_usable(server, status, keys, reason):
    server.set_status(**status)
    with pytest.raises(DeviceError, match=reason) if reason else contextlib.nullcontext():
        async with connected(opcua(server.endpoint, **keys), nodes(server, "level")) as device:
            assert (await device.read()).values[0] == 1.5


@in_event_loop
async def test_a_service_level_of_0_counts_once_the_server_has_given_another(server):
    server.set_status(level=0)
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        assert "assumes that the server never sets it" in device.warnings[0]
        server.set_status(level=120)
        await device.read()
        assert device.warnings == ["the server's ServiceLevel is 120 (degraded)"]
        server.set_status(level=0)
        with pytest.raises(DeviceError, match="maintenance"):
            await device.read()


@pytest.mark.parametrize(
    ("most", "order"), [(4, ["asked", "answered"]), (2, ["asked"] * 2 + ["answered"] * 2)]
)
@in_event_loop
async def test_the_server_s_status_costs_no_round_trip(server, monkeypatch, most, order):
    events, send = [], UASocketProtocol.send_request

    async def noted(self, *arguments):
        events.append("asked")
        answer = await send(self, *arguments)
        events.append("answered")
        return answer

    server.put("flow", 2.5)
    async with connected(opcua(server.endpoint), nodes(server, "level", "flow")) as device:
        device._session._most["read"] = most
        monkeypatch.setattr(UASocketProtocol, "send_request", noted)
        assert (await device.read()).values.tolist() == [1.5, 2.5]
        assert events == order
        server.set_status(state=1)
        with pytest.raises(DeviceError, match="Failed"):
            await device.read()


@in_event_loop
async def test_a_redundant_server_is_used_when_the_first_is_absent(server):
    absent = f"opc.tcp://127.0.0.1:{free_port()}"
    async with connected(
        opcua(absent, redundant_endpoints=[server.endpoint]), nodes(server, "level")
    ) as device:
        assert (await device.read()).values[0] == 1.5
        assert device.warnings == [f"a redundant server could not be used: {absent}: connection refused"]
    await eventually(lambda: server.links == 0 and len(asyncio.all_tasks()) == 1)


@pytest.mark.parametrize(("redundancy", "named"), [(0, False), (3, True), (4, False)])
@in_event_loop
async def test_a_redundant_server_whose_partners_are_not_listed_is_named(server, redundancy, named):
    server.set_status(redundancy=redundancy)
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        assert any("list the others in redundant_endpoints" in each for each in device.warnings) == named


@in_event_loop
async def test_an_override_is_known_with_limit_bits_and_not_on_a_bad_number(server):
    for name, number in (("limited", 100.0), ("endless", math.inf)):
        flagged = ua.StatusCode(ua.StatusCodes.GoodLocalOverride | 0x0600)  # at its high limit
        node = server.put(name, number)
        server.run(
            server.server.write_attribute_value(node.nodeid, ua.DataValue(ua.Variant(number), flagged))
        )
    async with connected(opcua(server.endpoint), nodes(server, "limited", "endless")) as device:
        readings = await device.read()
    assert (readings.overridden, readings.faults[1]) == ({0}, "the device returned inf")


@in_event_loop
async def test_a_busy_server_costs_one_scan_and_keeps_its_session(server, monkeypatch):
    async def busy(*_):
        raise ua.uaerrors.BadServerTooBusy

    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        with monkeypatch.context() as patch:
            patch.setattr(UASocketProtocol, "send_request", busy)
            readings = await device.read()
            assert await device.write(values(9)) == readings.faults == {0: "BadServerTooBusy"}
            connection = device._servers.connection
            patch.setattr(connection, "_watchdog_intervall", 0.01)
            assert await connection._detect_connection_loss() is None
        assert readings.quality[0] == Quality.BAD
        assert (await device.read()).values[0] == 1.5


@in_event_loop
async def test_a_response_that_the_server_aborts_affects_only_the_value_that_is_too_large(
    server, monkeypatch
):
    respond = UaProcessor.send_response

    def abort_if_large(self, handle, header, response, *rest):
        if not isinstance(response, ua.ReadResponse) or len(struct_to_binary(response)) < 8192:
            return respond(self, handle, header, response, *rest)
        body = struct_to_binary(
            ua.ErrorMessage(ua.StatusCode(ua.StatusCodes.BadResponseTooLarge), "too large")
        )
        chunk = self._connection.message_to_binary(body, request_id=header.RequestId)
        return self._transport.write(chunk[:3] + b"A" + chunk[4:])

    monkeypatch.setattr(UaProcessor, "send_response", abort_if_large)
    server.put("trend", [0.0] * 2000)
    async with connected(opcua(server.endpoint), nodes(server, "level", "trend")) as device:
        for _ in range(2):
            readings = await device.read()
            assert (readings.values[0], readings.faults) == (1.5, {1: "BadResponseTooLarge"})
        assert device._session._most["read"] > 100


@in_event_loop
async def test_a_server_that_ignores_index_ranges_never_loses_the_rest_of_an_array(server):
    array, single = server.put("valves", [10.0, 11.0, 12.0]), server.put("single", [7.0])
    flags = server.put("flags", b"\1\2", "ByteString")
    tags = [element(server, *place) for place in (("valves", 0), ("valves", 2), ("single", 3), ("flags", 1))]
    async with connected(opcua(server.endpoint), tags) as device:
        readings, refused = await device.read(), await device.write(values(1, 2, 3, 4))
    np.testing.assert_equal(readings.values, [10, 12, math.nan, 2])
    assert "the array has 1 elements" in readings.faults[2]
    assert len(refused) == 4 and "only writes of the whole array" in refused[0]
    assert value_of(server, array) == [10, 11, 12]

    async with connected(opcua(server.endpoint, allow_read_modify_write=True), tags) as device:
        await device.read()
        server.run(array.write_value([10.0, 55.0, 12.0]))  # since the scan's read
        assert list(await device.write(values(1, 2, 3, 4))) == [2]
    assert [value_of(server, node) for node in (array, single, flags)] == [[1, 55, 2], [7], b"\1\4"]


@pytest.mark.parametrize("allowed", [False, True])
@in_event_loop
async def test_a_server_that_reads_elements_and_writes_only_whole_arrays(server, monkeypatch, allowed):
    service = server.server.iserver.attribute_service
    read, write = service.read, service.write

    def read_ranges(params):
        results = read(params)
        for n, item in enumerate(params.NodesToRead):
            if item.IndexRange:
                part = results[n].Value.Value[int(item.IndexRange) :][:1]
                past = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
                results[n] = ua.DataValue(ua.Variant(part)) if part else past
        return results

    async def refuse_ranges(params, **keys):
        if params.NodesToWrite[0].IndexRange:
            return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)]
        return await write(params, **keys)

    array = server.put("valves", [10.0, 11.0, 12.0])
    monkeypatch.setattr(service, "read", read_ranges)
    monkeypatch.setattr(service, "write", refuse_ranges)
    settings = opcua(server.endpoint, allow_read_modify_write=allowed)
    async with connected(settings, [element(server, "valves", 1)]) as device:
        refused = await device.write(values(5))
    assert value_of(server, array) == [10, 5 if allowed else 11, 12]
    assert refused == {} if allowed else "allow_read_modify_write" in refused[0]


@in_event_loop
async def test_an_array_that_was_bad_at_the_start_is_examined_once_it_is_good(server, monkeypatch):
    monkeypatch.setattr(opcua_device, "RECHECK_INTERVAL", 0)
    server.put("valves", [10.0, 11.0], status="BadNoCommunication")
    async with connected(opcua(server.endpoint), [element(server, "valves", 1)]) as device:
        assert (await device.read()).faults == {0: "BadNoCommunication"}
        server.put("valves", [10.0, 11.0])
        await device.read()
        assert (await device.read()).values[0] == 11
