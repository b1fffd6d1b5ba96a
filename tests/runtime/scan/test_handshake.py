"""The service's half of the handshake, and the tags through which operators keep their own screens."""

from asyncio import sleep

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import Refusal
from support.fake_unit import now, simulated


@pytest.fixture
def guarded(unit):
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    return unit


@simulated
async def test_the_service_tracks_then_offers_then_controls(guarded):
    unit = guarded
    unit.memory.update(permit=0, active=0)
    async with unit.running():
        unit.memory["va"] = 40.0
        await sleep(3)
        assert (unit.plc.written("va"), unit.memory["ready"], unit.loop("a")["output"]) == ([], 0, 40.0)
        assert unit.modes == ["waiting", "auto"]  # a handshake covers only its own device
        assert "permit tag is off" in unit.loop("a")["why"]

        await sleep(10)
        assert "permit tag is off" in unit.alarms["control", "a"]

        unit.memory["permit"] = 1
        await sleep(1)
        assert (unit.plc.written("va"), unit.memory["ready"]) == ([40.0], 0)  # the value first
        await sleep(2)
        assert (unit.plc.written("va"), unit.memory["ready"], unit.modes[0]) == ([40.0] * 3, 1, "waiting")

        unit.memory["active"] = 1
        await sleep(2)
        assert (unit.plc.written("va")[3:], unit.modes[0]) == (pytest.approx([40.0, 40.1]), "auto")

        unit.memory.update(active=0, permit=0, va=10.0)
        await sleep(3)
        assert (unit.memory["va"], unit.memory["ready"], unit.modes[0]) == (10.0, 0, "waiting")


@simulated
async def test_checking_the_echo_at_the_start_raises_no_alarm(guarded):
    guarded.site["handshake"]["echo"] = "echo"
    guarded.plc.program = lambda: guarded.memory.update(echo=guarded.memory["beat"])
    async with guarded.running() as runtime:
        await sleep(20)
        assert (guarded.modes[0], runtime.alarms.listed) == ("auto", [])


@simulated
async def test_with_a_named_readback_the_mv_tracks_it_before_the_permit(guarded):
    guarded.add_tags("applied")
    guarded.site["loops"]["a"]["readback"] = "applied"
    guarded.memory.update(permit=0, active=0, applied=22.0)
    async with guarded.running():
        assert guarded.plc.written("va") == [22.0]


@pytest.mark.parametrize(("tag", "ready"), [("a", 1), ("va", 0)])
@simulated
async def test_a_bad_readback_drops_ready_and_a_bad_pv_does_not(guarded, tag, ready):
    async with guarded.running():
        guarded.plc.qualities[tag] = Quality.BAD
        await sleep(2)
        assert guarded.memory["ready"] == 1  # two bad samples are ridden through
        await sleep(1)
        assert guarded.memory["ready"] == ready


@pytest.mark.parametrize(
    ("kind", "start", "beats"), [("int16", 32766, [32766, 32767, 0, 1]), ("bool", 1, [1, 0, 1, 0])]
)
@simulated
async def test_the_heartbeat_carries_on_and_wraps(guarded, kind, start, beats):
    guarded.plc.types["beat"], guarded.memory["beat"] = kind, start
    async with guarded.running():
        await sleep(3)
    assert guarded.plc.written("beat") == beats


@pytest.mark.parametrize(("device", "tag", "moves"), [("plc", "va", False), ("dcs", "vb", True)])
@simulated
async def test_the_heartbeat_stops_when_a_write_to_its_own_device_fails(guarded, device, tag, moves):
    async with guarded.running():
        getattr(guarded, device).refusing = {tag}
        await sleep(2)
        since = now()
        await sleep(10)
    assert (len(set(guarded.plc.written("beat", since))) > 1) == moves


@simulated
async def test_nothing_is_written_while_the_permit_cannot_be_read(guarded):
    async with guarded.running():
        guarded.plc.qualities["permit"], count = Quality.BAD, len(guarded.plc.writes)
        await sleep(5)
        assert len(guarded.plc.writes) == count


@simulated
async def test_each_device_can_have_its_own_handshake(guarded):
    roles = ("heartbeat", "ready", "permit", "active")
    guarded.add_tags(*(f"dcs_{role}" for role in roles), device="dcs")
    second = {"kind": "watchdog", **{role: f"dcs_{role}" for role in roles}}
    guarded.site["handshake"] = [guarded.site["handshake"], second]
    async with guarded.running():
        await sleep(2)
        assert (guarded.modes, guarded.memory["dcs_heartbeat"]) == (["auto", "waiting"], 2)


@simulated
async def test_a_halted_program_turns_its_values_bad_and_nothing_integrates(guarded):
    unit = guarded
    unit.site["handshake"]["echo"] = "echo"
    running = unit.plc.program = lambda: unit.memory.update(echo=unit.memory["beat"])
    async with unit.running():
        assert unit.plc.written("va") == unit.plc.written("ready") == []
        await sleep(5)
        assert unit.modes[0] == "auto"
        unit.plc.program, before = lambda: None, unit.memory["va"]
        await sleep(600)
        assert (unit.loop("a")["quality"], unit.modes, unit.memory["ready"]) == (
            "bad",
            ["waiting", "auto"],
            0,
        )
        assert unit.memory["va"] - before < 0.21
        unit.plc.program = running
        await sleep(2)
        assert unit.modes[0] == "auto"


@simulated
async def test_on_stopping_ready_drops_and_the_outputs_stay(guarded):
    async with guarded.running():
        await sleep(2)
    assert guarded.plc.writes[-1][1:] == ("ready", 0.0)
    assert guarded.plc.written("va") == pytest.approx([63.0, 63.1, 63.2])


@simulated
async def test_a_setpoint_tag_owns_the_setpoint_and_a_wrong_value_is_ignored(unit):
    unit.add_tags("sp")
    unit.site["loops"]["a"] = {"start": "auto", "setpoint_tag": "sp"}
    unit.memory["sp"] = 55.0
    async with unit.running() as runtime:
        with pytest.raises(Refusal, match='from the tag "sp"'):
            await unit.command("a", setpoint=40.0)
        for value in (np.nan, 500.0):
            unit.memory["sp"] = value
            await sleep(1)
            assert unit.loop("a")["setpoint"] == 55.0
            assert "ignored" in unit.alarms["setpoint_tag", "a"]
        unit.memory["sp"] = 56.0
        await sleep(3)
        assert (unit.loop("a")["setpoint"], unit.alarms) == (56.0, {})
        assert (await runtime.state_writer.audit(1))[0][1:] == ('tag "sp"', "a", "setpoint", 55.0, 56.0)


@simulated
async def test_a_mode_tag_acts_on_change_and_never_undoes_an_acknowledged_manual(unit):
    unit.add_tags("switch")
    unit.site["loops"]["a"]["mode_tag"] = "switch"
    async with unit.running():
        assert unit.modes[0] == "manual"
        with pytest.raises(Refusal, match="does not allow auto"):
            await unit.command("a", mode="auto")
        unit.memory["switch"] = 1
        await sleep(1)
        assert unit.modes[0] == "auto"
        await unit.command("a", mode="manual")
    async with unit.running():
        await sleep(3)
        assert unit.modes[0] == "manual"
