"""The soft plant as an awkward OPC UA device, met by our own client and by `check --connect`."""

import numpy as np
import pytest
import structlog
from asyncua import ua

from loopwright.adapters import DeviceError, LoginRefused, Quality, certificates, open_device
from loopwright.config import InputError, Tag
from loopwright.config.scenario import Event
from loopwright.simulator import Rig
from loopwright.simulator.softplant.opcua.shapes import shape_of
from support.devices import PATIENT, connected, in_event_loop, timing_out, values

SERVER = {"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1:4840", "security": "none", "timeout": "20s"}
SPARE = [f"spare{n}" for n in range(300)]


@pytest.fixture(scope="module")
def running(saved, tank):
    site = tank()
    login = {"user_certificate": "real.der", "user_private_key": "real.key"}
    site["devices"] = {
        "plc": SERVER | login | {"redundant_endpoints": ["opc.tcp://127.0.0.1:4841"]},
        "old": SERVER | login | {"allow_read_modify_write": True},
    }
    site["tags"] = {
        "level": {"device": "plc", "node": "ns=2;s=Tank", "member": "Level"},
        "valve": {
            "device": "plc",
            "node": "ns=2;s=Tank",
            "member": "Valves[1].Command",
            "range": [0.0, 100.0],
        },
        "draw": {"device": "plc", "node": "ns=2;s=Flows", "element": 2},
        "low": {"device": "old", "node": "ns=2;s=Zones", "element": 1, "member": "Limits.Low"},
        "high": {"device": "old", "node": "ns=2;s=Zones", "element": 1, "member": "Limits.High"},
    } | {name: {"device": "plc", "node": f"ns=2;s={name}"} for name in SPARE}
    with Rig(saved(site), speed=1, service=False) as rig:
        yield rig


@pytest.fixture
def rig(running):
    yield running
    running.do("repair")


def device_of(rig, *names, alone=True, **keys):
    tags = [rig.site.tags[name] for name in names]
    settings = rig.site.devices[tags[0].device].model_copy(update=keys)
    return connected(settings.servers[0] if alone else settings, tags)


@in_event_loop
async def test_elements_and_members_are_served(rig):
    neighbours = [Tag(device="plc", node="ns=2;s=Flows", element=1), rig.site.tags["draw"]]
    async with device_of(rig, "level", "valve", "draw") as device:
        assert [info.writable for info in device.info] == [False, True, True]
        assert (await device.read()).values[1:].tolist() == [63, 5]
        assert await device.write(values(1, 64, 6)) == {0: "BadNotWritable"}
    async with connected(rig.site.devices["plc"], neighbours) as device:
        assert (await device.read()).values.tolist() == [0, 6]
    async with device_of(rig, "low", "high") as device:
        assert await device.write(values(3, 4)) == await device.write(values(None, 8)) == {}
        assert (await device.read()).values.tolist() == [3, 8]
    assert [rig.read(name) for name in ("valve", "draw", "low", "high")] == [64, 6, 3, 8]


@in_event_loop
async def test_with_no_index_ranges_an_element_is_written_only_with_its_whole_array(rig):
    rig.do("no-index-ranges", device="plc")
    before = rig.read("draw")
    async with device_of(rig, "draw") as device:
        assert (await device.read()).values.tolist() == [before]
        assert "allow_read_modify_write" in (await device.write(values(before + 1)))[0]
    assert rig.read("draw") == before
    async with device_of(rig, "draw", allow_read_modify_write=True) as device:
        assert await device.write(values(before + 1)) == {}
    assert rig.read("draw") == before + 1


@in_event_loop
async def test_another_certificate_is_not_let_in(rig, tmp_path):
    certificate, key = certificates.make_certificate(1)
    files = {"user_certificate": tmp_path / "user.der", "user_private_key": tmp_path / "user.key"}
    files["user_certificate"].write_bytes(certificates.der(certificate))
    files["user_private_key"].write_bytes(certificates.key_bytes(key))
    with pytest.raises(LoginRefused):
        await open_device(rig.site.devices["old"].model_copy(update=files), [], PATIENT).connect()


@pytest.mark.parametrize(
    ("fault", "keys", "reason"),
    [
        ("server-state", {"state": "communication-fault"}, "ServerState is CommunicationFault"),
        ("service-level", {"value": 0}, "ServiceLevel is 0"),
    ],
)
@in_event_loop
async def test_a_server_out_of_service_is_left_for_its_partner(rig, fault, keys, reason):
    async with device_of(rig, "level", alone=False) as device:
        rig.do(fault, device="plc", **keys)
        with pytest.raises(DeviceError, match=reason):
            await device.read()
        await device.connect()
        assert (await device.read()).quality[0] == Quality.GOOD
        assert reason in device.warnings[0]


@in_event_loop
async def test_busy_ignored_writes_and_a_disconnect(rig):
    async with device_of(rig, "spare0") as device:
        assert await device.write(values(1)) == {}
        rig.do("busy", device="plc")
        assert await device.write(values(2)) == (await device.read()).faults == {0: "BadServerTooBusy"}
        rig.do("repair")
        rig.do("ignore-writes", device="plc")
        session = device._session
        with timing_out(device):
            await device.write(values(3))
        assert await session.namespaces()  # reads are still answered on that connection
        await device.connect()
        assert (await device.read()).values[0] == 1
        rig.do("disconnect", device="plc")
        with pytest.raises(DeviceError):
            await device.read()
        await device.connect()
        assert (await device.read()).values[0] == 1


@in_event_loop
async def test_small_buffers(rig):
    rig.do("small-buffers", device="plc")
    async with device_of(rig, *SPARE) as device:
        assert await device.write(np.arange(300.0)) == {}
        np.testing.assert_equal((await device.read()).values, np.arange(300.0))
        device._servers.connection.largest_request = 2**20  # as a client that ignores the Acknowledge
        with pytest.raises(DeviceError):
            await device.write(np.zeros(300))
    assert rig.read("spare299") == 299


@in_event_loop
async def test_an_overridden_valve_is_marked_and_does_not_follow_writes(rig):
    async with device_of(rig, "level", "valve") as device:
        rig.do("override", signal="valve")
        rig.do("move", signal="valve", value=20)
        assert await device.write(values(None, 70)) == {}
        readings = await device.read()
        assert (readings.values[1], readings.overridden) == (20, {1})
        rig.do("repair")
        assert await device.write(values(None, 63)) == {}
        readings = await device.read()
        assert (readings.values[1], readings.overridden) == (63, set())


def test_check_names_a_server_that_is_busy_at_times_and_fails_no_tag(rig, cli):
    structlog.reset_defaults()
    rig.do("busy", device="plc", share=0.3)
    result = cli("check", rig.site_path, "--connect", "--json")
    assert result.code == 0
    assert any('device "plc": answered "busy" to' in each for each in result.json["device_warnings"])
    assert result.json["tags"]["high"]["place"] == "ns=2;s=Zones element 1 member Limits.High"


def test_check_names_what_it_finds_and_writes_nothing(rig, cli):
    structlog.reset_defaults()  # as in a new process; an earlier test may have set it to print
    writes = len(rig.writes())
    rig.do("override", signal="valve")
    rig.do("small-buffers", device="plc")
    rig.do("service-level", device="plc", value=90)
    found = cli("check", rig.site_path, "--connect", "--json").json
    assert any("GoodLocalOverride" in hint for hint in found["tags"]["valve"]["hints"])
    assert not found["tags"]["level"]["hints"]
    warnings = "\n".join(found["device_warnings"])
    assert "limits messages to 8192 bytes" in warnings and "ServiceLevel is 90 (degraded)" in warnings
    rig.do("server-state", device="plc", state="test")
    result = cli("check", rig.site_path, "--connect")
    assert result.code == 1 and "ServerState is Test" in result.err
    assert len(rig.writes()) == writes


def tank_on_opcua(tank, **keys):
    site = tank()
    site["devices"] = {"plc": SERVER | keys}
    site["tags"] = {
        "level": {"device": "plc", "node": "ns=2;s=Tank", "member": "Level", "range": [0.0, 200.0]},
        "valve": {"device": "plc", "node": "ns=2;s=Valves", "element": 1, "range": [0.0, 100.0]},
    }
    return site


def test_a_loop_writes_nothing_to_a_server_in_test_and_then_carries_on(saved, tank):
    with Rig(saved(tank_on_opcua(tank)), speed=40) as rig:
        rig.wait_for_auto()
        rig.do("server-state", device="plc", state="test")
        rig.wait_for(lambda: "ServerState is Test" in str(rig.loops()["level"]))
        writes = len(rig.writes())
        rig.wait(20)
        assert rig.loops()["level"]["mode"] != "auto" and len(rig.writes()) == writes
        rig.do("repair")
        rig.wait_for_auto()
        assert rig.wait_for(lambda: rig.writes()[writes:])[0].value == pytest.approx(63)


@pytest.mark.soak
def test_a_loop_changes_over_to_the_partner_of_a_failed_server(saved, tank):
    site = tank_on_opcua(tank, redundant_endpoints=["opc.tcp://127.0.0.1:4841"])
    with Rig(saved(site), speed=40) as rig:
        rig.wait_for_auto()
        rig.command("level", setpoint=50.0)
        rig.wait_for(lambda: rig.read("level") > 42)
        rig.do("server-state", device="plc", state="failed")
        rig.wait_for(lambda: abs(rig.read("level") - 50) < 0.1 and abs(rig.read("valve") - 68) < 0.1)
        rig.wait_for_auto()
        assert "ServerState is Failed" in str(rig.logs())
        assert min(write.value for write in rig.writes("valve")) >= 63


def test_bad_input():
    with pytest.raises(InputError, match="from 0 to 255"):
        Event.parse({"do": "service-level", "device": "plc", "value": 256})
    with pytest.raises(InputError, match="disagree"):
        shape_of([((0,), ua.VariantType.Double), (("High",), ua.VariantType.Double)], "ns=2;s=Tank")
    with pytest.raises(InputError, match="at most 10000 elements"):
        shape_of([((2**30,), ua.VariantType.Double)], "ns=2;s=Tank")
