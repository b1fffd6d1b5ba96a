"""What survives a restart, a failing disk, a retune and a reload."""

import asyncio
import copy
import gc
import shutil
import sqlite3
import threading
import time
from asyncio import sleep
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from loopwright.config import InputError, Refusal, Tuning
from loopwright.runtime.state.store import StateStore, state_path
from support.fake_unit import now, simulated
from support.web import serving


def tripled(unit):
    gains = [{**loop, "kp": 3 * loop["kp"], "ki": 3 * loop["ki"]} for loop in reversed(unit.tuning["loops"])]
    return Tuning.parse({**unit.tuning, "loops": gains})


def kp(runtime):
    return runtime.scanner.controller.tuning.loops[0].kp


def later(monkeypatch, seconds):
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + seconds)


@simulated
async def test_what_was_acknowledged_survives_a_kill_and_is_audited(unit):
    async with unit.running(killed=True) as runtime:
        await runtime.retune(tripled(unit), "engineer")
        assert await unit.command("b", mode="manual")
        assert await unit.command("a", setpoint=44.0)
    async with unit.running() as runtime:
        assert (unit.modes, unit.loop("a")["setpoint"], kp(runtime)) == (["auto", "manual"], 44.0, 6.0)
        assert "saved retune, and differ from" in unit.alarms["retune", "unit"]
        retune, *commands = await runtime.state_writer.audit(10)
    assert [entry[1:] for entry in commands] == [
        ("tester", "b", "mode", "auto", "manual"),
        ("tester", "a", "setpoint", 50.0, 44.0),
    ]
    assert (retune.who, "kp = 2.0" in retune.old, "kp = 6.0" in retune.new) == ("engineer", True, True)
    assert abs(retune.time - time.time()) < 600


@pytest.mark.parametrize(
    ("outage", "limit", "mode"),
    [(240, None, "auto"), (301, None, "manual"), (3000, "1h", "auto"), (-3600, None, "manual")],
)
@simulated
async def test_auto_resumes_only_after_a_short_outage(unit, monkeypatch, outage, limit, mode):
    unit.site |= {"resume_within": limit} if limit else {}
    async with unit.running(killed=True):
        await unit.command("a", setpoint=44.0)
    later(monkeypatch, outage)
    for _ in range(2):  # the second outage is short, and must not bring auto back
        async with unit.running(killed=True):
            assert (unit.modes[0], unit.loop("a")["setpoint"]) == (mode, 44.0)


@simulated
async def test_a_quiet_day_of_running_is_not_an_outage(unit, monkeypatch):
    async with unit.running(killed=True):
        later(monkeypatch, 86_400)
        await sleep(3)
    async with unit.running():
        assert unit.modes == ["auto", "auto"]


@simulated
async def test_a_latch_and_a_default_setpoint_survive_a_restart(unit):
    unit.site["loops"]["a"] = {"start": "auto", "latch": True}
    async with unit.running():
        unit.memory["a"] = np.nan
        await sleep(30)  # longer than the loop rides through
    unit.memory["a"] = 20.0
    async with unit.running():
        assert (unit.modes[0], unit.loop("a")["setpoint"]) == ("hold", 49.0)


@simulated
async def test_saved_state_that_no_longer_fits_leaves_the_loop_in_manual(unit):
    async with unit.running():
        await unit.command("a", setpoint=90.0)
    unit.site["loops"]["a"]["setpoint_limits"] = [0, 60]
    unit.add_tags("other", range=[0, 100])
    unit.tuning["loops"][1]["mv"] = "other"
    async with unit.running():
        assert unit.modes == ["manual", "manual"]
        assert "outside its limits" in unit.alarms["resume", "a"]
        assert 'was "vb"' in unit.alarms["resume", "b"]


@simulated
async def test_a_tuning_file_changed_after_a_retune_wins_and_the_conflict_is_reported(unit):
    async with unit.running() as runtime:
        await runtime.retune(tripled(unit), "engineer")
    unit.tuning["loops"][0]["kp"] = 1.0
    async with unit.running() as runtime:
        assert kp(runtime) == 1.0
        assert "conflicts" in unit.alarms["retune", "unit"]


@simulated
async def test_a_retune_is_bumpless_and_one_that_fails_its_verdict_changes_nothing(unit):
    async with unit.running() as runtime:
        unit.objection = lambda _: Refusal("unstable")
        with pytest.raises(Refusal, match="unstable"):
            await runtime.retune(tripled(unit), "engineer")
        await sleep(1)
        unit.objection = lambda _: None
        await runtime.retune(tripled(unit), "engineer")
        await sleep(2)
    assert unit.plc.written("va") == pytest.approx([63.0, 63.1, 63.4, 63.7])


@simulated
async def test_a_second_instance_on_the_same_state_is_refused(unit):
    async with unit.running():
        with pytest.raises(Refusal, match="another instance"):
            await unit.open()


@simulated
async def test_on_a_full_disk_control_goes_on_and_manual_still_applies(unit):
    async with unit.running() as runtime:
        database = runtime.state_writer._store._db
        database.execute("PRAGMA max_page_count = 1")  # SQLite's own "database or disk is full"
        with pytest.raises(Refusal, match="disk is full"):
            for _ in range(500):
                await unit.command("a", setpoint=50.0)
        with pytest.raises(Refusal, match="disk is full"):
            await unit.command("a", setpoint=44.0)
        assert await unit.command("b", mode="manual", output=35.0) is False
        await sleep(10)
        assert (unit.modes, unit.memory["vb"], unit.loop("a")["setpoint"]) == (["auto", "manual"], 35.0, 50.0)
        assert ("storage", "unit") in unit.alarms

        database.execute("PRAGMA max_page_count = 100000")
        await sleep(3)
        assert not unit.alarms
    assert np.diff(unit.plc.written("va")) == pytest.approx(0.1)
    async with unit.running() as runtime:
        assert (unit.modes, unit.loop("a")["setpoint"]) == (["auto", "manual"], 50.0)
        assert (await runtime.state_writer.audit(1))[0].new == 35.0


@pytest.fixture
def disk(monkeypatch):
    """An event. While it is clear, writes to the state hang."""
    answers, save = threading.Event(), StateStore.save

    def slow_save(*arguments, **keywords):
        threading.current_thread().stuck = not answers.is_set()
        answers.wait()
        save(*arguments, **keywords)

    def revive():
        for thread in threading.enumerate():
            thread.stuck = False
        answers.set()

    answers.set()
    answers.revive = revive
    monkeypatch.setattr(StateStore, "save", slow_save)
    yield answers
    answers.set()


@simulated
async def test_a_command_refused_by_a_hung_disk_does_not_come_true_later(unit, disk):
    async with unit.running(killed=True) as runtime:
        disk.clear()
        with pytest.raises(Refusal, match="does not answer"):
            await unit.command("a", setpoint=44.0)
        assert await unit.command("b", mode="manual") is False
        disk.revive()
        await sleep(5)
        assert runtime.statistics.overruns == 0
    async with unit.running():
        assert (unit.modes, unit.loop("a")["setpoint"]) == (["auto", "manual"], 50.0)


@simulated
async def test_a_save_that_fails_after_it_was_given_up_leaves_no_traceback(unit, disk, monkeypatch):
    def fail(*_, **__):
        raise sqlite3.OperationalError("database is locked")

    unhandled = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: unhandled.append(context))
    async with unit.running():
        disk.clear()
        with pytest.raises(Refusal, match="does not answer"):
            await unit.command("a", setpoint=44.0)
        monkeypatch.setattr("loopwright.runtime.state.store._write", fail)
        disk.revive()
        await sleep(30)
    gc.collect()
    assert not unhandled


@simulated
async def test_manual_overtakes_an_auto_that_is_still_being_stored(unit, disk):
    async with unit.running(killed=True):
        disk.clear()
        auto = asyncio.create_task(unit.command("a", mode="auto"))
        await sleep(0.1)
        manual = asyncio.create_task(unit.command("a", mode="manual"))
        await sleep(0.1)
        assert unit.modes[0] == "manual"
        disk.revive()
        with pytest.raises(Refusal, match="put in manual while"):
            await auto
        assert await manual
    async with unit.running():
        assert unit.modes[0] == "manual"


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda unit: unit.site.update(perod="2s"), "perod"),
        (lambda unit: unit.tuning["loops"][0].update(kp="much"), "kp"),
        (lambda unit: unit.site.update(api={"listen": "127.0.0.1:9"}), "needs a restart"),
        (lambda unit: unit.site["loops"].update(a={"setpoint_limits": [0, 10]}), "then reload"),
        (lambda unit: setattr(unit, "objection", lambda _: Refusal("unstable")), "unstable"),
    ],
)
@simulated
async def test_a_bad_reload_is_refused_and_the_old_files_keep_running(unit, spoil, reason):
    async with unit.running() as runtime:
        unit.tuning["loops"][0]["ki"] = 1.0
        spoil(unit)
        unit.save()
        with pytest.raises((InputError, Refusal), match=reason):
            await runtime.reload("tester")
        await sleep(2)
        assert reason in unit.alarms["reload", "unit"]
    assert unit.plc.written("va") == pytest.approx([63.0, 63.1, 63.2])


@pytest.mark.parametrize(("period", "connections"), [("1s", 1), ("500ms", 2)])
@simulated
async def test_a_reload_is_bumpless_keeps_commands_and_never_drops_ready(unit, period, connections):
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    async with unit.running() as runtime:
        await unit.command("b", setpoint=44.0, mode="manual")
        unit.tuning["loops"][0] |= {"kp": 9.0, "ki": 0.2}
        unit.site["period"] = period
        unit.save()
        await runtime.reload("tester")
        reloaded = now()
        await sleep(5)
        assert (unit.modes, unit.loop("b")["setpoint"], kp(runtime)) == (["auto", "manual"], 44.0, 9.0)
        assert (unit.plc.connections, set(unit.plc.written("ready"))) == (connections, {1.0})
    assert np.abs(np.diff(unit.plc.written("va"))).max() < 0.201
    assert unit.plc.written("va", reloaded)[-1] == pytest.approx(64.0, abs=0.11)


@simulated
async def test_a_reload_keeps_a_retune_while_the_tuning_file_is_unchanged(unit):
    async with unit.running() as runtime:
        await runtime.retune(tripled(unit), "engineer")
        await runtime.reload("tester")
        assert kp(runtime) == 6.0


@simulated
async def test_a_reload_cannot_take_a_neighbours_valve(unit):
    async with unit.running() as runtime:
        neighbour = copy.copy(runtime.config)
        object.__setattr__(neighbour, "site", runtime.config.site.model_copy(update={"name": "other"}))
        runtime.neighbours = [SimpleNamespace(config=neighbour)]
        with pytest.raises(InputError, match="also written"):
            await runtime.reload("tester")


def test_state_of_version_1_opens(tmp_path):
    with sqlite3.connect(tmp_path / "unit.db") as database:
        database.executescript(Path(__file__).with_name("state-1.sql").read_text())
    database.close()
    store = StateStore(tmp_path / "unit.db")
    assert store.state.loops == {
        "top": ("reflux", (96.5, True, False)),
        "bottom": ("steam", (None, False, False)),
    }
    assert (store.state.alive_at, store.state.retune) == (1.8e9, ("new", "old"))
    assert store.audit(5) == [(1.8e9, "api at 127.0.0.1", "top", "setpoint", 96.0, 96.5)]
    store.close()


def test_newer_state_is_refused_and_left_as_it_is(tmp_path):
    sqlite3.connect(newer := tmp_path / "newer.db").execute("PRAGMA user_version = 2").connection.close()
    before = newer.read_bytes()
    with pytest.raises(InputError, match="upgrade"):
        StateStore(newer)
    assert newer.read_bytes() == before


def test_any_unit_name_gets_a_file_of_its_own_inside_the_folder(tmp_path):
    paths = {state_path(tmp_path, name, shadow=False) for name in ("a/b", "../a", "a.shadow", "a", "Kühler")}
    paths.add(state_path(tmp_path, "a", shadow=True))
    assert (len(paths), {path.parent for path in paths}) == (6, {tmp_path})


@simulated
async def test_a_reload_does_not_keep_a_healthy_plc_waiting_for_a_hung_device(unit):
    unit.site["period"], unit.site["devices"]["dcs"]["timeout"] = "100ms", "5s"
    async with unit.running() as runtime:
        unit.dcs.state, unit.site["tags"]["a"]["unit"] = "hung", "%"
        unit.save()
        await runtime.reload("tester")
        await sleep(5)
    assert np.diff([time for time, *_ in unit.plc.writes]).max() < 0.5


@simulated
async def test_a_reload_that_reconnects_does_not_cut_a_manual_move_short(unit):
    unit.site["loops"]["a"]["rate"] = 1.0
    async with unit.running() as runtime:
        await unit.command("a", mode="manual", output=50.0)
        unit.site["tags"]["a"]["unit"] = "%"
        unit.save()
        with pytest.raises(Refusal, match="still ramping to its manual value"):
            await runtime.reload("tester")
        await sleep(20)
        await runtime.reload("tester")
    assert unit.memory["va"] == 50.0


@simulated
async def test_a_command_is_not_called_durable_once_the_state_has_been_deleted(unit):
    async with unit.running() as runtime:
        shutil.rmtree(runtime.config.site.state_dir)
        assert await unit.command("a", mode="manual") is False


@simulated
async def test_a_command_that_a_hung_disk_may_yet_store_is_not_answered_as_refused(unit, disk):
    async with serving(unit) as client:
        disk.clear()
        answer = await client.post("/api/loops/a", json={"setpoint": 44.0})
        assert (answer.status_code, "may have been saved" in answer.json()["error"]) == (503, True)
        disk.revive()
