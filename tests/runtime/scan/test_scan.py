"""Scans on a simulated clock, with devices that fail, hang and lie."""

import time
from asyncio import sleep

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import InputError, Refusal
from loopwright.runtime.scan.timing import Clock
from loopwright.runtime.state.store import InDoubt
from support.fake_unit import now, simulated
from support.simulated_time import freeze_process


def times(plc, tag):
    return np.array([time for time, name, _ in plc.writes if name == tag])


@simulated
async def test_deadlines_do_not_drift_with_the_time_that_a_scan_takes(unit):
    unit.plc.latency = 0.2
    async with unit.running() as runtime:
        await sleep(100)
    assert np.diff(times(unit.plc, "va")) == pytest.approx(1.0)
    assert unit.plc.written("va")[:3] == pytest.approx([63.0, 63.1, 63.2])
    assert runtime.statistics.overruns == 0


@simulated
async def test_an_hours_freeze_is_not_integrated_or_made_up(unit):
    async with unit.running():
        await sleep(5)
        freeze_process(3600)
        woke = now()
        await sleep(2.9)
        assert unit.plc.written("va", woke) == pytest.approx([63.5, 63.55, 63.65, 63.75], abs=1e-3)
        assert ("overrun", "unit") in unit.alarms
        await sleep(300)
        assert ("overrun", "unit") not in unit.alarms


@simulated
async def test_a_value_computed_before_a_freeze_is_not_written_after_it(unit):
    async with unit.running():
        await sleep(2)

        def freeze_once():
            unit.dcs.program = lambda: None
            freeze_process(3600)
            unit.memory["va"] = 20.0

        unit.dcs.latency, unit.dcs.program = 0.1, freeze_once
        await sleep(3610)
    assert unit.plc.written("va", 3600)[0] == 20.0


@simulated
async def test_the_wall_clock_plays_no_part(unit, monkeypatch):
    async with unit.running():
        for jump in (1e6, -1e6):
            monkeypatch.setattr(time, "time", lambda jump=jump: 2e9 + jump)
            await sleep(3)
    assert np.diff(unit.plc.written("va")) == pytest.approx([0.1] * 6)


@pytest.mark.parametrize("state", ["absent", "hung"])
@simulated
async def test_a_device_that_is_away_is_waited_for_and_resumed_from_its_readback(unit, state):
    unit.plc.state = state
    async with unit.running() as runtime:
        for valve in (63.0, 20.0):
            unit.plc.state = state
            await sleep(300)
            assert runtime.scanner.healthy
            assert unit.modes == ["waiting", "auto"]
            assert 'device "plc"' in unit.loop("a")["why"]
            assert (unit.loop("a")["pv"], unit.loop("a")["quality"]) == (None, "bad")
            assert ("device", "plc") in unit.alarms
            with pytest.raises(Refusal, match="cannot move this output now"):
                await unit.command("a", mode="manual", output=5.0)

            unit.plc.state, unit.memory["va"], back = "up", valve, now()
            await sleep(3)
            assert unit.modes == ["auto", "auto"]
            assert unit.plc.written("va", back)[0] == valve
            assert ("device", "plc") not in unit.alarms


@simulated
async def test_a_hung_device_does_not_cost_the_others_a_scan(unit):
    unit.site["devices"]["plc"]["timeout"] = "20s"
    async with unit.running():
        unit.plc.state = "hung"
        await sleep(10)
        assert unit.loop("a")["mode"] == "waiting"
        await sleep(50)
    assert np.floor(times(unit.dcs, "vb")).tolist() == list(range(61))


@pytest.mark.parametrize("latency", [0.65, 0.95])
@simulated
async def test_a_device_slower_than_the_period_is_still_controlled_and_counts_as_overrunning(unit, latency):
    async with unit.running():
        unit.plc.latency = latency
        await sleep(100)
        assert ("overrun", "unit") in unit.alarms
    assert unit.memory["va"] == pytest.approx(73.0, abs=0.5)


@simulated
async def test_a_slow_answer_pauses_a_loop_and_does_not_trip_it(unit):
    unit.site["tags"]["a"]["device"] = "dcs"
    unit.site["devices"]["dcs"]["timeout"] = "20s"
    unit.site["loops"]["a"]["safe_output"] = 0.0
    async with unit.running():
        unit.dcs.latency = 10
        await sleep(8)
        unit.dcs.latency = 0.001
        assert (unit.loop("a")["why"], unit.memory["va"]) == (
            "a device is slow to answer",
            pytest.approx(63.3),
        )
        await sleep(8)
        assert unit.loop("a")["mode"] == "auto"


@pytest.mark.parametrize(
    ("tag", "spoil", "reason"),
    [
        ({}, lambda unit: unit.memory.update(a=np.nan), "it reads NaN"),
        ({}, lambda unit: unit.memory.update(a=np.inf), "inf"),
        ({}, lambda unit: unit.memory.update(a=111.0), "it reads 111, outside -10 to 110"),
        ({"valid": [1, 99]}, lambda unit: unit.memory.update(a=0.0), "outside 1 to 99"),
        ({}, lambda unit: unit.plc.qualities.update(a=Quality.BAD), "not usable"),
        ({}, lambda unit: unit.plc.qualities.update(a=Quality.UNCERTAIN), "flags it as not good"),
        (
            {"status": "flag", "status_good": False},
            lambda unit: unit.memory.update(flag=1),
            'status tag "flag"',
        ),
        (
            {"status": "flag", "status_good": False},
            lambda unit: unit.plc.qualities.update(flag=Quality.BAD),
            "status tag",
        ),
        ({"stale_after": "3.5s"}, lambda unit: None, "has not changed for 3.5s"),
    ],
)
@simulated
async def test_an_unusable_pv_holds_its_loop_and_alarms(unit, tag, spoil, reason):
    unit.add_tags("flag")
    unit.site["tags"]["a"] |= tag
    async with unit.running():
        assert unit.modes == ["auto", "auto"]
        spoil(unit)
        await sleep(4)
        held = unit.memory["va"]
        await sleep(60)
        assert unit.modes == ["hold", "auto"]  # b is as constant as a, and healthy
        assert unit.memory["va"] == held
        assert reason in unit.loop("a")["why"]
        assert reason in unit.alarms["quality", "a"]


@simulated
async def test_a_loop_may_be_told_to_use_an_uncertain_pv(unit):
    unit.site["loops"]["a"]["use_uncertain"] = True
    unit.plc.qualities["a"] = Quality.UNCERTAIN
    async with unit.running():
        assert (unit.loop("a")["mode"], unit.loop("a")["quality"]) == ("auto", "uncertain")


@simulated
async def test_a_loop_whose_writes_are_refused_is_not_in_auto(unit):
    unit.plc.refusing = {"va"}
    async with unit.running():
        await sleep(30)
        assert unit.modes == ["waiting", "auto"]
        assert "not writable" in unit.alarms["write", "plc"]
        unit.plc.refusing = set()
        await sleep(3)
        assert unit.plc.written("va") == pytest.approx([63.0, 63.0, 63.1])
        await sleep(1)
        assert not unit.alarms


@simulated
async def test_a_coarse_reversed_valve_integrates_as_designed(unit):
    unit.site["tags"]["va"]["raw"] = [20, 0]  # a count is 5 %, and a scan's action a fiftieth of that
    unit.plc.types["va"], unit.memory["va"] = "int16", 8
    async with unit.running():
        await sleep(200)
        assert unit.loop("a")["output"] == pytest.approx(80.0)
    assert unit.memory["va"] == 4


@simulated
async def test_a_named_readback_is_where_the_loop_starts(unit):
    unit.add_tags("position")
    unit.site["loops"]["a"]["readback"] = "position"
    unit.memory["position"], unit.plc.types["va"] = -0.8, "uint16"
    async with unit.running():
        assert unit.plc.written("va") == [0.0]  # as near as the type allows


@simulated
async def test_interlock_feedforward_and_the_controlling_tag_are_wired(unit):
    unit.add_tags("trip", "local", "feed", "lamp")
    unit.site["loops"]["a"] |= {"interlock": "trip", "track_tag": "local", "controlling_tag": "lamp"}
    unit.tuning["feedforward"] = [{"disturbance": "feed", "mv": "vb", "gain": 3.0}]
    async with unit.running():
        assert unit.memory["lamp"] == 1
        unit.memory.update(trip=1, local=12.0, feed=2.0)
        await sleep(1)
        assert (unit.modes, unit.memory["va"], unit.memory["lamp"]) == (["track", "auto"], 12.0, 0)
        assert unit.memory["vb"] == pytest.approx(36.1)


@simulated
async def test_shadow_computes_and_never_writes(unit):
    unit.use_watchdog(echo="echo")
    async with unit.running(shadow=True):
        await unit.command("b", mode="manual", output=1.0)
        await sleep(10)
        assert unit.modes == ["shadow", "manual"]
        assert unit.loop("a")["output"] > 63.5
    assert unit.plc.writes == unit.dcs.writes == []
    async with unit.running():
        assert unit.loop("b")["target_mode"] == "auto"


@pytest.mark.parametrize(("state", "reason"), [("up", "is not one"), ("absent", "connection refused")])
@simulated
async def test_compressed_time_needs_the_soft_plant(unit, state, reason):
    unit.plc.state = unit.dcs.state = state
    runtime = await unit.open(clock=Clock(10.0))
    with pytest.raises(ExceptionGroup) as caught:
        await runtime.run()
    runtime.close()
    assert caught.group_contains(InputError, match=reason)
    assert unit.plc.writes == unit.dcs.writes == []


@simulated
async def test_in_compressed_time_a_computer_that_cannot_keep_up_loses_no_control_action(unit):
    for plc in (unit.plc, unit.dcs):
        plc.speed, plc.latency = 200.0, 0.015  # a scan takes six periods
    async with unit.running(clock=Clock(200.0)):
        before = len(unit.plc.writes)
        await unit.command("a", setpoint=52.0)
        await sleep(0.1)
    steps = np.diff(unit.plc.written("va")[before - 1 :])
    integral = 0.1 * np.diff(times(unit.plc, "va"))[-1] * 200
    assert (steps.max(), steps[-1]) == pytest.approx((2 * 2 + 3 * integral, 3 * integral), rel=0.2)


@simulated
async def test_a_wrong_password_is_not_tried_twice_a_second(unit):
    unit.plc.state = "locked"
    async with unit.running():
        await sleep(120)
    assert unit.plc.refused_logins == 4


@pytest.mark.parametrize("state", ["absent", "hung"])
@simulated
async def test_a_loop_waits_for_its_mvs_device_though_its_readback_is_elsewhere(unit, state):
    unit.add_tags("a", "position", device="dcs", range=[0, 100])
    unit.site["loops"]["a"]["readback"] = "position"
    unit.memory["position"] = 63.0
    async with unit.running():
        unit.plc.state = state
        await sleep(3)
        unit.memory["a"] = 39.0
        await sleep(20)
        assert unit.modes[0] == "waiting"
        unit.plc.state, back = "up", now()
        await sleep(3)
    assert unit.plc.written("va", back)[0] == 63.0


@simulated
async def test_a_restart_of_the_device_between_two_scans_is_not_missed(unit):
    unit.site["period"] = "1min"
    async with unit.running():
        unit.plc.state = "absent"
        with pytest.raises(InDoubt, match="not confirmed"):
            await unit.command("a", mode="manual", output=10.0)
        await unit.command("a", mode="auto")
        unit.plc.state, unit.memory["va"], back = "up", 5.0, now()
        await sleep(120)
    assert unit.plc.written("va", back)[0] == 5.0


@simulated
async def test_a_pv_whose_device_hangs_trips_its_loop_which_a_restart_does_not_forget(unit):
    unit.site["tags"]["a"]["device"] = "dcs"
    unit.site["devices"]["dcs"]["timeout"] = "8s"
    unit.site["loops"]["a"] |= {"safe_output": 10.0, "rate": 2.0}
    async with unit.running():
        unit.dcs.state = "hung"
        await sleep(12)
        await unit.command("a", mode="auto")
        await sleep(2)
        assert (unit.modes[0], 10 < unit.memory["va"] < 60) == ("safe", True)
    async with unit.running():
        await sleep(40)
        assert (unit.modes[0], unit.memory["va"]) == ("safe", 10.0)


@simulated
async def test_the_valve_does_not_spring_back_when_the_plcs_interlock_clears(unit):
    unit.add_tags("trip", "applied")
    unit.site["loops"]["a"] |= {"interlock": "trip", "readback": "applied"}
    unit.plc.program = lambda: unit.memory.update(applied=0.0 if unit.memory["trip"] else unit.memory["va"])
    async with unit.running():
        unit.memory["trip"] = 1
        await sleep(3)
        unit.memory["trip"] = 0
        await sleep(2)
        assert (unit.modes[0], unit.memory["va"]) == ("auto", pytest.approx(0.1))


@simulated
async def test_an_output_is_written_before_it_is_acknowledged_however_long_the_period(unit):
    unit.site["period"] = "10min"
    async with unit.running():
        asked = now()
        await unit.command("a", mode="manual", output=20.0)
        assert (unit.memory["va"], unit.loop("a")["output"], now() - asked < 1) == (20.0, 20.0, True)
        await unit.command("a", mode="auto")
        await sleep(600)
    assert unit.plc.written("va") == [63.0, 20.0, 20.0]


@pytest.mark.parametrize("spoil", [{"state": "absent"}, {"state": "hung"}, {"refusing": {"va"}}], ids=str)
@simulated
async def test_an_output_that_does_not_arrive_is_not_acknowledged_and_not_tried_later(unit, spoil):
    async with unit.running():
        vars(unit.plc).update(spoil)
        with pytest.raises(Refusal, match="in manual, but the output is not confirmed"):
            await unit.command("a", mode="manual", output=20.0)
        unit.plc.state, unit.plc.refusing = "up", set()
        await sleep(10)
        assert (unit.memory["va"], unit.loop("a")["output"], unit.modes[0]) == (63.0, 63.0, "manual")
