"""The whole service on relays and motor valves, checked by where the process ends up."""

from asyncio import sleep

import pytest

from loopwright.adapters import Quality
from loopwright.runtime.state.store import InDoubt
from support.fake_unit import now, simulated
from support.soft_unit import SoftUnit

RELAY = {"output": "time-proportioned", "cycle_time": "10s", "min_on": "2s", "min_off": "2s"}
MOTOR = {"output": "three-step", "travel_time": "100s", "lower_tag": "lower"}
FENCE = {role: role for role in ("epoch", "seal", "accepted_epoch")}


@pytest.fixture
def oven(tmp_path):
    return SoftUnit(tmp_path, kp=1.5, **RELAY)


@pytest.fixture
def valve(tmp_path):
    return SoftUnit(tmp_path, lag=30.0, nominal=85.0, **MOTOR)


def guard(unit, how):
    if "readback" in how:
        unit.use_readback()
    if "watchdog" in how:
        unit.use_watchdog(timeout="10s")
    if "epochs" in how:
        unit.add_tags(*FENCE)
        unit.use_watchdog(**FENCE)


async def until_on(unit, contact="mv"):
    """Waits for the start of a pulse."""
    for state in (0, 1):
        for _ in range(200):
            if unit.plc.memory[contact] == state:
                break
            await sleep(1)
    assert unit.plc.memory[contact] == 1


def ever_both_on(unit):
    state = {"mv": 0, "lower": 0}
    for _, tag, value in unit.plc.writes:
        state[tag] = value
        if state["mv"] and state["lower"]:
            return True
    return False


@pytest.mark.parametrize("how", ["watchdog", "readback and epochs"])
@simulated
async def test_an_oven_on_a_relay_reaches_its_set_point(oven, how):
    guard(oven, how)
    async with oven.running():
        await sleep(350)
        assert oven.modes == ["auto"] and not oven.alarms
        assert oven.truth("pv", 100).mean() == pytest.approx(70, abs=0.3)
        assert oven.truth("pv", 350).max() < 74  # the ripple of a cycle is 2.3 to each side
        assert oven.truth("mv", 100).mean() == pytest.approx(62.5, abs=2)
    assert set(oven.plc.written("mv")) == {0, 1}


@pytest.mark.parametrize("how", ["alone", "readback", "watchdog", "readback and watchdog"])
@pytest.mark.parametrize("stuck", [0, 1])
@simulated
async def test_a_relay_that_could_not_be_written_resumes_at_its_own_duty(oven, how, stuck):
    guard(oven, how)
    if "watchdog" in how:
        oven.site["handshake"]["timeout"] = "1min"
    async with oven.running():
        await sleep(250)
        await until_on(oven)
        while oven.plc.memory["mv"] != stuck:
            await sleep(1)
        oven.plc.refusing = set(oven.site["tags"])
        await sleep(30)
        assert oven.modes == ["waiting"]
        oven.plc.refusing = set()
        while oven.modes != ["auto"]:
            await sleep(1)
        assert oven.loop("pv")["output"] == pytest.approx(62.5, abs=8)


@pytest.mark.parametrize("how", ["alone", "readback and epochs"])
@simulated
async def test_a_motor_valve_reaches_its_set_point_though_it_is_slower_than_stated(valve, how):
    guard(valve, how)
    valve.settings["setpoint"] = 30.0  # 72.5 % of travel away, and an estimate starts with only 50 % to give
    async with valve.running():
        valve.do("travel", signal="mv", rate=0.8)
        await sleep(400)
        assert valve.modes == ["auto"] and not valve.alarms
        assert valve.truth("pv", 50) == pytest.approx(30, abs=0.5)
        assert sum(valve.plc.written("mv", 350) + valve.plc.written("lower", 350)) <= 2
    assert not ever_both_on(valve)


@pytest.mark.parametrize("how", ["alone", "readback"])
@simulated
async def test_a_motor_valve_does_not_move_at_a_start_in_manual_and_then_obeys(valve, how):
    guard(valve, how)
    valve.settings["start"] = "manual"
    async with valve.running():
        await sleep(30)
        assert set(valve.truth("mv", 30)) == {85}
        assert valve.loop("pv")["output"] == (85 if how == "readback" else 50)
        await valve.command("pv", output=20.0)
        await sleep(100)
        assert valve.truth("mv", 10) == pytest.approx(20 if how == "readback" else 55, abs=0.76)


@pytest.mark.parametrize(("mode", "duty"), [("manual", 35.0), ("hold", None), ("safe", 15.0)])
@simulated
async def test_the_pulses_go_on_out_of_auto(oven, mode, duty):
    if mode == "safe":
        oven.settings["safe_output"] = duty
    async with oven.running():
        await sleep(30)
        if mode == "manual":
            await oven.command("pv", mode="manual", output=duty)
        else:
            oven.plc.qualities["pv"] = Quality.BAD
        await sleep(120)
        output = oven.loop("pv")["output"]
        assert oven.modes == [mode] and (output == duty if duty else 10 < output < 90)
        assert oven.truth("mv", 100).mean() == pytest.approx(output, abs=2)


@pytest.mark.parametrize("keys", [RELAY, MOTOR], ids=lambda keys: keys["output"])
@pytest.mark.parametrize("event", ["leave", "forbid", "interlock"])
@simulated
async def test_contacts_drop_on_a_stop_or_a_loss_of_control_and_are_then_left_alone(tmp_path, keys, event):
    unit = SoftUnit(tmp_path, **keys)
    unit.add_tags("trip")
    unit.settings |= {"interlock": "trip", "start": "manual"}
    if event == "forbid":
        unit.use_watchdog()
    async with unit.running():
        await sleep(8)
        await unit.command("pv", output=90.0)
        await until_on(unit)
        if event != "leave":
            unit.do("forbid", device="plc") if event == "forbid" else unit.do("write", tag="trip", value=1)
            await sleep(1)
            assert unit.plc.written("mv")[-1] == 0
            await sleep(20)
            assert not unit.plc.written("mv", now() - 15)
    assert unit.plc.written("mv")[-1] == unit.plc.memory["mv"] == 0


@pytest.mark.parametrize(("how", "power"), [("alone", 100), ("watchdog", 0)])
@simulated
async def test_only_the_plcs_watchdog_ends_a_pulse_after_a_kill_and_a_restart_never_adopts_it(
    oven, how, power
):
    guard(oven, how)
    async with oven.running(killed=True):
        await sleep(10)
        await oven.command("pv", mode="manual", output=30.0)
        await sleep(30)
        await until_on(oven)
    await sleep(60)
    assert set(oven.truth("mv", 45)) == {power}
    async with oven.running():
        await sleep(30)
        assert set(oven.truth("mv", 27)) == {0} and oven.loop("pv")["output"] == 0


@pytest.mark.parametrize("upset", ["reconnect", "reload"])
@simulated
async def test_a_manual_duty_outlasts_a_reconnect_and_a_reload(oven, upset):
    async with oven.running() as runtime:
        await sleep(5)
        await oven.command("pv", mode="manual", output=30.0)
        await sleep(30)
        await until_on(oven)
        if upset == "reconnect":
            oven.plc.state = "absent"
            await sleep(8)
            oven.plc.state = "up"
        else:
            oven.add_tags("another")
            oven.plant.plc.index["another"] = oven.plant.plc.index["pv"]
            oven.save()
            await runtime.reload("tester")
        await sleep(130)
        assert oven.loop("pv")["output"] == pytest.approx(30)
        assert oven.truth("mv", 100).mean() == pytest.approx(30, abs=2)


@simulated
async def test_a_reload_that_drops_a_relay_leaves_it_off(oven):
    oven.add_tags("other", range=[0, 100])
    async with oven.running() as runtime:
        await until_on(oven)
        oven.tuning["loops"][0]["mv"] = "other"
        oven.add_tags("mv")
        oven.save()
        await runtime.reload("tester")
        await sleep(1)
        assert oven.plc.memory["mv"] == 0


@simulated
async def test_an_output_that_was_not_confirmed_is_not_pulsed_later(oven):
    async with oven.running():
        await sleep(5)
        await oven.command("pv", mode="manual", output=30.0)
        await sleep(5)
        oven.plc.state = "hung"
        with pytest.raises(InDoubt):
            await oven.command("pv", output=90.0)
        oven.plc.state = "up"
        await sleep(120)
        assert oven.truth("mv", 100).mean() == pytest.approx(30, abs=2)


@pytest.mark.parametrize("how", ["alone", "readback"])
@pytest.mark.parametrize("trouble", ["refused", "unreadable"])
@simulated
async def test_a_lower_contact_that_fails_takes_the_loop_out_of_auto_until_it_works(valve, how, trouble):
    guard(valve, how)
    async with valve.running():
        if trouble == "refused":
            valve.plc.refusing.add("lower")
        else:
            valve.plc.qualities["lower"] = Quality.BAD
        await sleep(15)
        assert valve.modes != ["auto"] and '"lower"' in valve.loop("pv")["why"]
        valve.plc.refusing, valve.plc.qualities = set(), {}
        await sleep(5)
        assert valve.modes == ["auto"]


@simulated
async def test_raw_gives_the_counts_of_an_inverted_relay(tmp_path):
    oven = SoftUnit(tmp_path, raw=[1, 0], **RELAY)
    async with oven.running():
        await oven.command("pv", mode="manual", output=20.0)
        await sleep(120)
        assert sum(oven.plc.written("mv")[-100:]) == 80 and oven.truth("mv", 100).mean() == 20
    assert oven.plc.memory["mv"] == 1


@simulated
async def test_in_shadow_no_contact_is_written(oven):
    async with oven.running(shadow=True):
        await sleep(30)
    assert not oven.plc.writes


@simulated
async def test_in_manual_a_frozen_position_transmitter_does_not_run_the_motor_to_its_stop(valve):
    guard(valve, "readback")
    valve.settings["start"] = "manual"
    async with valve.running():
        await sleep(10)
        valve.do("freeze", tag="position")
        await valve.command("pv", output=80.0)
        await sleep(120)
        assert 70 <= valve.truth("mv", 120).min() <= 80


@pytest.mark.parametrize("event", ["move", "spike"])
@simulated
async def test_in_manual_a_motor_at_rest_stays_at_rest_whatever_its_position_reads(valve, event):
    guard(valve, "readback")
    valve.settings["start"] = "manual"
    async with valve.running():
        await sleep(10)
        await valve.command("pv", output=70.0)
        await sleep(45)
        valve.do(event, value=40, **({"signal": "mv"} if event == "move" else {"tag": "position"}))
        await sleep(40)
        assert not any(valve.plc.written("mv", 40) + valve.plc.written("lower", 40))
        assert valve.loop("pv")["output"] == pytest.approx(40 if event == "move" else 70)


@pytest.mark.parametrize("how", ["alone", "readback"])
@simulated
async def test_a_manual_move_that_an_override_blocked_is_not_made_later(valve, how):
    guard(valve, how)
    valve.settings["start"] = "manual"
    async with valve.running():
        await sleep(10)
        before = valve.loop("pv")["output"]
        valve.do("override", signal="mv", lasting="60s")
        await valve.command("pv", output=before - 10)
        await sleep(100)
        assert set(valve.truth("mv", 100)) == {85}
        assert valve.loop("pv")["output"] == pytest.approx(before, abs=1)


@simulated
async def test_a_manual_move_arrives_behind_a_position_that_lags(valve):
    guard(valve, "readback")
    valve.settings["start"] = "manual"
    async with valve.running():
        valve.do("lag", signal="mv", time_constant="8s")
        for output in (50.0, 54.0):
            await sleep(5)
            await valve.command("pv", output=output)
            await sleep(100)
            assert valve.truth("mv", 20) == pytest.approx(output, abs=1)


@pytest.mark.parametrize("contact", [0, 1], ids=["off", "on"])
@simulated
async def test_the_duty_that_a_relay_had_during_an_outage_is_not_taken_as_the_output(oven, contact):
    guard(oven, "readback")
    async with oven.running():
        await sleep(5)
        await oven.command("pv", mode="manual", output=30.0)
        await sleep(30)
        await until_on(oven)
        await sleep(0 if contact else 5)
        assert oven.plc.memory["mv"] == contact
        oven.plc.state = "absent"
        await sleep(15)
        oven.plc.state = "up"
        await sleep(130)
        assert oven.loop("pv")["output"] == pytest.approx(30)
        assert oven.truth("mv", 100).mean() == pytest.approx(30, abs=2)
