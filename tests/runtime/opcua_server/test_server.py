"""The OPC UA server as a SCADA meets it. It takes seconds to start, so these tests share one."""

import asyncio
import functools
import math
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest
from asyncua import ua

from loopwright.adapters import Quality
from loopwright.runtime.opcua_server.address_space import NAMESPACE
from loopwright.runtime.scan.scanner import Scanner
from loopwright.runtime.state.store import StorageError
from loopwright.runtime.state.write_authority import NotOwner, WriteAuthority
from support.fake_unit import FakeUnit
from support.peers import node_opcua_client
from support.scada import Scada, listening, published, until, with_server

ODD, ODD_PATH = "Kühl/wasser #1;%", "unit/Kühl%2Fwasser %231%3B%25"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    unit = with_server(FakeUnit(tmp_path_factory.mktemp("scada")), anonymous=True)
    unit.site["tags"]["a"]["unit"] = "°C"
    unit.add_tags(ODD)
    unit.tuning["loops"].append({"pv": ODD, "mv": "b", "kp": 1.0, "cascade": True})

    async def start():
        await stack.enter_async_context(published(unit))
        await until(lambda: listening(unit))
        return await stack.enter_async_context(Scada(unit, "scada"))

    with asyncio.Runner() as runner:
        stack = AsyncExitStack()
        try:
            yield SimpleNamespace(unit=unit, runner=runner, scada=runner.run(start()))
        finally:
            runner.run(stack.aclose())


def on_server(test):
    """Runs `test(unit, scada, monkeypatch)`, with loop a controlling at a set point of 50."""

    async def prepared(served, monkeypatch):
        await served.unit.command("a", mode="auto", setpoint=50.0)
        await served.scada.sees("unit/a/Setpoint", 50)
        await served.scada.sees("unit/a/Controlling", True)
        await test(served.unit, served.scada, monkeypatch)

    @functools.wraps(test)
    def run(served, monkeypatch):
        served.runner.run(prepared(served, monkeypatch))

    del run.__wrapped__
    return run


@on_server
async def test_browsing_finds_units_loops_and_ranges(unit, scada, _):
    assert await scada.get_namespace_index(NAMESPACE) == 2
    folder = await scada.nodes.objects.get_child("2:unit")
    children = {
        each.DisplayName.Text: each.NodeId.Identifier for each in await folder.get_children_descriptions()
    }
    assert (children["a"], children[ODD], children["Alarms"]) == ("unit/a", ODD_PATH, "unit#Alarms")
    pv = await folder.get_child(["2:a", "2:PV"])
    assert await pv.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert await (await pv.get_child("0:EURange")).read_value() == ua.Range(0, 100)
    assert (await (await pv.get_child("0:EngineeringUnits")).read_value()).DisplayName.Text == "°C"
    assert await scada.node(f"{ODD_PATH}/PV").get_properties() == []
    assert await scada.look(f"{ODD_PATH}/Output/EURange") == (ua.Range(0, 100), "Good")  # the inner pv's
    await scada.sees(f"{ODD_PATH}/Output", 50)
    await scada.sees("unit/a/PV", 49)


@on_server
async def test_a_subscriber_with_a_deadband_hears_each_change_of_quality(unit, scada, _):
    heard = []
    handler = SimpleNamespace(
        datachange_notification=lambda _, value, data: heard.append(
            (value, data.monitored_item.Value.StatusCode.name)
        )
    )
    subscription = await scada.create_subscription(20, handler)
    await subscription.deadband_monitor(scada.node("unit/a/PV"), 5.0)
    await until(lambda: (49, "Good") in heard)
    for quality, expected in (
        (Quality.UNCERTAIN, (49, "Uncertain")),
        (Quality.BAD, (None, "BadSensorFailure")),
    ):
        unit.plc.qualities["a"] = quality
        await until(lambda expected=expected: heard[-1] == expected)
    await scada.sees("unit/a/InAlarm", True)
    await scada.sees("unit/a/Mode", "hold")
    unit.plc.qualities.clear()
    unit.plc.state = "absent"
    await until(lambda: heard[-1] == (None, "BadNoCommunication"))
    await scada.sees("unit/a/Output", None, "BadDeviceFailure")
    await scada.sees("unit/b/PV", 49)
    unit.plc.state = "up"
    await until(lambda: heard[-1] == (49, "Good"))
    await subscription.delete()


@on_server
async def test_nothing_is_good_on_a_standby_or_once_scans_stop(unit, scada, monkeypatch):
    def refuse(*_, **__):
        raise NotOwner("ask the other")

    level = scada.get_node(ua.ObjectIds.Server_ServiceLevel)
    assert await level.read_value() == 255
    monkeypatch.setattr(WriteAuthority, "term", None)
    monkeypatch.setattr(WriteAuthority, "check", refuse)
    await scada.sees("unit/a/PV", None, "BadOutOfService")
    assert (await scada.look("unit#Standby"), await level.read_value()) == ((True, "Good"), 1)
    assert await scada.put({"unit/a/Setpoint": 51.0}) == ["BadOutOfService"]
    monkeypatch.undo()
    monkeypatch.setattr(Scanner, "healthy", False)
    await scada.sees("unit/a/Mode", None, "BadNoCommunication")
    assert await scada.look("unit#Scanning") == (False, "Good")


@on_server
async def test_a_write_is_applied_audited_and_read_back_at_once(unit, scada, _):
    async def taken_in_hand():  # on a loaded machine a scan may be late, and the loop waits for a moment
        return await scada.put({"unit/a/Output": 20.0, "unit/a/Auto": False}) == ["Good", "Good"]

    assert await scada.put({"unit/a/Setpoint": ua.Variant(55, ua.VariantType.Int16)}) == ["Good"]
    assert await scada.look("unit/a/Setpoint") == (55, "Good")
    await until(taken_in_hand)
    assert (unit.memory["va"], unit.loop("a")["target_mode"]) == (20, "manual")
    async with unit.runtime.state_writer.lock:
        entries = await unit.runtime.state_writer.audit(3)
    assert {(entry.what, entry.new) for entry in entries} == {
        ("setpoint", 55),
        ("mode", "manual"),
        ("output", 20),
    }
    assert {entry.who for entry in entries} == {"scada at 127.0.0.1 (OPC UA)"}


@on_server
async def test_a_refused_write_says_why_and_changes_nothing(unit, scada, monkeypatch):
    refusals = [
        ("a/Setpoint", 101.0, "BadOutOfRange"),
        ("a/Setpoint", math.nan, "BadOutOfRange"),
        ("a/Setpoint", "51", "BadTypeMismatch"),
        ("a/Setpoint", True, "BadTypeMismatch"),
        ("a/Setpoint", [51.0], "BadTypeMismatch"),
        ("a/Auto", 0, "BadTypeMismatch"),
        ("a/Output", 20.0, "BadInvalidState"),
        ("a/PV", 20.0, "BadNotWritable"),
        ("a/PV/EURange", ua.Range(0, 1), "BadNotWritable"),
        ("c/Setpoint", 20.0, "BadNodeIdUnknown"),
    ]
    for path, value, status in refusals:
        assert await scada.put({f"unit/{path}": value}) == [status], path
    halves = {"unit/a/Auto": False, "unit/a/Output": "20"}
    assert await scada.put(halves) == ["BadInvalidState", "BadTypeMismatch"]
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await scada.put({f"unit/{n}": 0.0 for n in range(101)})

    async def full(*_):
        raise StorageError("the disk is full")

    monkeypatch.setattr(unit.runtime.state_writer, "save", full)
    assert await scada.put({"unit/a/Setpoint": 51.0}) == ["BadResourceUnavailable"]
    assert (unit.loop("a")["setpoint"], unit.loop("a")["target_mode"]) == (50, "auto")
    assert await scada.put({"unit/a/Auto": False}) == ["GoodCompletesAsynchronously"]
    assert unit.loop("a")["target_mode"] == "manual"


@on_server
async def test_only_a_user_with_write_may_write(unit, scada, _):
    assert ua.AccessLevel.CurrentWrite in await scada.node("unit/a/Setpoint").get_user_access_level()
    for user in (None, "panel"):
        async with Scada(unit, user) as reader:
            await reader.sees("unit/a/Setpoint", 50)
            assert await reader.node("unit/a/Setpoint").get_user_access_level() == {
                ua.AccessLevel.CurrentRead
            }
            assert await reader.put({"unit/a/Setpoint": 51.0}) == ["BadUserAccessDenied"]
    for user, password in (("scada", "wrong"), ("nobody", "wrong")):
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await Scada(unit, user, password).connect()


@on_server
async def test_node_opcua_reads_the_loops_and_may_not_write(unit, scada, _):
    asked = [{"name": "unit/a/PV"}, {"name": f"{ODD_PATH}/Auto"}, {"name": "unit/a/Setpoint/EURange"}]
    asked.append({"name": "unit/a/Setpoint", "write": 51, "type": "Double"})
    steps = [{"namespace": NAMESPACE} | step for step in asked]
    assert await asyncio.to_thread(node_opcua_client, scada.server_url.port, steps) == [
        {"value": 49, "type": "Double", "status": "Good"},
        {"value": False, "type": "Boolean", "status": "Good"},
        {"value": {"low": 0, "high": 100}, "type": "ExtensionObject", "status": "Good"},
        {"written": "BadUserAccessDenied", "value": 50, "type": "Double", "status": "Good"},
    ]
