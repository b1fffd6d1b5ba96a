"""The server's process: its settings, its failures, and what reloads do to it."""

import asyncio
import socket
import subprocess
import sys
import time
from dataclasses import replace
from ipaddress import ip_address

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509

from loopwright.adapters import certificates
from loopwright.config import ConfigError, InputError
from loopwright.config.site.opcua_server import OpcuaServer
from loopwright.runtime.opcua_server import publishing, server_link
from loopwright.runtime.opcua_server.logins import Logins, certificate_warnings, identity
from loopwright.runtime.opcua_server.messages import StateUpdate, UnitState, packed
from loopwright.runtime.opcua_server.variables import LOOP_VARIABLES, LatestState, PublishedVariable
from support.fake_unit import FakeUnit, simulated
from support.scada import PASSWORD, Scada, listening, published, until, with_server

ALARM = ("opcua_server", "unit")


def test_by_default_it_is_on_loopback_and_read_only_and_elsewhere_encrypted():
    plain, outward = OpcuaServer.parse({}), OpcuaServer.parse({"listen": "0.0.0.0:4850"})
    assert plain.listen.startswith("127.0.0.1:") and not (plain.writable or plain.encrypted)
    assert outward.encrypted and outward.admits_anonymous
    assert not OpcuaServer.parse({"users": {"a": {"password_env": "A"}}}).admits_anonymous
    assert not OpcuaServer.parse(
        {"listen": "[::]:1", "security": "None", "allow_unencrypted": True}
    ).encrypted


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"listen": "0.0.0.0:4850", "security": "NONE"}, "over the network unencrypted"),
        ({"listen": "4850"}, "an address and a port"),
        ({"listen": 4850, "security": 1}, "must be one of"),
        ({"anonymous": False}, "would refuse every client"),
        ({"trust_dir": "clients"}, "has no effect"),
        (
            {"security": "sign-and-encrypt", "certificate": "a.der"},
            "private_key: is missing; certificate needs it",
        ),
        ({"users": {"a": {"password": "hunter2"}}}, "password_env: is missing"),
        ({"interval": "1ms"}, "50ms"),
    ],
)
def test_a_mistake_in_the_table_is_explained(keys, advice):
    with pytest.raises(ConfigError, match=advice) as refusal:
        OpcuaServer.parse(keys)
    assert "hunter2" not in str(refusal.value)


def test_logins_need_their_secrets_and_an_encrypted_channel(tmp_path, monkeypatch):
    settings = OpcuaServer.parse(
        {"security": "sign-and-encrypt", "users": {"a": {"password_env": "SCADA_A"}}}
    )
    with pytest.raises(InputError, match="SCADA_A holds no password"):
        Logins(settings, print)
    monkeypatch.setenv("SCADA_A", PASSWORD)
    logins, ours = Logins(settings, print), identity(settings, tmp_path)[0]
    assert logins.get_user(None, "a", PASSWORD, certificates.der(ours)).name == "a"
    assert logins.get_user(None, "a", PASSWORD, None) is None
    for name in (None, "b"):
        assert logins.get_user(None, name, None, certificates.der(ours)) is None
    assert identity(settings, tmp_path)[0] == ours
    assert (tmp_path / "opcua-server.key").stat().st_mode & 0o077 == 0


@simulated
async def test_values_turn_bad_when_the_service_falls_silent(unit):
    view, pv, output = (
        LatestState(0.5),
        *(PublishedVariable(LOOP_VARIABLES[name], "unit", "a") for name in ("PV", "Output")),
    )
    async with unit.running(shadow=True) as runtime:
        frame = StateUpdate({"unit": UnitState.of(runtime)})
    view.take(replace(frame, sent=time.monotonic()))
    assert [view.value(each).StatusCode.name for each in (pv, output)] == ["Good", "UncertainSubstituteValue"]
    view.take(replace(frame, sent=time.monotonic() - 3.6))
    assert (view.value(pv).Value.Value, view.value(pv).StatusCode.name) == (None, "BadNoCommunication")


@simulated
async def test_units_share_a_server_only_if_they_agree_and_fit(tmp_path, monkeypatch):
    runtimes = []
    for n, keys in enumerate([{}, {}, {"interval": "2s"}, {}, None]):
        (folder := tmp_path / str(n)).mkdir()
        unit = FakeUnit(folder)
        unit.site |= {"name": f"u{n}"} | ({} if keys is None else {"opcua_server": keys})
        runtimes.append(await unit.open())
    monkeypatch.setattr(publishing, "MAX_LOOPS", 5)
    (plan,) = publishing.make_plans(runtimes).values()
    alarms = ["".join(alarm.message for alarm in runtime.alarms.standing) for runtime in runtimes]
    for runtime in runtimes:
        runtime.close()
    assert list(plan.units) == ["u0", "u1"] and alarms[0] == alarms[1] == alarms[4] == ""
    assert '"u0" has the same listen' in alarms[2] and "at most 5 loops" in alarms[3]


def test_an_encrypted_server_admits_trusted_clients_and_follows_a_reload(unit, tmp_path):
    with_server(unit, security="sign-and-encrypt", trust_dir="clients")
    (tmp_path / "clients").mkdir()
    certificate, key = certificates.make_certificate(1, "urn:tests:scada")
    (tmp_path / "scada.der").write_bytes(certificates.der(certificate))
    (tmp_path / "scada.pem").write_bytes(certificates.key_bytes(key))

    async def secure():
        client, pinned = Scada(unit, "scada"), tmp_path / "state" / "opcua-server.der"
        client.application_uri = "urn:tests:scada"
        files = tmp_path / "scada.der", tmp_path / "scada.pem"
        await client.set_security(SecurityPolicyBasic256Sha256, *files, server_certificate=pinned)
        return client

    async def scenario():
        async with published(unit) as runtime:
            await until(lambda: listening(unit))
            endpoints = await Scada(unit).connect_and_get_server_endpoints()
            assert {each.SecurityMode for each in endpoints} == {ua.MessageSecurityMode.SignAndEncrypt}
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await (await secure()).connect()
            (tmp_path / "clients" / "scada.der").write_bytes(certificates.der(certificate))
            async with await secure() as scada:
                await scada.sees("unit/b/PV", 49)
                assert await scada.get_node("i=3709").read_value() == 0  # RedundancySupport: None
                shown = certificates.parse_certificate(endpoints[0].ServerCertificate)
                assert "127.0.0.1" in certificates.hosts(shown)
                assert await scada.put({"unit/b/Setpoint": 52.0}) == ["Good"]

            unit.site["opcua_server"] = with_server(unit, users={}).site["opcua_server"]
            unit.tuning["loops"].reverse()
            unit.save()
            await runtime.reload("tester")
            await until(lambda: listening(unit))
            async with Scada(unit) as scada:
                await scada.sees("unit/b/Setpoint", 52)
                assert await scada.put({"unit/b/Setpoint": 53.0}) == ["BadNotWritable"]
        assert not await listening(unit)

    asyncio.run(scenario())


def test_a_taken_port_is_an_alarm_and_the_loops_run_on(unit):
    async def scenario():
        async with published(unit):
            assert "cannot listen on 127.0.0.1" in await until(lambda: unit.alarms.get(ALARM))
            await until(lambda: unit.modes == ["auto", "auto"])

    with socket.create_server(("127.0.0.1", 0)) as taken:
        with_server(unit, listen=f"127.0.0.1:{taken.getsockname()[1]}")
        asyncio.run(scenario())


@pytest.fixture
def stand_in(monkeypatch):
    """Puts a few lines of Python in the server's place."""
    monkeypatch.setattr(publishing, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr("loopwright.runtime.subprocesses._PYTHON", (sys.executable, "-Sc"))
    return lambda source: monkeypatch.setattr(server_link, "_CHILD", source)


SHOWING = """
import json, os, time
for ticket, (loop, wait) in enumerate([("a", -1.0), ("b", 600.0)]):
    commands = [["unit", loop, {"setpoint": 60.0}]]
    print(json.dumps({"write": ticket, "who": "x", "until": time.monotonic() + wait, "commands": commands}))
while os.read(0, 2**20):
    print(json.dumps({"shown": True}), flush=True)
"""


def test_a_server_that_crashes_or_hangs_is_replaced(unit, stand_in, monkeypatch):
    async def scenario():
        async with published(with_server(unit)):
            await until(lambda: unit.alarms.get(ALARM, "").endswith("is down: MemoryError: no room"))
            stand_in("import time; time.sleep(600)")
            monkeypatch.setattr(server_link, "SLOW_START", 0.05)
            monkeypatch.setattr(server_link, "HUNG", 0.3)
            await until(lambda: "is responding slowly" in unit.alarms[ALARM])
            stand_in(SHOWING)
            monkeypatch.setattr(server_link, "HUNG", 60)
            await until(lambda: ALARM not in unit.alarms and unit.modes == ["auto", "auto"])

    stand_in("raise MemoryError('no room')")
    asyncio.run(scenario())


def test_a_command_that_waited_too_long_is_dropped(unit, stand_in):
    async def scenario():
        async with published(with_server(unit)):
            await until(lambda: unit.loop("b")["setpoint"] == 60)
            assert unit.loop("a")["setpoint"] == 50

    stand_in(SHOWING)
    asyncio.run(scenario())


def test_the_server_ends_with_its_pipe_as_when_the_service_is_killed(unit):
    async def plan():
        async with with_server(unit).running() as runtime:
            return publishing.make_plans([runtime]).popitem()[1]

    ended = subprocess.run(
        [sys.executable, "-P", "-m", server_link._CHILD], input=packed(asyncio.run(plan())), timeout=120
    )
    assert ended.returncode == 0


@pytest.mark.parametrize(
    ("listen", "name"),
    [
        ("127.0.0.7:4850", x509.IPAddress(ip_address("127.0.0.7"))),
        ("[::1]:4850", x509.IPAddress(ip_address("::1"))),
        ("localhost:4850", x509.DNSName("localhost")),
        ("0.0.0.0:4850", x509.IPAddress(ip_address("127.0.0.1"))),
    ],
)
def test_the_certificate_names_the_address_that_is_listened_on(tmp_path, listen, name):
    settings = OpcuaServer.parse({"listen": listen})
    certificate, _ = identity(settings, tmp_path)
    assert name in certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert certificate_warnings(settings, tmp_path, certificate) == []


def test_a_certificate_that_lacks_the_address_is_kept_with_a_warning(tmp_path):
    first, _ = identity(OpcuaServer.parse({"listen": "127.0.0.7:4850"}), tmp_path)
    moved = OpcuaServer.parse({"listen": "127.0.0.8:4850"})
    assert identity(moved, tmp_path)[0] == first
    [warning] = certificate_warnings(moved, tmp_path, first)
    assert "does not name 127.0.0.8" in warning and "opcua-server.der and restart" in warning
