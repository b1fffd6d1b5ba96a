"""What reaches the valve after a reconnect, a failed write or an override, and under a write policy."""

from asyncio import sleep

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import InputError, Refusal
from support.fake_unit import now, simulated


@pytest.fixture
def positioned(unit):
    """Loop a reads its valve's position back."""
    unit.add_tags("position")
    unit.site["loops"]["a"]["readback"] = "position"
    unit.memory["position"] = 63.0
    return unit


async def outage(unit, seconds):
    unit.plc.state = "absent"
    await sleep(seconds)
    unit.plc.state = "up"
    await sleep(5)


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("seconds", [1, 60])
@simulated
async def test_a_closing_valve_is_not_sent_its_position_after_a_reconnect(positioned, seconds, guarded):
    unit = positioned
    if guarded:
        unit.use_watchdog()
        unit.memory.update(permit=1, active=1)
    async with unit.running():
        await unit.command("a", mode="manual", output=0.0)
        unit.memory["position"], since = 55.0, now()
        await outage(unit, seconds)
        assert (set(unit.plc.written("va", since)) - {0}, unit.loop("a")["output"]) == (set(), 0)


@simulated
async def test_reconnects_do_not_add_up_a_position_that_reads_low(positioned):
    unit = positioned
    unit.memory["a"] = 50.0
    unit.plc.program = lambda: unit.memory.update(position=unit.memory["va"] - 0.8)
    async with unit.running():
        for seconds in (1, 5, 60):
            await outage(unit, seconds)
        assert (unit.modes[0], set(unit.plc.written("va"))) == ("auto", {62.2})


@pytest.mark.parametrize("change", [{"va": 20.0, "position": 20.0}, {"active": 0, "position": 20.0}], ids=str)
@simulated
async def test_the_position_counts_once_the_valve_has_been_someone_elses(positioned, change):
    unit = positioned
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    async with unit.running():
        await sleep(3)
        unit.plc.state = "absent"
        await sleep(5)
        unit.memory.update(change)
        unit.plc.state, back = "up", now()
        await sleep(5)
    assert unit.plc.written("va", back)[0] == 20


@simulated
async def test_a_write_only_register_is_not_taken_for_our_command(positioned):
    unit = positioned
    unit.memory["a"] = 50.0
    unit.plc.program = lambda: unit.memory.update(va=0.0)
    async with unit.running():
        await outage(unit, 10)
        assert (unit.modes[0], set(unit.plc.written("va"))) == ("auto", {63})


@simulated
async def test_a_restart_under_an_active_plc_starts_from_the_command_in_force(positioned):
    positioned.use_watchdog()
    positioned.memory.update(permit=1, active=1, position=62.2)
    async with positioned.running():
        assert positioned.plc.written("va") == [63]


@simulated
async def test_a_device_that_restarted_behind_a_reopened_socket_is_started_from(unit):
    unit.plc.reopened = True
    async with unit.running():
        await sleep(5)
        unit.memory["va"] = 0.0
        await sleep(2)
    assert unit.plc.written("va") == pytest.approx([*(63 + 0.1 * np.arange(6)), 0, 0.1])


@pytest.mark.parametrize("timeout", ["500ms", "20s"])
@pytest.mark.parametrize("from_the_start", [True, False])
@simulated
async def test_a_loop_whose_writes_go_unanswered_is_not_in_auto(unit, timeout, from_the_start):
    unit.site["devices"]["plc"]["timeout"] = timeout
    unit.plc.state = "deaf" if from_the_start else "up"
    async with unit.running():
        unit.plc.state = "deaf"
        for _ in range(400):
            unit.assert_auto_means_outputs_arrive()
            await sleep(0.25)
        assert unit.modes == ["waiting", "auto"]
        assert unit.alarms["write", "plc"] == 'cannot write "va": no answer'
        assert ("device", "plc") not in unit.alarms
        unit.plc.state, back = "up", now()
        await sleep(25)
        assert (unit.plc.written("va", back)[0], unit.modes[0], unit.alarms.get(("write", "plc"))) == (
            63,
            "auto",
            None,
        )


@simulated
async def test_a_device_that_is_busy_at_every_third_write_is_controlled_with_one_alarm(unit):
    unit.plc.program = lambda: vars(unit.plc).update(refusing={"va"} if int(now()) % 3 == 1 else set())
    async with unit.running() as runtime:
        await sleep(2)
        raised = runtime.alarms.standing
        for _ in range(98):
            await sleep(1)
            assert unit.modes[0] == "auto"
    assert unit.memory["va"] == pytest.approx(unit.memory["vb"] + 33, abs=0.11)
    assert [alarm.kind for alarm in raised] == ["write"]
    assert [alarm.since for alarm in runtime.alarms.standing] == [raised[0].since]


@simulated
async def test_a_valve_in_local_override_winds_nothing_up(unit):
    async with unit.running():
        unit.plc.overridden, unit.memory["va"], since = {"va"}, 20.0, now()
        await sleep(300)
        assert (unit.modes[0], unit.plc.written("va", since)) == ("waiting", [])
        assert "local override" in unit.alarms["control", "a"]
        unit.plc.overridden = set()
        await sleep(2)
        assert unit.plc.written("va", since) == pytest.approx([20, 20.1])


@simulated
async def test_a_manual_ramp_that_is_interrupted_is_reported_and_not_resumed(unit):
    unit.site["loops"]["a"]["rate"] = 1.0
    async with unit.running():
        await unit.command("a", mode="manual", output=20.0)
        await sleep(3)
        await outage(unit, 10)
        assert unit.memory["va"] == 60
        assert "move to 20 was interrupted" in unit.alarms["manual_output", "a"]
        await unit.command("a", output=59.0)
        await sleep(2)
        assert ("manual_output", "a") not in unit.alarms


@simulated
async def test_a_sensor_that_keeps_dropping_out_is_named(unit):
    unit.plc.program = lambda: unit.plc.qualities.update(a=Quality.BAD if int(now()) % 3 else Quality.GOOD)
    async with unit.running():
        await sleep(30)
        assert (unit.modes[0], unit.loop("a")["quality"]) == ("hold", "good")
        assert "more than half of the last 20" in unit.loop("a")["why"]


@pytest.fixture
def eeprom(unit):
    unit.add_tags("lamp")
    unit.site["loops"]["a"] |= {"write_on_change": True, "controlling_tag": "lamp"}
    unit.plc.types["va"], unit.memory["a"] = "int16", 50.0
    return unit


@simulated
async def test_on_change_only_a_new_count_is_written_and_the_loop_stays_in_auto(eeprom):
    async with eeprom.running():
        await sleep(100)
        assert ([write[1:] for write in eeprom.plc.writes], eeprom.modes[0]) == (
            [("va", 63), ("lamp", 1)],
            "auto",
        )
        await eeprom.command("a", setpoint=51.0)
        await sleep(100)
    assert np.rint(eeprom.plc.written("va")).tolist() == [63, *range(65, 76)]


@simulated
async def test_the_write_interval_holds_back_neither_a_safe_value_nor_the_heartbeat(eeprom):
    eeprom.use_watchdog()
    eeprom.memory.update(permit=1, active=1, a=40.0)
    eeprom.site["loops"]["a"] |= {"write_interval": "1min", "safe_output": 5.0}
    async with eeprom.running():
        await sleep(10)
        eeprom.memory["a"] = np.nan
        await sleep(3)
        assert (eeprom.plc.written("va"), eeprom.memory["beat"]) == ([63, 5], 13)
        await sleep(100)
        await eeprom.command("a", mode="manual", output=9.0)
        await sleep(100)
    assert eeprom.plc.written("va") == [63, 5, 9]


@simulated
async def test_on_change_an_overwritten_register_is_mended_and_a_clamped_one_is_left(eeprom):
    async with eeprom.running():
        await sleep(5)
        eeprom.memory["va"] = 10.0
        await sleep(1)
        assert eeprom.memory["va"] == 63
        eeprom.plc.program = lambda: eeprom.memory.update(va=min(eeprom.memory["va"], 60))
        await sleep(600)
    assert len(eeprom.plc.written("va")) < 10


@pytest.mark.parametrize("fault", [{"state": "absent"}, {"state": "deaf"}, {"refusing": {"va"}}], ids=str)
@simulated
async def test_on_change_a_write_that_is_lost_is_made_again(eeprom, fault):
    eeprom.site["loops"]["a"]["safe_output"] = 5.0
    async with eeprom.running():
        eeprom.memory["a"] = np.nan
        await sleep(2)
        eeprom.plc.program = lambda: vars(eeprom.plc).update(fault)
        await sleep(1)
        assert eeprom.memory["va"] == 63
        vars(eeprom.plc).update(state="up", refusing=set(), program=lambda: None)
        await sleep(5)
    assert eeprom.memory["va"] == 5


@pytest.mark.parametrize("mode", ["auto", "manual"])
@simulated
async def test_a_register_that_times_out_is_refreshed_in_time(eeprom, mode):
    eeprom.site["loops"]["a"] |= {"refresh_interval": "10s", "start": mode}
    async with eeprom.running():
        await sleep(100)
    gaps = np.diff([time for time, name, _ in eeprom.plc.writes if name == "va"] + [now()])
    assert (set(eeprom.plc.written("va")), gaps.max() <= 10, len(gaps) < 15) == ({63}, True, True)


@simulated
async def test_a_refresh_repeats_neither_an_unconfirmed_output_nor_undoes_a_local_move(unit):
    unit.site["loops"]["a"] |= {"refresh_interval": "5s", "start": "manual"}
    async with unit.running():
        unit.plc.refusing = {"va"}
        with pytest.raises(Refusal):
            await unit.command("a", output=10.0)
        unit.plc.refusing = set()
        await sleep(20)
        unit.memory["va"] = 40.0
        await sleep(20)
    assert list(dict.fromkeys(unit.plc.written("va"))) == [63, 40]


@simulated
async def test_a_refresh_interval_shorter_than_the_period_is_refused(unit):
    unit.site["loops"]["a"]["refresh_interval"] = "500ms"
    with pytest.raises(InputError, match=r"refresh_interval.*at least the period"):
        await unit.open()


@pytest.mark.parametrize("state", ["absent", "deaf"])
@pytest.mark.parametrize("output", [20.0, 62.0], ids=["several scans", "one scan"])
@simulated
async def test_a_rate_limited_manual_move_that_never_arrives_raises_an_alarm(unit, state, output):
    unit.site["loops"]["a"] |= {"rate": 5.0, "start": "manual"}
    async with unit.running():
        await sleep(30)
        await unit.command("a", output=output)
        unit.plc.state = state
        await sleep(10)
        unit.plc.state = "up"
        await sleep(10)
        assert unit.memory["va"] == 63
        assert f"move to {output:g} was interrupted" in unit.alarms["manual_output", "a"]


@pytest.mark.parametrize("fault", ["bad sample", "reopened socket"])
@simulated
async def test_in_manual_a_command_from_the_plcs_screen_is_not_replaced_by_the_position(positioned, fault):
    unit = positioned
    unit.site["loops"]["a"]["start"] = "manual"
    async with unit.running():
        await sleep(20)
        unit.memory["va"] = 0.0
        unit.plc.program = lambda: unit.memory.update(position=0.97 * unit.memory["position"])
        since = now()
        await sleep(3)
        if fault == "bad sample":
            unit.plc.qualities["position"] = Quality.BAD
        else:
            unit.plc.reopened = True
        await sleep(1)
        unit.plc.qualities, unit.plc.reopened = {}, False
        await sleep(20)
        assert (unit.plc.written("va", since), unit.loop("a")["output"]) == ([], 0)


@simulated
async def test_in_manual_a_spike_in_the_position_does_not_become_the_command(positioned):
    unit = positioned
    unit.site["loops"]["a"]["start"] = "manual"
    async with unit.running():
        await unit.command("a", output=60.0)
        for position, seconds in ((57.0, 20), (5.0, 1), (57.0, 20)):
            unit.memory["position"] = position
            await sleep(seconds)
        assert unit.loop("a")["output"] == 60


@simulated
async def test_a_reload_that_adds_a_tag_does_not_send_a_closing_valve_its_position(positioned):
    unit = positioned
    async with unit.running() as runtime:
        await unit.command("a", mode="manual", output=0.0)
        unit.memory["position"], since = 55.0, now()
        await sleep(2)
        unit.add_tags("spare")
        unit.save()
        await runtime.reload("tester")
        await sleep(5)
        assert (set(unit.plc.written("va", since)) - {0}, unit.loop("a")["output"]) == (set(), 0)


@simulated
async def test_on_change_an_interlock_writes_its_value_to_a_register_that_was_jogged_away(eeprom):
    eeprom.add_tags("trip")
    eeprom.site["loops"]["a"] |= {"start": "manual", "interlock": "trip", "track_output": 0.0}
    async with eeprom.running():
        await eeprom.command("a", output=0.0)
        for _ in range(30):  # a count at a time, so that no single step stands out
            await sleep(1)
            eeprom.memory["va"] += 1
        eeprom.memory["trip"] = 1
        await sleep(3)
        assert eeprom.memory["va"] == 0


@simulated
async def test_a_refresh_does_not_undo_a_jog_of_one_count_at_a_time(eeprom):
    eeprom.site["loops"]["a"] |= {"start": "manual", "refresh_interval": "10s"}
    async with eeprom.running():
        for _ in range(30):
            await sleep(1)
            eeprom.memory["va"] += 1
        await sleep(30)
        assert eeprom.memory["va"] == 93


@simulated
async def test_a_write_deadband_does_not_stall_the_handshake(eeprom):
    eeprom.use_watchdog()
    eeprom.add_tags("position")
    eeprom.site["loops"]["a"] |= {"readback": "position", "write_deadband": 5.0}
    eeprom.memory.update(position=63.0)
    async with eeprom.running():
        await sleep(5)
        eeprom.memory.update(position=60.0, permit=1)
        eeprom.plc.program = lambda: eeprom.memory.update(active=abs(eeprom.memory["va"] - 60) <= 1)
        await sleep(30)
        assert eeprom.modes[0] == "auto"
