"""A damaged state file on an instance that has a standby."""

from asyncio import sleep

import pytest

from support.fake_unit import simulated

ALARM = "state", "unit"


@pytest.fixture(autouse=True)
def plc(unit):
    unit.use_watchdog()
    unit.memory["permit"] = 1
    unit.plc.program = lambda: unit.memory.update(active=unit.memory["ready"])


async def kill_and_damage(instance):
    await instance.kill()
    (instance.path.with_name("state") / "unit.db").write_bytes(b"garbage")


@simulated
async def test_the_state_comes_from_etcd_and_ready_is_not_held_down(instance):
    one = await instance("one").start()
    await one.runtime.retune(one.retuned(3.0), "engineer")
    await one.command("a", setpoint=44.0)
    await one.command("b", mode="manual")
    await kill_and_damage(one)
    for _ in range(2):  # the alarm outlasts a restart
        one.plc.writes.clear()
        await one.start()
        await sleep(8)
        assert (one.role, one.modes, one.loop("a")["setpoint"]) == ("owner", ["auto", "manual"], 44.0)
        assert (one.runtime.scanner.unit.tuning.loops[0].kp, set(one.plc.written("ready"))) == (3.0, {1})
        assert "unit.damaged" in one.alarms[ALARM] and "recovered from etcd" in one.alarms[ALARM]
        await one.kill()


@simulated
async def test_with_no_state_in_etcd_ready_stays_down_through_a_restart_and_a_takeover(instance, etcd):
    one = await instance("one").start()
    await kill_and_damage(one)
    await etcd.restart(1, wiped=True)
    for _ in range(2):
        one.plc.writes.clear()
        await one.start()
        await sleep(8)
        assert (one.role, set(one.plc.written("ready"))) == ("owner", {0})
        assert "put in manual" in one.alarms[ALARM]
        await one.kill()

    two = await instance("two").start()
    await sleep(8)
    assert (two.role, set(two.plc.written("ready"))) == ("owner", {0})
    await one.start()
    two.runtime.alarms.acknowledge(*ALARM, "operator")
    await sleep(8)
    assert (two.memory["ready"], two.modes) == (1, ["manual", "manual"])

    await two.kill()
    await sleep(8)
    assert (one.role, one.memory["ready"], one.modes) == ("owner", 1, ["manual", "manual"])
    await one.kill()
