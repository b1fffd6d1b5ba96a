import socket
import threading
from pathlib import Path
from xml.etree import ElementTree

from pymodbus.client import ModbusTcpClient

from support.waiting import wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "hil"
HEAD = f"format = 1\nsite = '{EXAMPLE / 'site.toml'}'\n"


def test_a_kill_is_shed_and_a_wrong_expectation_fails_the_run(cli, tmp_path):
    (tmp_path / "kill.toml").write_text(
        HEAD
        + """
        name = "<kill> \\u0007"
        duration = "20min"
        speed = 500
        events = [{ at = "1min", do = "kill" }, { at = "2min", do = "move", signal = "steam", value = 1.0 }]
        expect = [
            { that = "sheds", device = "plc", after = "1min", within = "19min" },
            { that = "stays", signal = "steam", limits = [1.7, 1.72], until = "2min" },
            { that = "settles", signal = "top", value = 96.0, tolerance = 1.0, by = "10min" },
            { that = "written", tag = "beat", at_most = 0, after = "15min" },
        ]
        """
    )
    outcome = cli(
        "scenario",
        tmp_path / "kill.toml",
        "--json",
        "--junit",
        tmp_path / "a.xml",
        "--plot",
        tmp_path / "a.html",
    )
    assert outcome.code == 1
    assert [check["passed"] for check in outcome.json["checks"]] == [True, True, False, True]
    assert "log of the service" in outcome.err
    suite = ElementTree.parse(tmp_path / "a.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("4", "1")
    assert suite.find("testcase[3]/failure").get("message").endswith("at 20min")
    assert "FAILED: top settles at 96 +/- 1 by 10min" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_someone_elses_controller_can_be_the_client(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    site = (EXAMPLE / "site.toml").read_text().replace("5020", str(port)).partition("[handshake]")[0]
    (tmp_path / "site.toml").write_text(site + '[handshake]\nkind = "none"')
    (tmp_path / "theirs.toml").write_text(
        f"""
        format = 1
        site = "site.toml"
        plant = '{EXAMPLE / "plant.toml"}'
        client = "external"
        duration = "200min"
        speed = 10000
        expect = [{{ that = "settles", signal = "top", value = 96.64, tolerance = 0.01, by = "150min" }}]
        """
    )

    def controller():
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            wait_until(client.connect)
            client.write_register(0, 13824)  # 2.0, which is 0.05 above nominal

    threading.Thread(target=controller, daemon=True).start()
    outcome = cli("scenario", tmp_path / "theirs.toml")
    assert outcome.code == 0
    assert outcome.out.startswith("pass  top settles at 96.64")


def test_wrong_names_and_places_exit_2_before_anything_runs(cli, tmp_path):
    text = (EXAMPLE / "outage.toml").read_text().replace('"site.toml"', f"'{EXAMPLE / 'site.toml'}'")
    (tmp_path / "typo.toml").write_text(text.replace('tag = "top"', 'tag = "tpo"'))
    outcome = cli("scenario", tmp_path / "typo.toml")
    assert outcome.code == 2
    assert 'events[2].tag = "tpo": is not one of the tags; did you mean "top"?' in outcome.err
    assert cli("scenario", EXAMPLE / "outage.toml", "--junit", tmp_path / "no" / "a.xml").code == 2
