"""The steptest command against the service and the soft plant."""

import csv
import io
import os
import signal
import subprocess
import sys

import pytest

from loopwright.cli.commands import steptest as steptesting
from loopwright.config import Refusal
from loopwright.runtime.client.unit import RemoteUnit
from loopwright.simulator import Rig
from support.column import Column
from support.service import LOOPWRIGHT

MOVES = ["--move", "reflux=+0.05", "--settle", "10min"]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    column = Column(tmp_path_factory.mktemp("column")).on_modbus_alone().with_watchdog("2h")
    del column.site["loops"], column.site["plant"]
    with Rig(column.save(), column.folder / "plant.toml", speed=500) as rig:
        rig.wait_for(lambda: rig.loops()["top"]["mode"] == "manual")
        yield rig


@pytest.fixture
def steptest(rig, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("LOOPWRIGHT_TOKEN", rig.token)

    def run(*flags, answer=""):
        monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
        return cli("steptest", rig.site_path, "-o", tmp_path / "test.csv", *flags)

    return run


def test_it_shows_its_plan_asks_and_records(rig, steptest, tmp_path):
    writes = len(rig.writes("reflux"))
    declined = steptest(*MOVES, answer="n\n")
    assert (declined.code, len(rig.writes("reflux")), list(tmp_path.iterdir())) == (1, writes, [])
    assert "For 24min" in declined.err and "1.9999" in declined.err

    assert steptest(*MOVES, "--json", answer="y\n").json["aborted"] is None
    rows = list(csv.DictReader((tmp_path / "test.csv").read_text().splitlines()))
    assert list(rows[0]) == ["time (s)", "reflux", "top", "bottom", "steam"]
    assert {round(float(row["reflux"]), 3) for row in rows} == {1.95, 2.0}
    assert max(float(row["top"]) for row in rows) > 96.2
    again = steptest(*MOVES, "--yes")
    assert (again.code, "never overwritten" in again.err) == (2, True)


def test_a_plan_is_void_if_the_output_moves_while_it_is_on_the_screen(rig, steptest, monkeypatch, tmp_path):
    def slow_yes():
        rig.command("bottom", output=origin + 0.1)
        rig.wait_for(lambda: rig.read("steam") > origin + 0.09)
        return True

    origin = rig.read("steam")
    monkeypatch.setattr(steptesting, "confirm", slow_yes)
    outcome = steptest("--move=steam=+0.05", "--settle=50h")
    assert (outcome.code, "has moved since" in outcome.err, list(tmp_path.iterdir())) == (1, True, [])
    rig.wait_for(lambda: not rig.client.get("/api/units")["column"]["steptest"])
    rig.command("bottom", output=origin)


def test_losing_the_service_says_where_the_outputs_stood(rig, steptest, monkeypatch):
    def gone(unit, after):
        unit.abort_steptest()  # so that the next test need not wait
        raise Refusal("no answer")

    monkeypatch.setattr(RemoteUnit, "steptest_progress", gone)
    outcome = steptest(*MOVES, "--yes")
    assert (outcome.code, "no answer" in outcome.err, "reflux = 1.9" in outcome.err) == (1, True, True)
    rig.wait_for(lambda: not rig.client.get("/api/units")["column"]["steptest"])


@pytest.mark.parametrize(
    "flag", ["--move=steam", "--move=steam=0", "--move=steam=x", "--band=top=97:95", "--band=top=9"]
)
def test_a_wrong_flag_is_bad_input(steptest, flag):
    assert steptest(*MOVES, flag, "--yes").code == 2


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_outputs_go_back_when_the_command_is_interrupted_or_dies(rig, tmp_path, ending):
    origin, record = rig.read("reflux"), tmp_path / "test.csv"
    command = [
        *LOOPWRIGHT,
        "steptest",
        rig.site_path,
        "-o",
        record,
        "--move=reflux=+0.05",
        "--settle=50min",
        "--repeat=9",
        "--yes",
    ]
    with subprocess.Popen(command, env=os.environ | {"LOOPWRIGHT_TOKEN": rig.token}) as process:
        try:
            rig.wait_for(lambda: rig.read("reflux") > origin + 0.04)
            process.send_signal(ending)
            assert process.wait(30) == (1 if ending == signal.SIGINT else -9)
        finally:
            process.kill()
    rig.wait_for(lambda: not rig.client.get("/api/units")["column"]["steptest"])
    (ended,) = rig.client.get("/api/units/column/audit?count=1")["entries"]
    assert ("stopped by" if ending == signal.SIGINT else "contact was lost") in ended["new"]
    assert (rig.read("reflux"), len(record.read_text().splitlines()) > 20) == (origin, True)
