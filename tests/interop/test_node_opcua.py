"""Our OPC UA client against node-opcua."""

import numpy as np
import pytest
from structlog.testing import capture_logs

from loopwright.adapters import DeviceError, LoginRefused, Quality, TagInfo, open_device
from loopwright.adapters.opcua import certificates, connection
from support import peers
from support.devices import PATIENT, connected, eventually, in_event_loop, nodes, opcua, values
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
    with peers.node_opcua(secure=True) as peer:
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


def secure(server, identity, **keys):
    usual = {"security": "sign-and-encrypt", "server_certificate": server.certificate}
    return opcua(server.endpoint, **usual | identity | LOGIN | keys)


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
    open_channel, renewals = connection.Connection.open_secure_channel, []

    async def short_lived(self, renew=False):
        await open_channel(self, renew)
        self.secure_channel_timeout = 3_600_000 if renew else 400
        renewals.append(renew)

    monkeypatch.setattr(connection.Connection, "open_secure_channel", short_lived)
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
        (opcua(secure_server.endpoint), 'does not offer security "none", only "sign" with Basic256Sha256'),
        (opcua(server.endpoint, **LOGIN), "password would go to an unchecked server"),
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
        assert untrusted.code == 1 and "have the server trust our certificate" in untrusted.err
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
