"""`ctl history` and `ctl health`: from the file alone, and from a service that runs on the soft plant."""

import numpy as np
import pytest

from loopwright.config import load_plant, load_unit
from loopwright.runtime.history import history_path
from loopwright.runtime.history.recorder import segment_of
from loopwright.simulator import Rig, Step, simulate
from support.history import EPOCH, scans_of, store

SPAN = "--from", "2027-01-15T08:00Z", "--until", "2027-02-01T00:00Z"  # begins at EPOCH


def recorded(column, *fields):
    """A column that is not running, with this history."""
    unit = load_unit(site := column.save())
    blocks = scans_of(segment_of(unit), *fields, start=EPOCH, block=2000)
    store(history_path(unit.site), blocks, unit.site.history)
    return site


def test_health_of_sinusoids_is_what_calculus_gives(cli, column):
    column.site["period"] = "1s"
    time = np.arange(12_000.0)
    slow, fast = np.sin(2 * np.pi * time / 1200), np.sin(2 * np.pi * time / 40)
    auto = [np.ones(len(time)), time < 3000]
    site = recorded(column, [96 + 0.5 * slow, 1 + 0.001 * fast], [[96], [1]], [slow, fast], auto, time < 1500)
    top, bottom = cli("ctl", "health", site, *SPAN, "--json").json["loops"].values()
    assert (top["in_auto"], bottom["in_auto"], top["saturated"]) == pytest.approx((1, 0.25, 0.125))
    assert (top["iae"], bottom["iae"]) == pytest.approx(np.array([0.5 * 12_000, 3]) * 2 / np.pi, rel=3e-3)
    assert (top["travel"], bottom["travel"]) == pytest.approx((4 * 10, 4 * 300), rel=1e-3)
    assert top["oscillation"] == pytest.approx({"period": 1200, "amplitude": 0.5}, rel=0.01)
    assert bottom["oscillation"] == pytest.approx({"period": 40, "amplitude": 0.001}, rel=0.01)
    assert (list(top["alarms"]), bottom["alarms"], top["model"]) == (["oscillation"], {}, "unknown")
    assert (
        "bottom: the pv oscillates by ±0.001 with a period of 40s, though"
        in cli("ctl", "health", site, *SPAN).out
    )


@pytest.mark.parametrize(("gain", "verdict"), [("12.8", "fits"), ("6.4", "differs")])
def test_health_of_a_simulated_column_has_its_iae_and_blames_the_right_loop(cli, column, gain, verdict):
    truth = column.folder / "truth.toml"
    truth.write_text((column.folder / "plant.toml").read_text().replace("12.8", gain))
    column.site["period"], column.tuning["loops"][1]["kp"] = "30s", -0.03
    steps = [Step(("top", "bottom")[n % 2], (-1) ** (n // 2) * 0.3, at=18_000 * (n + 1)) for n in range(6)]
    steps.append(Step("feed", 0.1, at=9000))
    run = simulate(load_plant(truth), load_unit(column.save()).tuning, steps, 126_000, period=30)
    scans = run.trace.at(np.arange(0, 126_000, 30) + 1e-6)
    fields = (list(each.values()) for each in (scans.outputs, scans.setpoints, scans.inputs))
    loops = cli("ctl", "health", recorded(column, *fields, 1.0), *SPAN, "--json").json["loops"]
    assert {name: loop["iae"] / 60 for name, loop in loops.items()} == pytest.approx(run.iae, rel=0.06)
    assert [(loop["model"], loop["oscillation"]) for loop in loops.values()] == [
        (verdict, None),
        ("fits", None),
    ]


@pytest.mark.parametrize(("gain", "verdict"), [(1.0, "fits"), (1.4, "differs")])
def test_manual_steps_judge_a_slow_process_from_summaries_of_fast_scans(cli, column, gain, verdict):
    column.site["period"], time = "1s", np.arange(24_000.0)
    moves = {5003: 0.1, 12_011: -0.1, 19_007: 0.1}
    reflux = 2 + sum(size * (time >= at) for at, size in moves.items())
    rise = sum(size * -np.expm1(-np.maximum(time - at - 60, 0) / 1002) for at, size in moves.items())
    top = 96 + gain * 12.8 * rise + np.random.default_rng(0).normal(0, 0.1, len(time))
    site = recorded(column, [top, np.ones(len(time))], 96.0, [reflux, np.ones(len(time))])
    assert cli("ctl", "health", site, *SPAN, "--json").json["loops"]["top"]["model"] == verdict


def test_an_export_needs_no_service_and_refuses_what_it_cannot_do(cli, column):
    assert "no history" in cli("ctl", "history", column.save()).err
    site, target = recorded(column, np.ones((2, 4000))), column.folder / "out.csv"
    whole = cli("ctl", "history", site, "--loop", "top")
    lines = whole.out.splitlines()
    assert (lines[0], len(lines)) == ("time (s),recorded (unix),scans,top,reflux,top.setpoint,top.auto", 4001)
    thinned = cli("ctl", "history", site, "--every", "5min", "-o", target, "--json")
    assert (thinned.json["rows"], thinned.json["source"]) == (250, "file")
    assert "means of 16 scans" in thinned.err and "means" not in whole.err
    before = target.read_text()
    for flags, code, reason in [
        (("--loop", "tpo"), 2, '"top"'),
        (("--until", "2001-01-01"), 1, "nothing is recorded"),
        (("--from", "yesterday"), 2, "date and time"),
        (("--last", "1h", "--from", "2001-01-01"), 2, "not both"),
        (("--shadow",), 1, "no history"),
        (("-o", history_path(load_unit(site).site)), 2, "already reads or writes that file"),
        (("-o", column.folder / "nowhere" / "out.csv"), 2, "cannot be written"),
    ]:
        outcome = cli("ctl", "history", site, "-o", target, *flags)
        assert (outcome.code, reason in outcome.err) == (code, True), outcome.err
    assert target.read_text() == before


def test_identify_finds_the_plant_in_an_export_of_a_run_in_compressed_time(cli, column, monkeypatch):
    column.on_modbus_alone().site["period"] = "30s"
    site = column.save()
    for path in column.folder.glob("*.toml"):
        text = path.read_text().replace('"top"', "top").replace("top", '"=top"')
        path.write_text(text.replace('"reflux"', "reflux").replace("reflux", '"-reflux"'))
    table, found = column.folder / "run.csv", column.folder / "found.toml"
    with Rig(site, speed=2000) as rig:
        rig.wait_for_auto()
        rig.wait(600)
        for loop, setpoint in [("=top", 96.5), ("bottom", 1.5), ("=top", 96.0)]:
            rig.command(loop, setpoint=setpoint)
            rig.wait(2000)
        monkeypatch.setenv("LOOPWRIGHT_TOKEN", rig.token)
        assert cli("ctl", "history", rig.site_path, "-o", table, "--json").json["source"] == "service"
        health = cli("ctl", "health", rig.site_path, "--json").json["loops"]["=top"]
        assert health["seconds"] > 6000 and health["travel"] > 0.1
    assert table.read_text().startswith("time (s),recorded (unix),scans,'=top,'-reflux,'=top.setpoint,")
    outcome = cli("identify", table, "--inputs=-reflux,steam", "--outputs", "=top,bottom", "-o", found)
    assert found.exists(), outcome
    plant, truth = load_plant(found), load_plant(column.folder / "plant.toml")
    for pv in truth.outputs:
        for mv in truth.inputs:
            fitted, true = plant.transfer(pv, mv), truth.transfer(pv, mv)
            assert fitted.num[-1] == pytest.approx(true.num[-1], rel=0.1)
            assert fitted.den[-2] + fitted.delay == pytest.approx(true.den[-2] + true.delay, rel=0.15)
