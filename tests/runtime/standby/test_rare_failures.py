"""What is rare, and must end well: etcd restarted, wiped or full, and a hand-over at a bad moment."""

import asyncio
import time
from asyncio import sleep

import pytest

from loopwright.config import Refusal
from loopwright.config.site.standby import Standby
from loopwright.runtime.standby.etcd import Put
from loopwright.runtime.standby.lease import EtcdSession
from loopwright.runtime.state.write_authority import NotOwner
from support.fake_unit import now, simulated
from support.simulated_time import freeze_process


@pytest.fixture
def outages(unit, monkeypatch):
    """Call it in the test: the wall clock then keeps simulated time, and 30 s is too long an outage."""

    def begin():
        start, loop = time.time(), asyncio.get_running_loop()
        monkeypatch.setattr(time, "time", lambda: start + loop.time())
        unit.site["resume_within"] = "30s"

    return begin


@pytest.mark.parametrize(("outage", "mode"), [(10, "auto"), (40, "manual")])
@simulated
async def test_a_dead_owners_lease_that_etcd_revives_does_not_hide_a_power_cut(
    instance, etcd, outages, outage, mode
):
    outages()
    one = await instance("one").start()
    await one.kill()
    power_cut = asyncio.create_task(etcd.restart(outage))
    await sleep(outage - 2.5)
    await one.start()
    await power_cut
    await sleep(6)
    assert one.modes == [mode, mode]


@simulated
async def test_an_earlier_hand_over_does_not_excuse_a_long_outage(instance, etcd, outages):
    outages()
    one, two = await instance.pair()
    await one.election.hand_over(None, "tester")
    await sleep(2)
    await etcd.restart(40)
    await sleep(4)
    assert two.modes == ["manual", "manual"]


@simulated
async def test_a_long_pause_is_an_outage_even_if_the_watch_is_slow_to_say_so(instance, etcd, outages):
    outages()
    one = await instance("one").start()
    etcd.watch_every = 0.5
    await sleep(1)
    freeze_process(40)
    await sleep(8)
    assert one.modes == ["manual", "manual"]


@simulated
async def test_the_same_epoch_from_a_wiped_etcd_is_not_taken_for_our_own(instance, etcd):
    one, two = await instance.pair()
    etcd.cut.add(one.endpoint)
    await etcd.restart(1, wiped=True)
    await sleep(4)
    etcd.cut.clear()
    await two.command("a", setpoint=45.0)
    await sleep(4)
    with pytest.raises(NotOwner, match='"two"'):
        await one.command("a", mode="manual")
    await two.kill()
    await sleep(5)
    assert (one.modes[0], one.loop("a")["setpoint"]) == ("auto", 45.0)


@pytest.mark.parametrize("folder", ["epoch", "loops", "tuning", "alive", "owner"])
@simulated
async def test_a_deleted_key_loses_nothing(instance, etcd, folder):
    one, two = await instance.pair()
    await one.election.hand_over(None, "tester")
    etcd.cut.add(one.endpoint)
    await sleep(1)
    await two.command("a", setpoint=45.0)
    await two.runtime.retune(two.retuned(3.0), "engineer")
    etcd.commit({}, [Put(f"loopwright/{folder}/unit", None)])
    await sleep(3)
    await two.kill()
    etcd.cut.clear()
    await sleep(6)
    assert (one.modes[0], one.loop("a")["setpoint"]) == ("auto", 45.0)
    assert one.runtime.scanner.unit.tuning == two.retuned(3.0)


@simulated
async def test_a_full_etcd_refuses_commands_and_hand_overs_and_control_goes_on(instance, etcd):
    one, _ = await instance.pair()
    await sleep(3)
    etcd.full, connections = True, etcd.connections
    with pytest.raises(Refusal, match="space exceeded"):
        await one.election.hand_over(None, "tester")
    with pytest.raises(Refusal, match="space exceeded"):
        await one.command("a", setpoint=45.0)
    await sleep(5)
    assert (one.modes, etcd.connections) == (["auto", "auto"], connections)


@simulated
async def test_a_claim_that_cannot_be_taken_up_is_released(instance, etcd):
    one = await instance("one").start()
    claim = etcd.keys["loopwright/owner/unit"]
    later = [Put(f"loopwright/{folder}/unit", b'{"format": 2}') for folder in ("loops", "alive")]
    etcd.commit({}, [*later, Put("loopwright/owner/unit", claim.value, claim.lease)])
    await sleep(2)
    assert (one.role, "loopwright/owner/unit" in etcd.keys) == ("standby", False)


@simulated
async def test_a_damaged_alive_record_leaves_loops_in_manual_but_not_without_an_owner(instance, etcd):
    etcd.commit({}, [Put("loopwright/alive/unit", b"?")])
    one = await instance("one").start()
    assert one.modes == ["manual", "manual"]


@simulated
async def test_a_ramp_that_starts_during_a_hand_over_holds_it_up(unit, instance):
    unit.site["loops"]["a"]["rate"] = 2.0
    one, _ = await instance.pair()
    await one.runtime.scanner.next_scan()
    handing = asyncio.create_task(one.election.hand_over(None, "engineer"))
    await sleep(0.1)
    await one.command("a", mode="manual", output=50.0)
    with pytest.raises(Refusal, match="still ramping to its manual value"):
        await handing
    await sleep(10)
    assert unit.memory["va"] == 50.0


@simulated
async def test_a_drained_owner_that_is_stopped_during_a_ramp_still_hands_over(unit, instance):
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    unit.site["loops"]["a"]["rate"] = 1.0
    one, two = await instance.pair()
    await one.command("a", mode="manual", output=10.0)
    await two.election.drain("one", True, "tester")
    await sleep(1)
    await one.stop()
    assert set(one.plc.written("ready")) == {1}


@simulated
async def test_a_trip_in_the_last_scan_reaches_the_successor(unit, instance):
    unit.site["loops"]["a"] |= {"safe_output": 10.0}
    one, two = await instance.pair()
    await one.runtime.scanner.next_scan()
    await sleep(0.3)
    unit.memory["a"] = float("nan")
    await one.election.hand_over(None, "tester")
    await sleep(4)
    assert two.modes[0] == "safe"


@simulated
async def test_the_successor_does_not_write_what_it_read_before_it_took_over(unit, instance):
    one, two = await instance.pair()
    await one.command("a", mode="manual")
    await two.runtime.scanner.next_scan()
    two.plc.latency = 1.2

    def recover():
        two.plc.latency = 0.001

    two.plc.program = recover
    await sleep(0.1)
    await one.command("a", output=12.0)
    await one.election.hand_over(None, "tester")
    await sleep(6)
    assert (two.modes[0], unit.memory["va"]) == ("manual", 12.0)


@simulated
async def test_a_hand_over_waits_for_a_slow_write(unit, instance):
    one, two = instance("one"), instance("two")
    for each in (one, two):
        each.site["standby"]["lease"] = "10s"
        await each.start()
    await one.runtime.scanner.next_scan()

    def slow_down():
        one.plc.latency = 6.0

    one.plc.program = slow_down
    await sleep(1.5)
    await one.election.hand_over(None, "tester")
    await sleep(8)
    assert one.plc.writes[-1][0] < two.plc.writes[0][0] < now()


@simulated
async def test_files_that_were_edited_during_a_stop_leave_no_alarm(instance):
    one = await instance("one").start()
    await one.stop()
    one.site["loops"]["a"]["limits"] = [0, 90]
    await one.start()
    assert (one.role, one.alarms) == ("owner", {})


@simulated
async def test_a_standby_that_cannot_use_the_retune_verifies_nothing_again(instance):
    one, two = await instance("one").start(), instance("two")
    two.tuning["loops"][0]["kp"] = 1.0
    await two.start()
    await one.runtime.retune(one.retuned(3.0), "engineer")
    for setpoint in (45.0, 46.0):
        await one.command("a", setpoint=setpoint)
        await sleep(1)
    assert (two.loop("a")["setpoint"], len(two.verified)) == (46.0, 1)


@simulated
async def test_the_epoch_rises_above_that_of_each_device_as_it_appears(unit, instance):
    handshakes = []
    for device, loop in (("plc", "a"), ("dcs", "b")):
        roles = ("heartbeat", "ready", "permit", "active", "epoch", "seal", "accepted_epoch")
        tags = {role: f"{device}_{role}" for role in roles}
        unit.add_tags(*tags.values(), f"r{loop}", device=device)
        unit.site["loops"][loop]["readback"] = f"r{loop}"
        handshakes.append({"kind": "watchdog", **tags})
    unit.site["handshake"] = handshakes
    unit.memory.update(plc_accepted_epoch=40, dcs_accepted_epoch=50)
    one = instance("one")
    one.plc.state = one.dcs.state = "absent"
    await one.start()
    for device in (one.plc, one.dcs):
        device.state = "up"
        await sleep(5)
    assert set(one.dcs.written("dcs_epoch")) == {51}


@simulated
async def test_an_outer_loops_manual_output_is_not_left_behind(unit, instance):
    unit.tuning["loops"][1] |= {"mv": "a", "cascade": True}
    del unit.site["tags"]["vb"]
    one, two = await instance.pair()
    await sleep(3)
    await one.runtime.scanner.next_scan()
    await one.command("b", mode="manual", output=40.0)
    with pytest.raises(Refusal, match="still ramping to its manual value"):
        await one.election.hand_over(None, "tester")
    await sleep(1)
    await one.election.hand_over(None, "tester")
    await sleep(4)
    assert (two.modes, two.loop("a")["setpoint"]) == (["auto", "manual"], 40.0)


@pytest.mark.parametrize("turns", range(4))
@simulated
async def test_a_session_that_is_cancelled_as_it_fails_does_end(etcd, turns):
    session = EtcdSession(Standby.parse({"etcd": ["127.0.0.1:2379"]}))
    running = asyncio.create_task(session.run())
    await sleep(1)
    with pytest.raises(Refusal, match="lease not found"):
        await session.commit({}, [Put("note", b"text", lease=99)])
    for _ in range(turns):
        await sleep(0)
    running.cancel()
    await sleep(1)
    assert running.cancelled()
