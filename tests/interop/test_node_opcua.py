"""Our OPC UA client against node-opcua."""

import json

import numpy as np
import pytest
from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_to_binary
from cryptography.hazmat.primitives.asymmetric import rsa
from structlog.testing import capture_logs

from loopwright.adapters import DeviceError, LoginRefused, Quality, TagInfo, certificates, open_device
from loopwright.adapters.opcua import connection, redundancy
from loopwright.config import Tag
from support import peers
from support.authorities import Party
from support.devices import PATIENT, connected, eventually, in_event_loop, nodes, opcua, values
from support.opcua_mock import recorded_requests, shared_server
from support.peers import PEER_PASSWORD, PEER_USER
from support.waiting import wait_until

BULK = 1200
LOGIN = {"user": PEER_USER, "password_env": "PLC_PASSWORD"}


@pytest.fixture(scope="module")
def server():
    with peers.node_opcua(BULK, max_nodes=100, shift=2) as peer:
        yield peer


@pytest.fixture(scope="module")
def secure_server():
    with peers.node_opcua(BULK, secure=True) as peer:
        yield peer


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    certificate, key = certificates.make_certificate(days=10)
    (folder / "client.der").write_bytes(certificates.der(certificate))
    (folder / "client.key").write_bytes(certificates.key_bytes(key))
    (folder / "client.key").chmod(0o600)
    return {"certificate": folder / "client.der", "private_key": folder / "client.key"}


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PEER_PASSWORD)


def secure(server, identity, path="", **keys):
    usual = {"security": "sign-and-encrypt", "server_certificate": server.certificate}
    return opcua(server.endpoint + path, **usual | identity | LOGIN | keys)


@in_event_loop
async def test_every_type_is_written_as_itself_and_without_a_timestamp(server):
    wanted = {
        "SByte": -128,
        "Byte": 255,
        "Int16": -32768,
        "UInt16": 65535,
        "Int32": -(2**31),
        "UInt32": 2**32 - 1,
    }
    wanted |= {"Float": 0.25, "Double": 0.1, "Boolean": 0, "Duration": 125.5, "NoTimestamp": 3.5}
    async with connected(opcua(server.endpoint), nodes(server, *wanted)) as device:
        assert await device.write(values(*wanted.values())) == {}
        assert (await device.read()).values.tolist() == list(wanted.values())
    assert [info.type for info in device.info[:4]] == ["int8", "uint8", "int16", "uint16"]


@in_event_loop
async def test_status_and_access_by_node(server):
    tags = nodes(server, "Failed", "Doubtful", "ReadOnly", "Text", "v0")
    async with connected(opcua(server.endpoint), tags) as device:
        assert await device.write(values(None, None, 1, None, 0)) == {2: "BadNotWritable"}
        readings = await device.read()
        assert await device.softplant_speed() is None
    np.testing.assert_equal(readings.values, [np.nan, 43, 4.5, np.nan, 0])
    assert readings.quality.tolist() == [
        Quality.BAD,
        Quality.UNCERTAIN,
        Quality.GOOD,
        Quality.BAD,
        Quality.GOOD,
    ]
    assert device.info[2] == TagInfo("float64", writable=False)


@in_event_loop
async def test_batches_are_split_to_the_server_s_limits(server):
    async with connected(opcua(server.endpoint), nodes(server, *(f"v{n}" for n in range(1, 251)))) as device:
        assert device._session._most == {"read": 100, "write": 100}
        assert await device.write(-np.arange(250.0)) == {}
        np.testing.assert_equal((await device.read()).values, -np.arange(250.0))


@in_event_loop
async def test_a_restart_that_shifts_the_namespace_index(server):
    with peers.node_opcua(shift=0) as first:
        device = open_device(opcua(first.endpoint), nodes(first, "ReadOnly"), PATIENT)
        await device.connect()
        assert (await device.read()).values[0] == 4.5
    with pytest.raises(DeviceError):
        await device.read()
    await device.close()
    with peers.forwarding(first.port, f"tcp:127.0.0.1:{server.port}"):  # quicker than a second start
        await device.connect()
        assert (await device.read()).values[0] == 4.5
        await device.close()


@pytest.mark.parametrize(
    ("security", "policy"),
    [
        ("sign-and-encrypt", "Basic256Sha256"),
        ("sign-and-encrypt", "Aes128Sha256RsaOaep"),
        ("sign-and-encrypt", "Aes256Sha256RsaPss"),
        ("sign", "Basic256Sha256"),
    ],
)
@in_event_loop
async def test_secure_connections(secure_server, identity, security, policy):
    settings = secure(secure_server, identity, security=security, policy=policy)
    with capture_logs() as events:
        async with connected(settings, nodes(secure_server, "Double")) as device:
            assert await device.write(values(len(security + policy))) == {}
            assert (await device.read()).values[0] == len(security + policy)
    [event] = events
    assert event["log_level"] == "warning" and "client.der expires on" in event["event"]


@in_event_loop
async def test_a_secure_channel_outlives_its_first_token(secure_server, identity, monkeypatch):
    open_channel, renewals = connection.OpcUaConnection.open_secure_channel, []

    async def short_lived(self, renew=False):
        await open_channel(self, renew)
        self.secure_channel_timeout = 3_600_000 if renew else 400
        renewals.append(renew)

    monkeypatch.setattr(connection.OpcUaConnection, "open_secure_channel", short_lived)
    async with connected(secure(secure_server, identity), nodes(secure_server, "ReadOnly")) as device:
        await eventually(lambda: any(renewals))
        assert (await device.read()).values[0] == 4.5


@in_event_loop
async def test_a_trust_folder_takes_effect_without_a_restart(secure_server, identity, tmp_path):
    device = open_device(
        secure(secure_server, identity, server_certificate=None, trust_dir=tmp_path), [], PATIENT
    )
    with pytest.raises(DeviceError, match="not trusted"):
        await device.connect()
    (tmp_path / "plc.pem").write_bytes(secure_server.certificate.read_bytes())
    assert await device.connect() == ()
    await device.close()


@in_event_loop
async def test_refusals_say_why_and_keep_the_password(server, secure_server, identity, monkeypatch):
    monkeypatch.setenv("WRONG_PASSWORD", "not-the-one")
    for settings, reason in [
        (secure(secure_server, identity, server_certificate=server.certificate), "not trusted"),
        (secure(secure_server, identity, password_env="WRONG_PASSWORD"), "check the user and the password"),
        (
            opcua(secure_server.endpoint),
            'no endpoint offers security "none"; '
            'set security and policy to one of: "sign" with Basic256Sha256',
        ),
        (opcua(server.endpoint, **LOGIN), "password would be sent to an unverified server"),
    ]:
        with pytest.raises(DeviceError, match=reason) as refusal:
            await open_device(settings, [], PATIENT).connect()
        assert PEER_PASSWORD not in str(refusal.value) and "not-the-one" not in str(refusal.value)
        assert isinstance(refusal.value, LoginRefused) == ("check the user" in reason)


@in_event_loop
async def test_an_open_channel_may_carry_a_password_encrypted_for_a_pinned_server(server):
    settings = opcua(server.endpoint, server_certificate=server.certificate, **LOGIN)
    async with connected(settings, nodes(server, "ReadOnly")) as device:
        assert (await device.read()).values[0] == 4.5


def test_from_no_certificates_to_a_secure_browse(cli, tmp_path):
    with peers.node_opcua(secure=True, trusting=False) as peer:
        site = tmp_path / "site.toml"
        site.write_text(f"""
            [devices.dcs]
            protocol = "opcua"
            endpoint = "{peer.endpoint}"
            timeout = "20s"
            security = "sign-and-encrypt"
            certificate = "pki/client.der"
            private_key = "pki/client.key"
            server_certificate = "pki/dcs.der"
            user = "{PEER_USER}"
            password_env = "PLC_PASSWORD"
        """)
        assert cli("cert", "make", tmp_path / "pki").code == 0
        theirs = cli("cert", "show", peer.certificate, "--json").json["sha256"]
        assert cli("cert", "show", site, "--json").json["sha256"] == theirs
        assert cli("cert", "trust", site, "--fingerprint", theirs).code == 0
        untrusted = cli("browse", site)
        assert untrusted.code == 1 and "certificate file) to the server's trust list" in untrusted.err
        [ours] = (peer.pki / "rejected").iterdir()
        ours.rename(peer.pki / "trusted" / "certs" / ours.name)
        wait_until(lambda: peer.node("Int16") in cli("browse", site).out)


def test_browsing_follows_continuation_points_and_keeps_to_its_limit(cli, server):
    whole = cli("browse", server.endpoint, "--limit", 5000, "--json").json
    assert whole["complete"]
    assert sum(entry["path"][0] == "Bulk" for entry in whole["nodes"]) == BULK + 1
    assert {
        "path": ["Plant", "Failed"],
        "node": server.node("Failed"),
        "type": "float64",
        "writable": True,
    } | {
        "value": None,
        "status": "BadSensorFailure",
    } in whole["nodes"]
    part = cli("browse", server.endpoint, "--limit", 100, "--json").json
    assert (len(part["nodes"]), part["complete"]) == (100, False)


@in_event_loop
async def test_two_spellings_of_one_node_are_both_bad_and_neither_is_written(server):
    (tag,) = nodes(server, "Double")
    twins = [tag, *(tag.model_copy(update={"node": f"ns={index};s=Double"}) for index in range(1, 5))]
    async with connected(opcua(server.endpoint), twins) as device:
        faults = (await device.read()).faults
        assert list(faults.values()).count("another tag names the same node") == 2
        assert len(await device.write(np.ones(5))) == 5


async def outside(server, name, value=None):
    """Reads a node, or writes an Int32 to it, with a client that shares none of our code."""
    async with Client(server.endpoint, timeout=PATIENT) as client:
        node = client.get_node(ua.NodeId(name, await client.get_namespace_index(peers.PEER_NAMESPACE)))
        return await (node.read_value() if value is None else node.write_value(value, ua.VariantType.Int32))


def part(server, name, element=None, member=None):
    return Tag(device="plc", node=server.node(name), element=element, member=member)


@pytest.mark.parametrize(
    ("control", "bad", "good", "reason"),
    [
        ("SetServerState", 5, 0, "ServerState is Test"),
        ("SetServerState", 1, 0, "ServerState is Failed"),
        ("SetServerState", 3, 0, "ServerState is Suspended"),
        ("SetServiceLevel", 1, 255, r"ServiceLevel is 1 \(no data\)"),
        ("SetServiceLevel", 0, 255, r"ServiceLevel is 0 \(maintenance\)"),
    ],
)
@in_event_loop
async def test_a_server_that_is_not_in_service_gives_no_values(server, control, bad, good, reason):
    async with connected(opcua(server.endpoint), nodes(server, "ReadOnly")) as device:
        await outside(server, control, bad)
        try:
            with pytest.raises(DeviceError, match=f"{reason}.*not live"):
                await device.read()
            with pytest.raises(DeviceError, match="not connected"):
                await device.write(values(1))
            with pytest.raises(DeviceError, match=reason):
                await device.connect()
        finally:
            await outside(server, control, good)
        await device.connect()
        assert (await device.read()).values[0] == 4.5


@in_event_loop
async def test_a_redundant_pair_is_used_by_service_level(server, monkeypatch):
    monkeypatch.setattr(redundancy, "PROBE_INTERVAL", 0.01)
    other = shared_server()
    other.put("ReadOnly", 8.5, namespace=peers.PEER_NAMESPACE)
    settings = opcua(server.endpoint, redundant_endpoints=[other.endpoint])
    try:
        async with connected(settings, nodes(server, "ReadOnly")) as device:
            assert (await device.read()).values[0] == 4.5  # of equals, the first
            await eventually(lambda: other.links == 0)

            other.set_status(level=150)
            await outside(server, "SetServiceLevel", 100)
            sent = len(other.sent)
            await device.read()
            await eventually(lambda: other.sent[sent:].count(b"HELF") > 2)
            assert (await device.read()).values[0] == 4.5  # not for another that is degraded too

            other.set_status(level=200)
            with pytest.raises(DeviceError, match=f"ServiceLevel is 100; changing over to {other.endpoint}"):
                for _ in range(100_000):
                    await device.read()
            await device.connect()
            assert (await device.read()).values[0] == 8.5

            other.set_status(level=1)
            with pytest.raises(DeviceError, match=f"{other.endpoint}: its ServiceLevel is 1"):
                await device.read()
            await device.connect()
            assert (await device.read()).values[0] == 4.5
            assert "redundant server could not be used" in device.warnings[0]

            await outside(server, "SetServiceLevel", 0)
            with pytest.raises(DeviceError, match=r"ServiceLevel is 0 .*; .*ServiceLevel is 1 "):
                await device.connect()
    finally:
        other.set_status()
        await outside(server, "SetServiceLevel", 255)


@in_event_loop
async def test_a_forced_value_is_good_and_marked(server):
    async with connected(opcua(server.endpoint), nodes(server, "ReadOnly", "Forced")) as device:
        readings = await device.read()
    assert (readings.values[1], readings.quality[1], readings.overridden) == (44, Quality.GOOD, {1})


@pytest.mark.parametrize("path", ["small", "lopsided"])
@in_event_loop
async def test_requests_keep_to_the_limits_of_the_acknowledge(secure_server, identity, path):
    peer, wanted = secure_server, np.arange(801.0) + len(path)
    tags = [*nodes(peer, *(f"v{n}" for n in range(800))), part(peer, "LongArray", 4321)]
    settings = secure(peer, identity, f"/{path}")
    async with connected(settings, tags) as device:
        with recorded_requests() as sent:
            assert await device.write(wanted) == {}
            np.testing.assert_equal((await device.read()).values, wanted)
        assert any("limits messages to 8192 bytes" in each for each in device.warnings) == (path == "small")
    sizes = [len(struct_to_binary(request)) for request in sent]
    if path == "small":
        assert max(sizes) <= 8192 and len(sizes) <= 7  # 25 and 29 bytes an item fill 3 reads and 3 writes
    else:
        assert len(sizes) == 2  # each in chunks of the server's receive buffer


@in_event_loop
async def test_an_element_is_read_and_written_alone(server):
    tags = [
        part(server, "Array", 1),
        part(server, "Array", 3),
        part(server, "Array", 4),
        part(server, "Float", 0),
    ]
    async with connected(opcua(server.endpoint), tags) as device:
        with recorded_requests() as sent:
            assert await device.write(values(-1, -3, None, None)) == {}
        assert sorted(await device.write(values(None, None, 9, 9))) == [2, 3]
        readings = await device.read()
    np.testing.assert_equal(readings.values, [-1, -3, np.nan, np.nan])
    assert readings.faults[2] == "BadIndexRangeNoData"
    assert [item.IndexRange for request in sent for item in request.Parameters.NodesToWrite] == ["1", "3"]
    assert await outside(server, "Array") == [10, -1, 12, -3]


@in_event_loop
async def test_members_are_read_and_rewritten_only_when_allowed(server):
    members = ["Output", "Auto", "Zones[1].High", "Options.Gain", "Delay", "Counts[2]", "State"]
    tags = [part(server, "Loop", member=member) for member in members]
    tags += [part(server, "Loops", 1, "Output"), part(server, "Span", member="High")]
    before = [json.loads(await outside(server, f"{name}.json")) for name in ("Loop", "Loops")]
    async with connected(opcua(server.endpoint), tags) as device:
        assert (await device.read()).values.tolist() == [63, 1, 4, 2.5, 250, 7, 3, 63, 90]
        refused = await device.write(np.ones(9))
    assert len(refused) == 9 and "allow_read_modify_write" in refused[0]
    assert not device.info[0].writable and device.info[0].write_hint == refused[0]
    assert [info.type for info in device.info[:3]] == ["float64", "bool", "float32"]

    wanted = [12.5, 0, 8.25, -1, 500, -7, 3, 44, 80]
    async with connected(opcua(server.endpoint, allow_read_modify_write=True), tags) as device:
        assert await device.write(values(*wanted)) == {}
        assert (await device.read()).values.tolist() == wanted
    loop, loops = before
    loop |= {"output": 12.5, "auto": False, "delay": 500, "counts": [5, 6, -7], "options": {"gain": -1}}
    loop["zones"][1]["high"], loops[1]["output"] = 8.25, 44
    assert [json.loads(await outside(server, f"{name}.json")) for name in ("Loop", "Loops")] == [loop, loops]
    assert await outside(server, "Span") == ua.Range(10, 80)


@in_event_loop
async def test_a_member_with_a_variable_of_its_own_is_written_alone(server):
    async with connected(opcua(server.endpoint), [part(server, "Exposed", member="High")]) as device:
        with recorded_requests() as sent:
            assert await device.write(values(85)) == {}
    [write] = sent
    assert write.Parameters.NodesToWrite[0].Value.Value == ua.Variant(85, ua.VariantType.Float)
    assert json.loads(await outside(server, "Exposed.json")) == {"low": 5, "high": 85}


@in_event_loop
async def test_a_wrong_member_affects_only_its_tag_and_says_why(server):
    reasons = {
        ("Loop", None, "output"): 'there is no member "output"; the value has Name, State, Zones',
        ("Loop", None, "Name"): "is not a number",
        ("Loop", None, "Zones"): "is an array, not one number",
        ("Loop", None, "Zones[2].Low"): "is absent",
        ("Loop", None, "Options.Bias"): "is absent",
        ("Loop", None, "Output[0]"): "Output is not a one-dimensional array",
        ("Loop", None, None): "the node is a structure; set member",
        ("Loops", None, "Output"): "set the element key as well",
        ("Double", None, "High"): "the node is not a structure",
        ("Absent", None, "High"): "BadNodeIdUnknown",
    }
    tags = [*(part(server, *place) for place in reasons), part(server, "Loop", member="Zones[0].Low")]
    async with connected(opcua(server.endpoint, allow_read_modify_write=True), tags) as device:
        readings = await device.read()
        assert sorted(await device.write(np.ones(len(tags)))) == list(range(len(reasons)))
    assert readings.values[-1] == 1
    for position, reason in enumerate(reasons.values()):
        assert reason in readings.faults[position] and readings.quality[position] == Quality.BAD


@in_event_loop
async def test_an_unset_node_is_bad_until_it_is_written(server):
    tags = nodes(server, "UnsetDuration", "UnsetNumber", "UnsetInteger", "UnsetPercent")
    async with connected(opcua(server.endpoint), tags) as device:
        assert [info.type for info in device.info] == ["float64", "float64", "int32", "float32"]
        assert (await device.read()).quality.tolist() == [Quality.BAD] * 4
        assert await device.write(values(0.1, 0.2, -3, 0.5)) == {}
        assert (await device.read()).values.tolist() == [0.1, 0.2, -3, 0.5]


@in_event_loop
async def test_the_strongest_token_policy_is_used_though_deprecated_ones_come_first(server):
    with recorded_requests() as sent:
        async with connected(opcua(server.endpoint, server_certificate=server.certificate, **LOGIN), []):
            pass
    [endpoint, *_] = await Client(server.endpoint, timeout=PATIENT).connect_and_get_server_endpoints()
    [activate] = (each for each in sent if isinstance(each, ua.ActivateSessionRequest))
    assert endpoint.UserIdentityTokens[0].PolicyId.startswith("username_basic256")
    assert activate.Parameters.UserIdentityToken.PolicyId.startswith("username_aes")


@pytest.mark.parametrize("security", ["sign-and-encrypt", "none"])
@in_event_loop
async def test_login_by_certificate(server, secure_server, identity, tmp_path, security):
    peer = server if security == "none" else secure_server
    stranger, known = (
        certificates.make_certificate(400, f"urn:tests:{name}") for name in ("stranger", "known")
    )
    (peer.pki / "users" / "trusted" / "certs" / "known.pem").write_bytes(
        certificates.certificate_bytes(known[0], tmp_path / "known.pem")
    )
    files = {"user_certificate": tmp_path / "user.der", "user_private_key": tmp_path / "user.key"}
    settings = opcua(
        peer.endpoint, security=security, server_certificate=peer.certificate, **identity, **files
    )

    async def log_in(certificate, key):
        files["user_certificate"].write_bytes(certificates.der(certificate))
        files["user_private_key"].write_bytes(certificates.key_bytes(key))
        async with connected(settings, nodes(peer, "ReadOnly")) as device:
            return (await device.read()).values[0]

    with pytest.raises(LoginRefused, match="add user_certificate to the server's trusted"):
        await log_in(*stranger)
    assert await log_in(*known) == 4.5


@in_event_loop
async def test_basic256_is_used_only_by_name(secure_server, identity):
    with pytest.raises(DeviceError, match='deprecated, and is used only with policy = "Basic256"'):
        await open_device(secure(secure_server, identity, "/old"), [], PATIENT).connect()
    settings = secure(secure_server, identity, "/old", policy="Basic256")
    async with connected(settings, nodes(secure_server, "ReadOnly")) as device:
        assert (await device.read()).values[0] == 4.5
        assert "Basic256 is deprecated" in device.warnings[-1]


@in_event_loop
async def test_a_server_under_a_revoked_authority_is_refused(identity, tmp_path):
    def party(name, issuer=None, authority=True):
        key = rsa.generate_private_key(65537, 2048)
        return Party(name, issuer, authority=authority, application=not authority, key=key)

    root = party("root")
    works = party("works", root)
    plc = party("peer:server", works, authority=False)
    root.save(tmp_path / "root.der")
    chain = b"".join(
        certificates.certificate_bytes(each.certificate, tmp_path / "chain.pem") for each in (plc, works)
    )
    with peers.node_opcua(secure=True, identity=(chain, certificates.key_bytes(plc.key))) as peer:
        settings = opcua(peer.endpoint, security="sign-and-encrypt", trust_dir=tmp_path, **identity, **LOGIN)
        works.save(tmp_path / "works.der")
        async with connected(settings, nodes(peer, "ReadOnly")) as device:
            assert (await device.read()).values[0] == 4.5
            root.revoke(works, tmp_path / "root.crl")
            with pytest.raises(DeviceError, match="issued under CN=works, which has been revoked"):
                await device.connect()
            (tmp_path / "works.der").unlink()
            plc.save(tmp_path / "plc.der")  # listed itself, so only the chain that it sends tells
            with pytest.raises(DeviceError, match="issued under CN=works, which has been revoked"):
                await device.connect()


@in_event_loop
async def test_a_scan_that_fits_one_small_message_is_not_split(secure_server, identity):
    peer, wanted = secure_server, np.arange(260.0)
    tags = nodes(peer, *(f"v{n}" for n in range(260)))
    async with connected(secure(peer, identity, "/small"), tags) as device:
        with recorded_requests() as sent:
            assert await device.write(wanted) == {}
            np.testing.assert_equal((await device.read()).values, wanted)
    assert [type(request) for request in sent] == [ua.WriteRequest, ua.ReadRequest]
