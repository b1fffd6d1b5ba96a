"""A state file that is empty or damaged must never let a loop start in auto."""

import errno
import os
import random
import shutil
import sqlite3
from asyncio import sleep
from contextlib import closing
from pathlib import Path

import pytest

from loopwright.config import InputError, Tuning
from loopwright.runtime.control import Intent
from loopwright.runtime.state.store import AuditEntry, SavedLoop, State, StateStore
from support.fake_unit import simulated
from support.web import client_of, serving

ALARM, PAGE = ("state", "unit"), 4096
ACKNOWLEDGE = "/api/units/unit/alarms/acknowledge"
PAIRING = {"a": "va"}


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def execute(script):
    def damage(path):
        with closing(sqlite3.connect(path)) as db:
            db.executescript(script)

    return damage


def overwrite_page_of(table):
    def damage(path):
        with closing(sqlite3.connect(path)) as db:
            (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
        rewrite(lambda data: data[: (page - 1) * PAGE] + b"\xa5" * PAGE + data[page * PAGE :])(path)

    return damage


DAMAGE = {
    "empty": rewrite(lambda _: b""),
    "one byte": rewrite(lambda data: data[:1]),
    "truncated at a page": rewrite(lambda data: data[: 2 * PAGE]),
    "truncated in the last page": rewrite(lambda data: data[:-10]),
    "zeros": rewrite(lambda data: bytes(len(data))),
    "garbage": rewrite(lambda data: random.Random(1).randbytes(len(data))),
    "garbage in the log": lambda path: Path(f"{path}-wal").write_bytes(b"\xa5" * 9000),
    "a wild version": execute("PRAGMA user_version = 123456789"),
    "another program's": execute("DROP TABLE loops; PRAGMA user_version = 0"),
    "the loops' page": overwrite_page_of("loops"),
    "the audit trail's page": overwrite_page_of("audit"),
    "an index's page": overwrite_page_of("audit_by_kind"),
    "no table": execute("DROP TABLE audit"),
    "no rows": execute("DELETE FROM loops"),
    "text for a set point": execute("UPDATE loops SET setpoint = 'high'"),
    "an infinite set point": execute("UPDATE loops SET setpoint = 9e999"),
    "no such mode": execute("UPDATE loops SET auto = 7"),
    "a name that is not text": execute("UPDATE loops SET name = CAST(x'ff' AS TEXT) WHERE name = 'a'"),
    "text for a time": execute("UPDATE unit SET value = 'noon' WHERE key = 'alive_at'"),
    "a garbled retune": execute("UPDATE unit SET value = '[[loo' WHERE key = 'retune'"),
    "half a retune": execute("DELETE FROM unit WHERE key = 'retune'"),
    "a bad audit entry": execute("UPDATE audit SET time = 'noon'"),
}


async def damaged(unit, damage=DAMAGE["empty"]):
    """Runs the unit once, and damages what that stored."""
    async with unit.running() as runtime:
        loops = [gains | {"kp": 3.0} for gains in unit.tuning["loops"]]
        await runtime.retune(Tuning.parse(unit.tuning | {"loops": loops}), "engineer")
        await unit.command("a", setpoint=44.0)
    damage(path := unit.path.with_name("state") / "unit.db")
    unit.plc.writes.clear()
    return path


@pytest.mark.parametrize("damage", DAMAGE)
@simulated
async def test_the_file_is_kept_an_alarm_says_why_and_no_valve_moves(unit, damage):
    path = await damaged(unit, DAMAGE[damage])
    found = {file.name: file.read_bytes() for file in path.parent.glob("unit.db*")}
    valve = unit.memory["va"]
    async with unit.running() as runtime:
        await sleep(5)
        assert (unit.modes, unit.loop("a")["setpoint"]) == (["manual", "manual"], 50.0)
        assert "was damaged (" in unit.alarms[ALARM] and "unit.damaged" in unit.alarms[ALARM]
        assert [entry.what for entry in await runtime.state_writer.audit(9)] == ["state lost"]
        assert await unit.command("a", setpoint=45.0)
    assert set(unit.plc.written("va")) <= {valve}
    assert {name: path.with_name(name.replace(".db", ".damaged")).read_bytes() for name in found} == found


@pytest.mark.parametrize("handshake", [{}, {"echo": "echo"}])
@simulated
async def test_ready_stays_down_through_restarts_and_reloads_until_the_alarm_is_acknowledged(unit, handshake):
    def program():
        unit.memory.update(echo=unit.memory["beat"], active=unit.memory["ready"])

    unit.use_watchdog(**handshake)
    unit.memory["permit"], unit.plc.program = 1, program
    await damaged(unit)
    unit.memory["ready"] = 1  # as a crash leaves it
    for period in ("500ms", "1s"):
        async with unit.running(killed=True) as runtime:
            assert unit.memory["ready"] == 0
            unit.site["period"] = period
            unit.save()
            await runtime.reload("tester")
            await sleep(20)
            assert "acknowledged" in unit.loop("a")["why"]
    assert set(unit.plc.written("ready")) == {0}

    async with unit.running(killed=True) as runtime, client_of(runtime) as client:
        answer = await client.post(ACKNOWLEDGE, json={"kind": "state", "subject": "unit"})
        assert (answer.json()["durable"], runtime.alarms.listed) == (True, [])
    async with unit.running():
        await sleep(8)
        assert (unit.memory["ready"], unit.modes, unit.alarms) == (1, ["manual", "manual"], {})


@simulated
async def test_acknowledging_raises_ready_and_leaves_the_loops_in_manual(unit):
    unit.use_watchdog()
    unit.memory["permit"] = 1
    await damaged(unit)
    async with serving(unit) as client:
        await sleep(5)
        assert unit.memory["ready"] == 0
        await client.post(ACKNOWLEDGE, json={"all": True})
        await sleep(4)
        assert (unit.memory["ready"], unit.loop("a")["target_mode"]) == (1, "manual")


@simulated
async def test_manual_is_stored_before_any_scan_and_a_mode_tag_left_at_auto_does_not_undo_it(unit):
    unit.add_tags("switch")
    unit.site["loops"]["a"]["mode_tag"], unit.memory["switch"] = "switch", 1
    path = await damaged(unit)
    (await unit.open()).close()  # as when the port then proves to be taken
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT name, auto FROM loops").fetchall() == [("a", 0), ("b", 0)]
    async with unit.running():
        await sleep(3)
        assert (unit.modes, ALARM in unit.alarms) == (["manual", "manual"], True)


@simulated
async def test_a_first_start_that_got_no_further_than_the_state_is_not_damage(unit):
    (await unit.open()).close()
    async with unit.running():
        assert (unit.modes, unit.alarms) == (["auto", "auto"], {})


def sound_file(path):
    store = StateStore(path)
    loops = {"a": SavedLoop("va", Intent(44.0, True, False))}
    store.save(State(1e9, loops), (), [AuditEntry(1e9, "ann", "a", "setpoint", 50.0, 44.0)], retuned=False)
    return store


def test_an_earlier_damaged_file_is_not_overwritten(tmp_path):
    for content in (b"first", b"second"):
        (tmp_path / "unit.db").write_bytes(content)
        StateStore(tmp_path / "unit.db", PAIRING).close()
    kept = [(tmp_path / name).read_bytes() for name in ("unit.damaged", "unit.damaged.2")]
    assert kept == [b"first", b"second"]


def test_the_log_of_an_emptied_file_is_kept_and_that_of_a_deleted_file_is_not_replayed(tmp_path):
    store = sound_file(tmp_path / "live" / "unit.db")
    for name in ("emptied", "deleted"):
        shutil.copytree(tmp_path / "live", tmp_path / name)  # as a kill leaves it
    store.close()
    log = (tmp_path / "emptied" / "unit.db-wal").read_bytes()
    (tmp_path / "emptied" / "unit.db").write_bytes(b"")
    (tmp_path / "deleted" / "unit.db").unlink()
    StateStore(tmp_path / "emptied" / "unit.db", PAIRING).close()
    assert log and (tmp_path / "emptied" / "unit.damaged-wal").read_bytes() == log
    with closing(StateStore(tmp_path / "deleted" / "unit.db", PAIRING)) as store:
        assert store.state == State()


@pytest.mark.parametrize("earlier_saves", [0, 20])
def test_a_damaged_log_never_brings_back_an_older_mode_but_a_torn_last_save_is_no_damage(
    tmp_path, earlier_saves
):
    def save(auto):
        store.save(State(2e9, {"a": SavedLoop("va", Intent(44.0, auto, False))}), (), (), retuned=False)

    def reopened(log):
        shutil.rmtree(copy := tmp_path / "copy", ignore_errors=True)
        shutil.copytree(live.parent, copy)  # as a kill leaves it
        (copy / "unit.db-wal").write_bytes(log)
        with closing(StateStore(copy / "unit.db", PAIRING)) as other:
            return other.state.loops["a"].intent.auto, other.state.loss is not None

    with closing(sound_file(live := tmp_path / "live" / "unit.db")) as store:
        for _ in range(earlier_saves):  # their frames stay behind the newer ones
            save(auto=True)
        with closing(sqlite3.connect(live)) as db:
            db.execute("PRAGMA wal_checkpoint(RESTART)")
        save(auto=False)
        older = Path(f"{live}-wal").read_bytes()
        save(auto=False)
        log = Path(f"{live}-wal").read_bytes()
        changed = (n for n, byte in enumerate(older) if byte != log[n])
        last = next(changed, len(older))  # where the last save begins
        assert reopened(log) == (False, False)
        for n in (9, 17, 25, 33, 50, 100, last - 100):
            assert reopened(log[:n] + bytes([log[n] ^ 1]) + log[n + 1 :]) == (False, True), n
        for torn in (log[: last + 100], log[:last] + bytes(512) + log[last + 512 :]):
            assert reopened(torn) == (False, False)


@pytest.mark.parametrize("failing", range(4))
def test_a_failure_at_any_step_of_setting_aside_still_ends_in_manual(tmp_path, monkeypatch, failing):
    (path := tmp_path / "unit.db").write_bytes(b"garbage")
    Path(f"{path}-wal").write_bytes(b"its log")
    steps, replace = iter(range(99)), Path.replace

    def replace_or_fail(source, target):
        if next(steps) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_or_fail)
    with pytest.raises(InputError, match="No space"):
        StateStore(path, PAIRING)
    with closing(StateStore(path, PAIRING)) as store:
        assert store.state.loops == {"a": ("va", (None, False, False))}
        assert store.state.loss.cause.endswith("unit.damaged")
    kept = {file.name: file.read_bytes() for file in tmp_path.glob("unit.damaged*")}
    assert kept == {"unit.damaged": b"garbage", "unit.damaged-wal": b"its log"}


@pytest.mark.parametrize("stride", [11, pytest.param(1, marks=pytest.mark.soak)])
def test_no_single_changed_byte_keeps_the_unit_from_starting_and_saving(tmp_path, stride):
    sound_file(tmp_path / "unit.db").close()
    sound = (tmp_path / "unit.db").read_bytes()
    used = [n for n, byte in enumerate(sound) if byte and n >= 100]
    for n in [*range(100), *used[::stride]]:
        for flip in (0x80,) if stride > 1 else (0x01, 0x04, 0x20, 0x80):
            (path := tmp_path / f"{n}-{flip}" / "unit.db").parent.mkdir()
            path.write_bytes(sound[:n] + bytes([sound[n] ^ flip]) + sound[n + 1 :])
            try:
                store = StateStore(path, PAIRING)
            except InputError as error:
                assert (n, "upgrade" in str(error)) == (63, True)  # the version's last byte
                continue
            with closing(store):
                assert list(store.state.loops) == ["a"]  # a loop without its row would obey `start`
                entry = AuditEntry(2e9, "ann", "a", "mode", "auto", "manual")
                loops = {"a": SavedLoop("va", Intent(1.0, False, False))}
                store.save(State(2e9, loops), (), [entry], retuned=True)
                assert store.audit(5)[-1] == entry
            with closing(StateStore(path, PAIRING)) as store:
                assert store.state.loops["a"].intent.auto is False, (n, flip)
