"""Who writes, and what the next owner starts from. tests/standby does the same against a real etcd."""

import asyncio
import time
from asyncio import sleep

import numpy as np
import pytest

from loopwright.config import InputError, Refusal
from loopwright.runtime.standby.etcd import Put
from loopwright.runtime.state.store import InDoubt
from loopwright.runtime.state.write_authority import NotOwner
from support.fake_unit import now, simulated
from support.simulated_time import freeze_process

INTEGRAL_STEP = 0.1  # of each of the fake unit's loops, in one scan


def steps_of(tag, *instances):
    writes = sorted(write for each in instances for write in each.plc.writes if write[1] == tag)
    return np.diff([value for _, _, value in writes])


@simulated
async def test_a_standby_follows_writes_nothing_and_names_the_owner(instance):
    one, two = await instance.pair()
    await one.command("a", setpoint=52.0)
    await one.command("b", mode="manual", output=12.0)
    await sleep(20)
    assert (one.modes, two.modes) == (["auto", "manual"], ["standby", "standby"])
    assert (two.plc.writes, two.dcs.writes, two.alarms, one.alarms) == ([], [], {}, {})
    assert (two.loop("a")["setpoint"], two.loop("b")["target_mode"]) == (52.0, "manual")
    assert two.loop("b")["output"] == 12.0
    for refused in (two.command("a", mode="manual"), two.runtime.retune(two.retuned(3.0), "tester")):
        with pytest.raises(NotOwner, match=r'"one" at http://127\.0\.0\.1:2001') as refusal:
            await refused
        assert refusal.value.owner == "http://127.0.0.1:2001"


@simulated
async def test_the_successor_of_a_killed_owner_has_its_commands_and_does_not_bump(instance):
    one, two = await instance.pair()
    await one.runtime.retune(one.retuned(3.0), "engineer")
    await one.command("b", setpoint=40.0, mode="manual")
    await one.kill()
    await sleep(6)
    assert (two.modes, two.loop("b")["setpoint"]) == (["auto", "manual"], 40.0)
    assert two.runtime.scanner.unit.tuning == one.retuned(3.0)
    assert len(two.verified) == 1  # at its start: the owner's verdict on the retune holds for equal files
    assert two.plc.written("va")[0] == one.plc.written("va")[-1]
    assert np.abs(steps_of("va", one, two)).max() < INTEGRAL_STEP * 1.01
    trail = [(entry.who, entry.what) for entry in await two.runtime.state_writer.audit(100)]
    assert trail.count(("engineer", "tuning")) == trail.count(("tester", "setpoint")) == 1
    await sleep(4)
    assert two.alarms["standby", "unit"] == "there is no standby to take over if this instance fails"


@simulated
async def test_an_owner_that_is_cut_off_stops_before_the_next_starts(unit, instance, etcd):
    unit.site["period"] = "50ms"
    one, two = await instance.pair()
    etcd.cut.add(one.endpoint)
    cut_at = now()
    await sleep(7)
    assert cut_at < one.plc.writes[-1][0] < cut_at + 2
    assert one.plc.writes[-1][0] < two.plc.writes[0][0]
    assert (one.modes[0], two.modes[0]) == ("standby", "auto")
    assert "etcd cannot be reached" in one.alarms["etcd", "unit"]

    await two.command("a", setpoint=45.0)
    etcd.cut.clear()
    await sleep(10)
    assert (one.role, one.loop("a")["setpoint"], one.plc.written("va", cut_at + 2)) == ("standby", 45.0, [])


@simulated
async def test_a_process_that_wakes_after_its_lease_does_not_write(instance, etcd):
    one = await instance("one").start()
    etcd.cut.add(one.endpoint)
    one.plc.program = lambda: freeze_process(2.5)  # between the read and the write
    frozen_at = now()
    await sleep(4)
    assert one.plc.written("va", frozen_at) == []


@simulated
async def test_a_slow_write_is_broken_off_when_the_lease_ends(instance, etcd):
    one = await instance("one").start()
    etcd.cut.add(one.endpoint)

    def slow_down():
        one.plc.latency = 1.9

    one.plc.program, cut_at = slow_down, now()
    await sleep(10)
    assert one.plc.written("va", cut_at) == []


@simulated
async def test_without_etcd_only_manual_is_taken_and_it_outlasts_the_outage(instance, etcd):
    one = await instance("one").start()
    etcd.cut.add(one.endpoint)
    assert await one.command("a", mode="manual", output=20.0) is False
    assert one.memory["va"] == 20.0
    assert "etcd" in one.alarms["storage", "unit"]
    await sleep(5)
    assert await one.command("b", mode="manual") is False
    for changes in ({"setpoint": 51.0}, {"mode": "auto"}, {"mode": "manual", "output": 21.0}):
        with pytest.raises(Refusal):
            await one.command("a", **changes)

    etcd.cut.clear()
    await sleep(8)
    assert (one.modes, one.memory["va"], one.loop("a")["setpoint"]) == (["manual", "manual"], 20.0, 50.0)
    assert ("storage", "unit") not in one.alarms
    await one.kill()
    two = await instance("two").start()
    await sleep(3)
    assert two.modes == ["manual", "manual"]


@simulated
async def test_a_write_that_was_given_up_cannot_undo_a_later_command(instance, etcd):
    one, two = await instance.pair()
    etcd.delaying.add(one.endpoint)
    with pytest.raises(InDoubt, match="after a restart or a takeover"):
        await one.command("a", setpoint=51.0)
    assert one.loop("a")["setpoint"] == 50.0
    etcd.delaying.clear()
    await sleep(3)
    await one.command("a", setpoint=52.0)
    assert set(etcd.deliver_late()) == {None}
    await one.kill()
    await sleep(5)
    assert (two.role, two.loop("a")["setpoint"]) == ("owner", 52.0)


@simulated
async def test_a_hand_over_that_may_still_land_is_never_written_through(instance, etcd):
    one, two = await instance.pair()
    await one.runtime.scanner.next_scan()
    handing = asyncio.create_task(one.election.hand_over(None, "tester"))
    await sleep(0.1)
    etcd.delaying.add(one.endpoint)
    with pytest.raises(Refusal):
        await handing
    assert any(put.key.endswith("owner/unit") for _, puts in etcd.late for put in puts)
    failed_at = now()
    await sleep(5)
    assert one.plc.written("va", failed_at) == []

    etcd.delaying.clear()
    await sleep(5)
    assert set(etcd.deliver_late()) == {None}
    assert (one.modes[0], two.plc.writes) == ("auto", [])


@simulated
async def test_a_planned_hand_over_misses_at_most_one_scan_and_stays(unit, instance):
    unit.site |= {"period": "100ms", "resume_within": "0s"}
    one, two = await instance.pair()
    with pytest.raises(InputError, match='did you mean "two"'):
        await one.election.hand_over("twp", "tester")
    assert await one.election.hand_over("two", "tester") == "two"
    await sleep(10)
    assert (one.role, two.modes) == ("standby", ["auto", "auto"])
    assert 0 < two.plc.writes[0][0] - one.plc.writes[-1][0] < 0.25
    assert np.abs(steps_of("va", one, two)).max() < INTEGRAL_STEP / 10 * 1.01


@simulated
async def test_going_to_manual_during_a_hand_over_reaches_the_successor(instance):
    one, two = await instance.pair()
    await one.runtime.scanner.next_scan()
    handing = asyncio.create_task(one.election.hand_over(None, "engineer"))
    await sleep(0.1)
    assert await one.command("a", mode="manual") is True
    await handing
    await sleep(3)
    assert two.modes == ["manual", "auto"]
    for each in (one, two):
        assert (await each.runtime.state_writer.last("owner"))[1:] == (
            "engineer",
            "unit",
            "owner",
            None,
            "two, epoch 2",
        )


@simulated
async def test_stopping_hands_over_and_only_the_last_drops_ready(unit, instance):
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    one, two = await instance.pair()
    await one.stop()
    await sleep(2)
    assert (set(one.plc.written("ready")), two.modes[0]) == ({1}, "auto")
    assert two.plc.written("beat")[0] == one.plc.written("beat")[-1]
    await two.stop()
    assert unit.memory["ready"] == 0


@simulated
async def test_two_that_stop_together_still_drop_ready(unit, instance, etcd):
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    one, two = await instance.pair()
    await asyncio.gather(one.stop(), two.stop())
    assert (unit.memory["ready"], etcd.leases) == (0, {})


@simulated
async def test_a_drained_instance_stays_so_and_owns_only_as_a_last_resort(instance):
    one, two = await instance.pair()
    await two.election.drain("one", True, "tester")
    await sleep(2)
    assert (one.role, two.role) == ("standby", "owner")
    await one.stop()
    await one.start()
    with pytest.raises(Refusal, match="is drained"):
        await two.election.hand_over("one", "tester")
    await two.kill()
    await sleep(5)
    assert one.modes == ["auto", "auto"]


@simulated
async def test_an_owner_that_alone_loses_a_device_hands_over(instance):
    one, two = await instance.pair()
    one.plc.state = two.plc.state = "absent"
    await sleep(20)
    assert one.role == "owner"
    two.plc.state = "up"
    await sleep(8)
    assert two.modes == ["auto", "auto"]


@pytest.mark.parametrize(("outage", "mode"), [(20, "auto"), (40, "manual")])
@simulated
async def test_auto_resumes_only_after_a_short_loss_of_etcd(unit, instance, etcd, monkeypatch, outage, mode):
    start, loop = time.time(), asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: start + loop.time())
    unit.site["resume_within"] = "30s"
    instances = await instance.pair()
    etcd.cut.update(each.endpoint for each in instances)
    await sleep(outage)
    etcd.cut.clear()
    await sleep(6)
    (owner,) = [each for each in instances if each.role == "owner"]
    assert owner.modes == [mode, mode]


@simulated
async def test_a_standby_with_other_files_says_so_and_verifies_a_retune_itself(instance):
    one, two = await instance("one").start(), instance("two")
    two.site["loops"]["a"]["limits"] = [0, 90]
    await two.start()
    await one.runtime.retune(one.retuned(3.0), "engineer")
    await sleep(1)
    assert "files differ" in two.alarms["files", "unit"]
    assert two.verified[-1].tuning == one.retuned(3.0)

    one.site["loops"]["a"]["limits"] = [0, 90]
    one.save()
    await one.runtime.reload("tester")
    await sleep(3)
    assert ("files", "unit") not in two.alarms


@simulated
async def test_a_state_of_a_later_format_is_left_alone(instance, etcd):
    later = b'{"format": 2}'
    etcd.commit({}, [Put("loopwright/loops/unit", later)])
    one = await instance("one").start()
    await sleep(10)
    assert (one.role, one.plc.writes, etcd.keys["loopwright/loops/unit"].value) == ("standby", [], later)
    assert "later release" in one.alarms["standby", "unit"]


@simulated
async def test_the_first_stored_format_is_taken_up(instance, etcd):
    records = {
        "epoch": '"epoch": 7',
        "alive": f'"time": {time.time()}',
        "tuning": '"retune": null, "change": null',
        "loops": """"files": "", "audit": [[1.5, "admin", "a", "setpoint", 50.0, 44.0]],
            "loops": {"a": ["va", [44.0, true, false]], "b": ["vb", [null, false, false]]}""",
    }
    etcd.commit(
        {},
        [Put(f"loopwright/{key}/unit", f'{{"format": 1, {text}}}'.encode()) for key, text in records.items()],
    )
    one = await instance("one").start()
    assert (one.modes, one.loop("a")["setpoint"]) == (["auto", "manual"], 44.0)
    assert one.runtime.authority.describe()["epoch"] == 8
    assert (await one.runtime.state_writer.last("setpoint")).who == "admin"


@simulated
async def test_an_epoch_rises_above_the_plcs_once_after_etcd_has_lost_its_data(unit, instance):
    unit.use_watchdog(epoch="epoch", seal="seal", accepted_epoch="accepted")
    unit.add_tags("epoch", "seal", "accepted", "applied")
    unit.site["loops"]["a"]["readback"] = "applied"
    unit.memory.update(permit=1, accepted=40)
    one = instance("one")
    one.plc.state = "absent"
    await one.start()
    one.plc.state = "up"
    await sleep(5)
    assert set(one.plc.written("epoch")) == {41}

    unit.memory["accepted"] = 42  # from an instance on another etcd, which we must not fight
    await sleep(5)
    assert set(one.plc.written("epoch")) == {41}


@simulated
async def test_the_first_owner_obeys_a_mode_tag_and_the_next_does_not_undo_manual(unit, instance):
    unit.add_tags("switch")
    unit.site["loops"]["a"] = {"setpoint": 50.0, "mode_tag": "switch"}
    unit.memory["switch"] = 1
    one, two = await instance.pair()
    assert one.modes[0] == "auto"
    await one.command("a", mode="manual")
    await one.kill()
    await sleep(6)
    assert two.modes[0] == "manual"
