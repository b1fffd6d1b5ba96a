"""`ctl` against a unit that this process serves."""

import asyncio
import io

import pytest
import tomlkit
from structlog.testing import capture_logs

from loopwright.cli.display.status import print_unit
from loopwright.config import load_tuning
from loopwright.design.verification.retune_preview import preview
from loopwright.runtime.design_services import DesignServices
from support.fake_unit import FakeUnit
from support.peers import free_port
from support.web import listening

PLANT = {
    "format": 1,
    "name": "two",
    "time_unit": "s",
    "inputs": {"va": {}, "vb": {}},
    "outputs": {"a": {}, "b": {}},
    "model": {pv: {f"v{pv}": "exp(-0.1s)/(s + 1)"} for pv in "ab"},
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def unit(tmp_path, monkeypatch):
    monkeypatch.setenv("LOOPWRIGHT_TOKEN", "secret")
    unit = FakeUnit(tmp_path)
    unit.site["plant"] = "plant.toml"
    (tmp_path / "plant.toml").write_text(tomlkit.dumps(PLANT))
    for gains in unit.tuning["loops"]:
        gains["ki"] = 2.0
    return unit


def while_served(unit, session):
    async def preview_here(*arguments):
        return preview(*arguments)

    async def main():
        async with listening(unit, {"design_services": DesignServices(preview_here)}) as (api, _):
            await asyncio.to_thread(session, api)

    with capture_logs():  # the service's lines would mix with what ctl prints
        asyncio.run(main())


def test_a_retune_is_shown_asked_for_applied_and_undone(unit, cli, monkeypatch):
    site, file = unit.path, unit.path.with_name("new.toml")

    def retune(kp, *flags, reply=""):
        first, second = unit.tuning["loops"]
        file.write_text(tomlkit.dumps(unit.tuning | {"loops": [first | {"kp": kp}, second]}))
        monkeypatch.setattr("sys.stdin", Terminal(reply) if reply else io.StringIO())
        outcome = cli("ctl", "retune", site, file, *flags)
        return outcome, (outcome.code, unit.runtime.scanner.unit.tuning.loops[0].kp)

    def session(_):
        shown, result = retune(1.5, "--dry-run")
        rows = [line.split() for line in shown.out.splitlines()]
        assert (result, rows[1], ["stable", "yes", "yes"] in rows) == (
            (0, 2),
            ["a", "va", "kp", "2", "1.5"],
            True,
        )
        assert "overshoot" in shown.out and "****" in shown.out
        assert [retune(1.5)[1], retune(1.5, reply="n\n")[1]] == [(2, 2), (1, 2)]
        unstable, result = retune(40.0, "--yes", "--json")
        assert (result, unstable.json["proposed"]["stable"], "unstable" in unstable.err) == (
            (1, 2),
            False,
            True,
        )
        assert retune(1.5, reply="y\n")[1] == (0, 1.5)

        assert "retune alarm on unit" in cli("ctl", "alarms", site).out
        assert "acknowledged by admin" in cli("ctl", "acknowledge", site, "retune").out
        assert cli("ctl", "acknowledge", site).code == 2
        cli("ctl", "tuning", site, "-o", saved := site.with_name("saved.toml"))
        assert load_tuning(saved) == load_tuning(file)

        monkeypatch.setattr("typer.confirm", lambda _: cli("ctl", "undo", site).code == 0)
        overtaken, result = retune(1.0, reply="y\n")
        assert (result, "has been changed by admin" in overtaken.err) == ((1, 2), True)

    while_served(unit, session)


def test_at_reaches_another_instance_for_one_command(unit, cli):
    def session(api):
        unit.site["api"]["listen"] = f"127.0.0.1:{free_port()}"
        unit.save()
        for place in (api.listen, api.url):
            assert cli("ctl", "--at", place, "status", unit.path, "--json").json["period"] == 0.1
        assert cli("ctl", "status", unit.path).code == 1
        assert cli("ctl", "--at", "no such place", "status", unit.path).code == 2

    while_served(unit, session)


def test_status_says_who_owns_the_unit(capsys):
    owner = {"instance": "b", "url": "https://b:8750"}
    standby = {"role": "standby", "instance": "a", "epoch": None, "owner": owner, "etcd": None}
    unit = {"period": 1, "scans": 0, "overruns": 0, "shadow": False, "steptest": False}
    print_unit("unit", unit | {"standby": standby, "loops": {}, "devices": {}, "alarms": []})
    assert "instance a is on standby; the owner is b at https://b:8750" in capsys.readouterr().out


def test_a_change_of_mode_is_answered_with_the_new_mode(unit, cli):
    def session(_):
        for mode in ("manual", "auto", "manual", "auto"):
            assert cli("ctl", mode, unit.path, "a").out.splitlines()[1].split()[4:6] == [mode, mode]

    while_served(unit, session)


def test_status_can_wait_until_the_loops_are_in_their_target_modes(unit, cli):
    unit.use_watchdog()

    def session(_):
        early = cli("ctl", "status", unit.path, "--wait", "200ms")
        assert (early.code, 'after 200ms: loop "a" is in waiting' in early.err) == (1, True)
        unit.plc.program = lambda: unit.memory.update(permit=1, active=unit.memory["ready"])
        loops = cli("ctl", "status", unit.path, "--wait", "1min", "--json").json["loops"]
        assert [loop["mode"] for loop in loops.values()] == ["auto", "auto"]

    while_served(unit, session)
    stopped = cli("ctl", "status", unit.path, "--wait", "200ms")
    assert (stopped.code, "cannot be reached" in stopped.err) == (1, True)
