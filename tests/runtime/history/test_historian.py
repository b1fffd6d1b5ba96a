"""History in a running unit, on the simulated clock."""

import asyncio
import csv
import io
import shutil
import threading
from asyncio import sleep
from contextlib import asynccontextmanager
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from loopwright.config.site.site import History
from loopwright.config.steptest import StepPlan
from loopwright.runtime import unit as unit_module
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.design_services import DesignServices
from loopwright.runtime.history import health_monitor, historian
from loopwright.runtime.history.archive import Archive
from loopwright.runtime.history.export import export
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.recorder import ScanRecorder
from loopwright.runtime.history.statistics import totals
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.web import make_app
from support.fake_unit import now, simulated
from support.history import EPOCH

ALARM = "history", "unit"


@pytest.fixture(autouse=True)
def simulated_wall_clock(monkeypatch):
    """Blocks go to the disk every ten simulated seconds."""
    clock = SimpleNamespace(time=lambda: EPOCH + now(), monotonic=now)
    for module in ("history.recorder", "history.health_monitor", "web.routes.history"):
        monkeypatch.setattr(f"loopwright.runtime.{module}.time", clock)
    monkeypatch.setattr(unit_module, "CHECKPOINT", 1e4)


@asynccontextmanager
async def serving(unit, **options):
    async with unit.running(**options) as runtime:
        transport = httpx.ASGITransport(make_app([runtime], ["secret"]))
        headers = {"Authorization": "Bearer secret"}
        address = "http://127.0.0.1/api/units/unit"
        async with httpx.AsyncClient(transport=transport, base_url=address, headers=headers) as client:
            yield client


def stored(unit, *headings):
    with HistoryReader(unit.runtime.historian.path, 0, np.inf) as reader:
        rows = list(csv.DictReader(io.StringIO("".join(export(reader)))))
    return [[float(row[heading]) if row[heading] else None for row in rows] for heading in headings]


@simulated
async def test_a_stop_stores_every_scan_with_the_outputs_that_were_written_and_the_measured_tags(unit):
    unit.add_tags("feed")
    unit.use_watchdog()
    unit.memory.update(feed=7.0, permit=1, active=1)
    async with unit.running() as runtime:
        await sleep(24)
    pv, output, feed = stored(unit, "a", "va", "feed")
    assert (pv, feed) == ([49.0] * runtime.statistics.scans, [7.0] * runtime.statistics.scans)
    assert output[-15:] == pytest.approx(unit.plc.written("va")[-15:])
    with pytest.raises(KeyError):
        stored(unit, "beat")


@simulated
async def test_a_step_in_manual_is_recorded_in_the_scan_that_wrote_it_and_then_as_read_back(unit):
    unit.site["loops"]["a"] = {}
    async with unit.running() as runtime:
        unit.plc.program = lambda: unit.memory.update(a=49 + (unit.memory["va"] - 63))
        test = runtime.scanner.plan_steptest(
            StepPlan.parse({"moves": {"va": [-5, 5]}, "settle": "10s", "bands": {"a": [40, 60]}})
        )
        runtime.commands.start_steptest(test, "tester")
        while test.running:
            await sleep(1)
            test.collect(test.first_row)
        unit.memory["va"] = 20.0
        await sleep(2)
    pv, output = np.array(stored(unit, "a", "va"))
    assert ({*output}, output[-1]) == ({63, 68, 58, 20}, 20)
    assert (pv[1:-2] - 49).tolist() == (output[:-3] - 63).tolist()  # each pv answers the row before


@simulated
async def test_a_failure_on_the_scans_path_is_an_alarm_and_a_reload_starts_again(unit, monkeypatch):
    def no_memory(*_):
        raise MemoryError

    async with unit.running() as runtime:
        with monkeypatch.context() as patch:
            patch.setattr(ScanRecorder, "_begin", no_memory)
            await sleep(25)
        assert "not being recorded" in unit.alarms[ALARM]
        assert runtime.statistics.scans == 26
        await runtime.reload("tester")
        await sleep(12)
        assert ALARM not in unit.alarms


@pytest.mark.parametrize(
    ("keys", "noticed_within"), [({"readback_lag": "0s", "readback_tolerance": 0.1}, 10), ({}, 25)]
)
@simulated
async def test_a_stuck_valve_is_recorded_where_it_is(unit, keys, noticed_within):
    unit.site["loops"]["a"] |= keys
    unit.add_tags("position", range=[0, 100])
    unit.site["loops"]["a"]["readback"], unit.memory["position"] = "position", 63.0
    unit.memory["a"] = 40.0
    async with unit.running():
        await sleep(noticed_within + 20)
    assert stored(unit, "va")[0][-20:] == [63.0] * 20
    assert unit.memory["va"] > 63.1


@simulated
async def test_a_shadow_run_has_its_own_file_and_records_the_readbacks_not_its_own_outputs(unit):
    async with unit.running(shadow=True) as runtime:
        await sleep(9)
    assert runtime.historian.path.name == "unit.shadow.history.db"
    assert stored(unit, "va") == [[63.0] * 10]


@simulated
async def test_time_on_standby_is_neither_auto_nor_manual(unit):
    async with unit.running() as runtime:
        await sleep(9)
        scanner = runtime.scanner
        standing_by = SimpleNamespace(**{**vars(scanner), "standing_by": True, "modes": scanner.modes})
        scanner._after_scan = lambda _: runtime.historian.record(standing_by)
        await sleep(10)
    found = totals(runtime.historian.path, ["a"], EPOCH, EPOCH + 30)
    assert (found.seconds[0], found.in_auto[0]) == pytest.approx((10, 10))
    assert stored(unit, "a") == [[49.0] * 20]


@simulated
async def test_reloads_and_restarts_carry_on_one_time_axis(unit):
    async with unit.running() as runtime:
        await sleep(4)
        unit.site["period"] = "2s"
        del unit.tuning["loops"][1], unit.site["loops"]["b"], unit.site["tags"]["b"]
        unit.save()
        await runtime.reload("tester")
        await sleep(5)
    await sleep(100)
    async with unit.running():
        pass
    times, a, b = stored(unit, "time (s)", "a", "b")
    assert times == pytest.approx([0, 1, 2, 3, 4, 5, 7, 9, 110], abs=0.1)
    assert (a, b) == ([49.0] * 9, [49.0] * 5 + [None] * 4)


@simulated
async def test_the_routes_join_the_file_and_what_is_still_in_memory(unit):
    async with serving(unit) as client:
        await sleep(14)
        unit.memory["a"] = np.nan
        await sleep(1)
        found = (await client.get("/trend?loop=a&last=60")).json()
        table = await client.get("/history.csv?loop=b")
    assert found["time"] == pytest.approx(EPOCH + np.arange(16), abs=0.1, rel=0)
    assert (found["pv"], found["auto"]) == ([49.0] * 15 + [None], [1.0] * 16)
    lines = table.text.splitlines()
    assert (lines[0], len(lines)) == ("time (s),recorded (unix),scans,b,vb,b.setpoint,b.auto", 17)


@simulated
async def test_bad_queries_are_refused_with_the_reason(unit):
    reasons = {
        "trend?last=5": "loop is missing",
        "trend?loop=c": 'no loop "c"',
        "trend?loop=a&last=nan": "last must be",
        "trend?loop=a&last=0": "empty",
        "trend?loop=a&points=1000000": "points must be",
        "trend?loop=a&start=1&last=5": "not both",
        "history.csv?loop=c": 'no loop "c"',
        "history.csv?start=1800000000000": "start must be",
        "health?start=9&end=5": "empty",
    }
    async with serving(unit) as client:
        for query, reason in reasons.items():
            answer = await client.get(f"/{query}")
            assert (answer.status_code, reason in answer.json()["error"]) == (422, True), query


@simulated
async def test_history_can_be_switched_off(unit):
    unit.site["history"] = {"record": False}
    async with serving(unit) as client:
        await sleep(15)
        assert "record = false" in (await client.get("/trend?loop=a")).json()["error"]
    assert not unit.runtime.historian.path.exists()


@simulated
async def test_a_full_disk_is_an_alarm_and_the_backlog_is_stored_when_there_is_room(unit, monkeypatch):
    disk = SimpleNamespace(free=1e6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    async with unit.running() as runtime:
        await sleep(35)
        assert "nearly full" in unit.alarms[ALARM]
        disk.free = 1e9
        await sleep(10)
        assert ALARM not in unit.alarms
    assert len(stored(unit, "a")[0]) == runtime.statistics.scans == 46


@simulated
async def test_a_hung_disk_costs_no_scan_bounded_memory_and_no_long_stop(unit, monkeypatch):
    released, calls = threading.Event(), []

    def hang(*_):
        calls.append(threading.current_thread())
        calls[-1].stuck = True
        released.wait()

    monkeypatch.setattr(Archive, "store", hang)
    monkeypatch.setattr(historian, "BACKLOG_BYTES", 5000)
    try:
        async with serving(unit) as client:
            await sleep(200)
            assert "does not answer" in unit.alarms[ALARM]
            assert sum(scans.values.nbytes for scans in unit.runtime.historian.unstored()[:-1]) <= 5000
            assert len((await client.get("/trend?loop=a&last=30")).json()["pv"]) == 30
        assert (unit.runtime.statistics.scans, unit.runtime.statistics.overruns, len(calls)) == (201, 0, 1)
        assert now() < 205
    finally:
        released.set()


@simulated
async def test_a_damaged_file_is_set_aside_and_the_loops_run_on(unit):
    path = unit.path.with_name("state") / "unit.history.db"
    path.parent.mkdir()
    path.write_bytes(b"not a database" * 1000)
    async with serving(unit) as client:
        assert (await client.get("/trend?loop=a")).json()["pv"] == [49.0]
        assert "cannot be read" in unit.alarms[ALARM]
        await sleep(15)
        assert "damaged" in unit.alarms[ALARM]
        assert unit.modes == ["auto", "auto"]
    assert path.with_suffix(".damaged").read_bytes() == b"not a database" * 1000
    assert len(stored(unit, "a")[0]) == 16


@simulated
async def test_health_assessments_raise_and_clear_alarms_one_at_a_time(unit, monkeypatch):
    monkeypatch.setattr(health_monitor, "INTERVAL", 60.0)
    monkeypatch.setattr(health_monitor, "_IDLE", 0)
    monkeypatch.setattr(health_monitor, "_SERVICE_IDLE", 0)
    unit.site["period"] = "10s"
    verdict, running = {"model": "differs", "alarms": {"model": "off", "oscillation": "swings"}}, []

    async def assess_health(*_):
        assert not running
        running.append(True)
        await sleep(1)
        running.clear()
        return {"loops": {"a": verdict}}

    async with serving(unit, design_services=DesignServices(assess_health=assess_health)) as client:
        answers = await asyncio.gather(*(client.get("/health") for _ in range(3)))
        assert [answer.json()["loops"]["a"]["model"] for answer in answers] == ["differs"] * 3
        await sleep(60)
        assert unit.alarms == {("model", "a"): "off", ("oscillation", "a"): "swings"}
        verdict.clear()  # a failure is logged, and changes nothing
        await sleep(61)
        verdict.update(model="unknown", alarms={})
        await sleep(61)
        assert unit.alarms == {("model", "a"): "off"}
        verdict.update(model="fits")
        await sleep(61)
        assert unit.alarms == {}


@simulated
async def test_many_units_are_assessed_in_turn_and_keep_no_one_waiting():
    spans, unit = [], SimpleNamespace(site=SimpleNamespace(history=History()))

    async def assess_health(_, path, *span):
        spans.append((path, now()))
        await sleep(3)
        return {"loops": {}}

    options = RunOptions(design_services=DesignServices(assess_health=assess_health))
    health_monitors = [
        health_monitor.HealthMonitor(n, options, AlarmBoard("unit"), lambda: sleep(0)) for n in range(60)
    ]
    for each in health_monitors:
        each.follow(SimpleNamespace(unit=unit, standing_by=False))
    watching = [asyncio.create_task(each.watch()) for each in health_monitors]
    await sleep(601)
    await health_monitors[0].assess_health(0, 1)
    assert now() == pytest.approx(606)
    await sleep(1790)
    for task in watching:
        task.cancel()
    assert {path for path, _ in spans} == set(range(60))
    assert 3 * len(spans) <= 0.11 * 1800
