"""The service as a process: kills, signals, systemd, tokens and several units."""

import os
import random
import signal
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from loopwright.config import Refusal
from support.column import Column
from support.peers import free_port, libmodbus_tcp, mbpoll, require
from support.service import LOOPWRIGHT, running_service
from support.waiting import wait_until


@pytest.fixture
def alone(column):
    """A unit whose device is absent."""
    column.on_modbus_alone(free_port())
    del column.site["plant"]
    column.site |= {"period": "50ms", "api": {"listen": f"127.0.0.1:{free_port()}"}}
    return column


@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=pytest.mark.soak)])
def test_no_acknowledged_command_is_lost_to_a_kill(alone, kills):
    site, chance, acknowledged = alone.save(), random.Random(3), 0
    possible = [(96.0, "auto", 0.375)]  # the last acknowledged state, then the one in flight
    for _ in range(kills + 1):
        with running_service(site) as (process, client):
            top = client.loops()["top"]
            kp = client.get("/api/units/column/tuning")["tuning"]["loops"][0]["kp"]
            state = top["setpoint"], top["target_mode"], kp
            assert state in possible
            threading.Timer(chance.uniform(0.05, 0.5), process.kill).start()
            with pytest.raises(Refusal, match="cannot be reached"):
                while True:
                    setpoint, mode, kp = state
                    if chance.random() < 0.2:
                        kp = alone.tuning["loops"][0]["kp"] = chance.uniform(0.1, 0.4)
                        request = "/api/units/column/tuning", {"tuning": alone.tuning}
                    else:
                        setpoint, mode = chance.uniform(91, 99), chance.choice(["auto", "manual"])
                        request = "/api/loops/top", {"setpoint": setpoint, "mode": mode}
                    possible = [state, (setpoint, mode, kp)]
                    assert client.post(*request)["durable"]
                    state, acknowledged = possible[1], acknowledged + 1
    assert acknowledged > kills
    print(f"{kills} kills, {acknowledged} acknowledged commands")


def test_systemd_hears_ready_then_the_watchdog_then_stopping(alone):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"loopwright-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)
        with running_service(alone.save(), NOTIFY_SOCKET=f"@{name}", WATCHDOG_USEC="1000000") as (process, _):
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            process.terminate()
            wait_until(lambda: systemd.recv(99) == b"STOPPING=1")
            assert process.wait(30) == 0


def test_the_systemd_unit_is_valid_and_not_root(tmp_path):
    require("systemd-analyze")
    unit = (Path(__file__).parents[2] / "deploy" / "loopwright.service").read_text()
    assert {"Type=notify", "User=loopwright"} <= set(unit.splitlines())
    # The checker wants the programs to exist.
    copy = tmp_path / "loopwright.service"
    copy.write_text(
        unit.replace("/opt/loopwright/bin/loopwright", LOOPWRIGHT[0]).replace("/bin/kill", "/bin/true")
    )
    checked = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_a_token_is_made_at_first_start_kept_private_and_never_logged(alone, cli, monkeypatch):
    monkeypatch.delenv("LOOPWRIGHT_TOKEN", raising=False)
    site, file = alone.save(), alone.folder / "state" / "token"
    with running_service(site, LOOPWRIGHT_TOKEN="") as (process, stranger):
        with pytest.raises(Refusal, match="Bearer"):
            stranger.loops()
        assert cli("ctl", "status", site, "--json").json["devices"]["plc"]["connected"] is False
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    token = file.read_text().strip()
    assert (file.stat().st_mode & 0o777, token in (alone.folder / "service.log").read_text()) == (
        0o600,
        False,
    )


def test_two_units_run_in_one_process_and_a_stalled_web_client_holds_up_neither(alone, tmp_path_factory):
    other = Column(tmp_path_factory.mktemp("other")).on_modbus_alone(free_port())
    del other.site["plant"]
    other.site |= {"name": "other", "period": "20ms", "api": alone.site["api"]}
    with running_service(alone.save(), other.save()) as (_, client):
        host, port = client.address.split(":")
        with socket.create_connection((host, int(port))) as stalled:
            stalled.sendall(b"POST /api/loops/other/top HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n")
            stalled.sendall(b"Authorization: Bearer only-for-tests\r\n\r\n{")
            before = client.get("/api/units")
            for name in ("column", "other"):
                wait_until(
                    lambda name=name: client.get("/api/units")[name]["scans"] > before[name]["scans"] + 10
                )
            assert client.command("other/top", setpoint=95.0)["durable"]


def test_on_someone_elses_server_the_valve_is_taken_over_where_it_is_and_left_there(alone):
    with libmodbus_tcp() as port:
        alone.site["devices"]["plc"]["port"] = port
        registers = ["-m", "tcp", "-p", port, "-t", "4", "-r", "0"]
        subprocess.run(["mbpoll", "-0", *map(str, registers), "127.0.0.1", "17418", "9000"], check=True)
        for n, name in enumerate(("top", "bottom")):
            alone.site["tags"][name] = {"device": "plc", "table": "input", "address": n, "type": "int16"}
            alone.site["loops"][name] = {"start": "auto"}
        refused = subprocess.run(
            [*LOOPWRIGHT, "run", alone.save(), "--speed", "10"], capture_output=True, text=True
        )
        assert (refused.returncode, "--speed" in refused.stderr, "Traceback" in refused.stderr) == (
            2,
            True,
            False,
        )
        with running_service(alone.save()) as (process, client):
            wait_until(lambda: client.get("/api/units")["column"]["scans"] > 5)
            assert client.loops()["top"]["output"] == pytest.approx(0.63 * 4, abs=1e-4)
            process.terminate()
            assert process.wait(30) == 0
        assert mbpoll(*registers, "-c", "2", "127.0.0.1") == {0: 17418, 1: 9000}
