"""A plant that we did not write: the tclab package's model of a two-heater board, behind Modbus."""

import random
import struct
import time

import pytest
import tomlkit
from tclab import TCLabModel

from support.manual import on_free_web_port, pasted, shell_script
from support.modbus_mock import ModbusMock
from support.peers import free_port
from support.service import running_service
from support.waiting import wait_until

SPEED = 300  # the board runs this much faster, and its model says so


def model():
    """From the board's heat balances: two heaters that exchange heat, each with a slow sensor."""
    s = f"(s/{SPEED})"
    lags = f"(({s} + 0.05) ({s} + 0.07) (140 {s} + 1))"
    own, other = f"({s} + 0.06) / {lags}", f"0.01 / {lags}"
    return {
        "format": 1,
        "time_unit": "s",
        "inputs": {"Q1": {"range": [0, 100]}, "Q2": {"range": [0, 100]}},
        "outputs": {"T1": {}, "T2": {}},
        "model": {
            "T1": {"Q1": f"(200/5720) {own}", "Q2": f"(100/5720) * {other}"},
            "T2": {"Q1": f"(200/5720) * {other}", "Q2": f"(100/5720) {own}"},
        },
    }


def site(port):
    heater = {"device": "lab", "table": "holding", "type": "uint16", "raw": [0, 1000], "range": [0, 100]}
    sensor = {"device": "lab", "table": "input", "type": "float32", "range": [0, 130]}
    return {
        "format": 1,
        "tuning": "tuning.toml",
        "plant": "plant.toml",
        "period": "20ms",
        "api": {"listen": f"127.0.0.1:{free_port()}"},
        "devices": {"lab": {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port}},
        "tags": {
            "Q1": heater | {"address": 0},
            "Q2": heater | {"address": 1},
            "T1": sensor | {"address": 0},
            "T2": sensor | {"address": 2},
        },
        "loops": {"T1": {"start": "auto", "setpoint": 45.0}, "T2": {"start": "auto", "setpoint": 35.0}},
        "handshake": {"kind": "none"},
    }


class Board:
    """Heaters in holding 0 and 1, in tenths of a percent; temperatures as float32 in input 0 and 2."""

    def __init__(self, server):
        random.seed(1)
        self.lab, self.server, self.record = TCLabModel(synced=False), server, []
        self.started = time.monotonic()
        self.update(None, None)
        server.tamper = self.update

    def update(self, _, reply):
        lab, tables = self.lab, self.server.tables
        lab.update((time.monotonic() - self.started) * SPEED)
        lab.Q1(tables["holding"][0] / 10), lab.Q2(tables["holding"][1] / 10)
        temperatures = lab.T1, lab.T2
        tables["input"].update(enumerate(struct.unpack(">4H", struct.pack(">2f", *temperatures))))
        self.record.append((lab.tnow, *temperatures))
        return reply

    def assert_settles(self):
        end = self.lab.tnow + 1300
        wait_until(lambda: self.lab.tnow > end, timeout=60)
        settled = [row[1:] for row in self.record if end - 300 < row[0] <= end]
        assert len(settled) > 10
        assert all(row == pytest.approx((45, 35), abs=0.65) for row in settled)  # two steps of its converter


@pytest.fixture
def board():
    with ModbusMock() as server:
        yield Board(server)


def test_designed_from_its_heat_balances_it_settles_on_both_set_points(board, tmp_path, cli):
    (tmp_path / "plant.toml").write_text(tomlkit.dumps(model()))
    (tmp_path / "site.toml").write_text(tomlkit.dumps(site(board.server.port)))
    assert (
        cli("design", tmp_path / "plant.toml", "--period", "20ms", "-o", tmp_path / "tuning.toml").code == 0
    )
    with running_service(tmp_path / "site.toml"):
        board.assert_settles()


@pytest.mark.timeout(400)
def test_the_commissioning_tutorial_ends_on_both_set_points(board, tmp_path):
    """With this board in place of the soft plant, as the tutorial says for a real process."""
    changes = on_free_web_port(after="cd board\n") | {
        ":5020": f":{board.server.port}",
        "--period 6s": f"--period {6 / SPEED}s",
        "--settle 10min": f"--settle {600 / SPEED}s",
        " --speed 100": "",
    }
    script = shell_script("docs/tutorials/commissioning.md", changes)
    script = "".join(line for line in script.splitlines(keepends=True) if "softplant" not in line)
    with pasted(script, tmp_path) as shell:
        shell.run_to_pause()
        board.assert_settles()
