"""The soft plant's OPC UA server, asked by asyncua's client."""

import asyncio
import socket
import time
from types import SimpleNamespace

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from loopwright.config import InputError, OpcUaSettings
from loopwright.simulator import Rig
from loopwright.simulator.softplant.opcua.security import Users
from support.waiting import wait_until

NODES = {
    "level": "nsu=urn:loopwright:softplant;s=level",
    "valve": 'ns=3;s="DB1"."valve;1"',
    "draw": "nsu=urn:works;i=1001",
    "heartbeat": "ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a",
    "echo": "ns=2;b=AQI=",
}


@pytest.fixture(scope="module")
def running(saved, tank):
    """Two servers would take twice as long to start, so this one is strict, and both open and secure."""
    site = tank(watchdog=True)
    server = {"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1:4840/plc"}
    keys = {"certificate": "real.der", "private_key": "real.pem", "trust_dir": "trusted"}
    login = {"user": "ops", "password_env": "NOT_SET_ANYWHERE"}
    site["devices"] = {
        "plc": {**server, "security": "none"},
        "vault": {**server, "security": "sign-and-encrypt", **keys, **login},
    }
    site["tags"] = {
        name: {"device": "plc", "node": NODES.get(name, f"ns=2;s={name}")} for name in site["tags"]
    }
    site["tags"]["setting"] = {
        "device": "vault",
        "node": "ns=2;s=setting",
        "raw": [0, 27648],
        "range": [1, 3],
    }
    with Rig(saved(site), speed=50, service=False, strict=True) as rig:
        yield rig


@pytest.fixture
def rig(running):
    yield running
    running.do("repair")


def ask(rig, question, *, secure=False, user=None, password="", timeout=10):
    async def session():
        client, vault = Client(rig.site.devices["plc"].endpoint, timeout=20), rig.site.devices["vault"]
        if secure:
            client.application_uri = "urn:loopwright:rig"
            files = vault.certificate, vault.private_key, None, vault.server_certificate
            await client.set_security(SecurityPolicyBasic256Sha256, *files)
        if user:
            client.set_user(user)
            client.set_password(password)
        await client.connect()
        try:
            return await asyncio.wait_for(question(client), timeout)
        finally:
            client.disconnect_socket()

    return asyncio.run(session())


def reading(node):
    return lambda client: client.get_node(node).read_data_value(raise_on_bad_status=False)


def writing(node, value, kind, **stamps):
    data = ua.DataValue(ua.Variant(value, kind), StatusCode=None, **stamps)
    return lambda client: client.get_node(node).write_attribute(ua.AttributeIds.Value, data)


def test_every_form_of_node_id_is_served_with_a_plcs_types(rig):
    async def read_all(client):
        works = await client.get_namespace_index("urn:works")
        assert await client.get_namespace_index("urn:loopwright:softplant") == 2
        nodes = [
            "ns=2;s=level",
            ua.NodeId('"DB1"."valve;1"', 3),
            f"ns={works};i=1001",
            NODES["heartbeat"],
            ua.ByteStringNodeId(b"\1\2", 2),
            "ns=2;s=permit",
            "ns=2;s=setting",
            "ns=2;s=loopwright.speed",
        ]
        values = [(await reading(node)(client)).Value for node in nodes]
        return [(each.Value, each.VariantType.name) for each in values]

    floats, counters = [(40, "Float"), (63, "Float"), (5, "Float")], [(0, "Int16")] * 2
    assert ask(rig, read_all) == [*floats, *counters, (True, "Boolean"), (13824, "Int16"), (50, "Double")]


def test_strict_mode_refuses_what_plcs_refuse(rig):
    async def try_all(client):
        setting, int16, errors = "ns=2;s=setting", ua.VariantType.Int16, ua.uaerrors
        with pytest.raises(errors.BadTypeMismatch):
            await writing(setting, 1.0, ua.VariantType.Double)(client)
        with pytest.raises(errors.BadWriteNotSupported):
            await client.get_node(setting).write_value(1, int16)  # asyncua adds a timestamp
        with pytest.raises(errors.BadNotWritable):
            await writing("ns=2;s=level", 1.0, ua.VariantType.Float)(client)
        with pytest.raises(errors.BadTooManyOperations):
            await client.read_attributes([client.get_node(setting)] * 101)
        assert await client.get_node("i=11705").read_value() == 100  # MaxNodesPerRead
        await writing(setting, 13824, int16)(client)

    ask(rig, try_all)
    assert [write[1:] for write in rig.writes()] == [("setting", 2.0)]


def test_only_the_sites_own_login_is_let_in(rig):
    password = rig.site.devices["vault"].password_file.read_text()
    assert ask(rig, reading("ns=2;s=level"), secure=True, user="ops", password=password).Value.Value == 40
    for secure, user, given in ((True, "ops", "wrong"), (True, "admin", "x"), (False, "ops", password)):
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            ask(rig, reading("ns=2;s=level"), secure=secure, user=user, password=given)
    assert (rig.site.state_dir / "softplant" / "key.pem").stat().st_mode & 0o077 == 0


def test_a_secure_server_allows_no_session_on_its_discovery_channel():
    files = dict.fromkeys(("certificate", "private_key", "trust_dir"), "unread")
    raw = {"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1", "security": "sign", **files}
    users = Users({"dcs": OpcUaSettings.parse(raw)})
    assert users.get_user(None, certificate=None) is None
    assert users.get_user(None, certificate=b"the channel's")


def test_a_user_with_no_password_is_bad_input():
    raw = {"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1", "security": "none", "user": "ops"}
    with pytest.raises(InputError, match=r"\$NOT_SET_ANYWHERE holds no password"):
        Users({"dcs": OpcUaSettings.parse({**raw, "password_env": "NOT_SET_ANYWHERE"})})


def test_subscribers_are_notified_of_changes(rig):
    async def watch(client):
        heard = asyncio.Queue()
        handler = SimpleNamespace(datachange_notification=lambda node, value, data: heard.put_nowait(value))
        subscription = await client.create_subscription(20, handler)
        await subscription.subscribe_data_change(client.get_node("ns=2;s=permit"))
        first = await heard.get()
        rig.do("forbid", device="plc")
        return first, await heard.get()

    assert ask(rig, watch) == (True, False)
    rig.do("permit", device="plc")


def test_a_bad_sensor_and_slow_and_lost_replies(rig):
    rig.do("bad", tag="level")
    rig.do("slow", device="plc", delay="400ms")

    async def timed(client):
        start = time.monotonic()
        return (await reading("ns=2;s=level")(client)).StatusCode.name, time.monotonic() - start >= 0.4

    assert ask(rig, timed) == ("BadSensorFailure", True)
    rig.do("repair")
    rig.do("lose", device="vault")
    with pytest.raises(TimeoutError):
        ask(rig, reading("ns=2;s=setting"), timeout=0.3)
    assert ask(rig, reading("ns=2;s=level")).StatusCode.is_good()


def test_a_restart_drops_the_port_and_brings_it_back(rig):
    def listens():
        with socket.socket() as peer:
            return (
                peer.connect_ex(("127.0.0.1", int(rig.site.devices["plc"].endpoint.rpartition(":")[2]))) == 0
            )

    rig.do("restart", device="plc", lasting="99h")
    wait_until(lambda: not listens())
    rig.do("repair")
    wait_until(listens)
    assert ask(rig, reading("ns=2;s=level")).Value.Value == 40
    assert rig.logs()["soft plant"] == ""
