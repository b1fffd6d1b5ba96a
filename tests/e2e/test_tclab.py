"""A plant that we did not write: the tclab package's model of a two-heater board, behind Modbus."""

import random
import struct
import time

import pytest
import tomlkit
from tclab import TCLabModel

from support.modbus_mock import ModbusMock
from support.peers import free_port
from support.service import running_service
from support.waiting import wait_until

SPEED = 150  # the board runs this much faster, and its model says so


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


def test_both_temperatures_settle_on_their_set_points(tmp_path, cli):
    random.seed(1)
    lab, record, started = TCLabModel(synced=False), [], time.monotonic()

    def serve_the_board(_, reply):
        lab.update((time.monotonic() - started) * SPEED)
        lab.Q1(server.tables["holding"][0] / 10), lab.Q2(server.tables["holding"][1] / 10)
        temperatures = lab.T1, lab.T2
        server.tables["input"].update(enumerate(struct.unpack(">4H", struct.pack(">2f", *temperatures))))
        record.append((lab.tnow, *temperatures))
        return reply

    (tmp_path / "plant.toml").write_text(tomlkit.dumps(model()))
    assert (
        cli("design", tmp_path / "plant.toml", "--period", "20ms", "-o", tmp_path / "tuning.toml").code == 0
    )
    with ModbusMock() as server:
        serve_the_board(None, None)
        server.tamper = serve_the_board
        (tmp_path / "site.toml").write_text(tomlkit.dumps(site(server.port)))
        with running_service(tmp_path / "site.toml"):
            end = lab.tnow + 1500
            wait_until(lambda: lab.tnow > end, timeout=60)
    settled = [row[1:] for row in record if row[0] > end - 300]
    assert len(settled) > 10
    assert all(
        row == pytest.approx((45, 35), abs=0.65) for row in settled
    )  # two steps of the board's converter
