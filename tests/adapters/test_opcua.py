import asyncio
import logging
import math
import time

import numpy as np
import pytest
from asyncua import ua
from asyncua.client.ua_client import UASocketProtocol
from structlog.testing import capture_logs

from loopwright.adapters import DeviceError, Quality, TagInfo, open_device
from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, SOFTPLANT_SPEED_NODE
from loopwright.adapters.opcua import device as opcua_device
from loopwright.adapters.opcua.nodes import resolve, spell
from loopwright.config import Tag
from support.devices import PATIENT, connected, eventually, in_event_loop, nodes, opcua, timing_out, values
from support.opcua_mock import shared_server
from support.peers import free_port

PASSWORD = "swordfish-4711"


@pytest.fixture
def server():
    mock = shared_server()
    mock.put("level", 1.5)
    yield mock
    mock.release()


@pytest.fixture
def requests(monkeypatch):
    """Every request that the client sends."""
    sent, send = [], UASocketProtocol._send_request

    def record(self, request, *rest, **keys):
        sent.append(request)
        return send(self, request, *rest, **keys)

    monkeypatch.setattr(UASocketProtocol, "_send_request", record)
    return sent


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
        3: "BadSensorFailure",
        4: "reads as inf",
        5: "is not a number",
        6: "is an array, not one number",
        7: "BadNodeIdUnknown",
        8: "the server has no such namespace",
    }
    assert [info.type for info in device.info[4:]] == ["float64"] + ["unknown"] * 4


@in_event_loop
async def test_writes_are_bare_typed_in_order_and_judged_one_by_one(server, requests):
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
    assert sizes == [3, 2]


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
        with pytest.raises(DeviceError, match="nodes have changed"):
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
        with pytest.raises(DeviceError, match="nodes have changed"):
            await device.read()
        assert await device.connect() == (TagInfo("int16", True),)


@in_event_loop
async def test_a_node_that_changes_type_is_learnt_again(server, monkeypatch):
    monkeypatch.setattr(opcua_device, "RECHECK_INTERVAL", 0)
    async with connected(opcua(server.endpoint), nodes(server, "level")) as device:
        server.put("level", 1.5, "Float")
        assert await device.write(values(2)) == {0: "BadTypeMismatch"}
        with pytest.raises(DeviceError, match="nodes have changed"):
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
        with pytest.raises(DeviceError, match=r"password would go .*allow_clear_password") as refusal:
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
def test_node_ids_are_spelled_as_they_are_read(text):
    namespaces = ["http://opcfoundation.org/UA/", "urn:plant", "urn:a;b"]
    assert spell(resolve(Tag(device="plc", node=text).node, namespaces), namespaces) == text
